"""The gap likelihood in PyTensor: a scan over runs of misses, and a closed form between known states.

The runs whose states are summed out are laid end to end in columns, each followed by its detection, and one
scan steps down all columns at once. Every other interval joins two known states and adds the log of one
transition probability. That is smooth in log dt, so the millions of such terms collapse onto fixed Chebyshev
nodes: `weights` holds how much of each of the four transitions falls on each node.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import njit
from numpy.typing import NDArray

from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.runs import FAR, MissRuns, intervals

type Floats = NDArray[np.float64]
type Bools = NDArray[np.bool_]

_SHORTEST = 1e-9  # days; shorter intervals count as ties
_ORDER, _PANEL = 14, 1.25  # nodes in each panel, and its width in log dt
_POINTS = (1 + np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)) / 2
_BARYCENTRIC = (-1.0) ** np.arange(_ORDER) * np.sin(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_N_PANELS = math.ceil(math.log(FAR / _SHORTEST) / _PANEL)
NODES = _SHORTEST * np.exp(_PANEL * (np.arange(_N_PANELS)[:, None] + _POINTS)).ravel()


class ScanLayout(NamedTuple):
    """Where the summed-out misses sit in the scan."""

    free: Bools  # (miss,) whether it is summed out
    dt: Floats  # (step, column) days since the entry above; 0 in padding
    possible_in_gap: Floats  # (step, column) 0 at a detection, else 1
    miss: NDArray[np.intp]  # (free miss,) its index among the misses
    place: NDArray[np.intp]  # (free miss,) its index in the flattened (step, column)
    weights: Floats  # (4, node) the other intervals, with no miss in a gap


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc"})
def _tally(weights: Floats, kind: int, dt: float, amount: float) -> None:
    """Add an interval to row `kind`: twice whether it starts in a gap, plus whether it ends in one."""
    if dt < _SHORTEST and kind in (0, 3):
        return
    position = math.log(max(dt, _SHORTEST) / _SHORTEST) / _PANEL
    panel = int(position)
    total = 0.0
    for j in range(_ORDER):
        total += _BARYCENTRIC[j] / _nonzero(position - panel - _POINTS[j])
    for j in range(_ORDER):
        share = _BARYCENTRIC[j] / (_nonzero(position - panel - _POINTS[j]) * total)
        weights[kind, panel * _ORDER + j] += amount * share


@njit(cache=True, nogil=True, inline="always")
def _nonzero(x: float) -> float:
    return x if x != 0 else 1e-30


@njit(cache=True, nogil=True)
def _tally_observing(dt: Floats) -> Floats:
    weights = np.zeros((4, len(NODES)))
    for interval in dt:
        _tally(weights, 0, interval, 1.0)
    _tally(weights, 0, FAR, -1.0)  # the imagined last detection is no evidence
    return weights


@njit(cache=True, nogil=True)
def flip_states(
    runs: MissRuns, free: Bools, weights: Floats, in_gap: Bools, changed: NDArray[np.intp]
) -> None:
    """Flip `in_gap` at the `changed` misses, keeping `weights` in step with it."""
    for i in changed:
        if not free[i]:
            previous = int(i > 0 and runs.flag[i - 1] + 1 == runs.flag[i] and in_gap[i - 1])
            following = int(i + 1 < len(in_gap) and runs.flag[i + 1] - 1 == runs.flag[i] and in_gap[i + 1])
            for state, amount in ((int(in_gap[i]), -1.0), (1 - int(in_gap[i]), 1.0)):
                _tally(weights, 2 * previous + state, runs.before[i], amount)
                _tally(weights, 2 * state + following, runs.after[i], amount)
        in_gap[i] = not in_gap[i]


def lay_out(t: Floats, runs: MissRuns, summed: Bools) -> ScanLayout:
    """Arrange the likelihood so that the states in the `summed` runs are marginalised."""
    lengths = np.diff(runs.bounds)
    free, sizes = np.repeat(summed, lengths), lengths[summed] + 1
    offsets = np.cumsum(sizes) - sizes
    column = offsets // sizes.max(initial=16)
    top = offsets - offsets[np.searchsorted(column, column)]
    shape = (int((top + sizes).max(initial=1)), int(column.max(initial=0)) + 1)
    steps = np.arange(sizes.sum()) - np.repeat(offsets - top, sizes)
    place = steps * shape[1] + np.repeat(column, sizes)
    closing = np.zeros(len(place), dtype=bool)
    closing[offsets + sizes - 1] = True

    last = runs.bounds[1:][summed] - 1
    dt, possible_in_gap = np.zeros(shape), np.ones(shape)
    dt.flat[place[~closing]], dt.flat[place[closing]] = runs.before[free], runs.after[last]
    possible_in_gap.flat[place[closing]] = 0
    known = intervals(t)
    known[runs.flag[free]] = known[runs.flag[last] + 1] = 0
    return ScanLayout(
        free, dt, possible_in_gap, np.flatnonzero(free), place[~closing], _tally_observing(known)
    )


def _step(
    begin: Any, finish: Any, if_gap: Any, if_observing: Any, gap: Any, observing: Any
) -> tuple[Any, ...]:
    """One flag: P(gap) and P(observing) given the flags so far, and the probability of this flag."""
    gap, observing = (
        if_gap * (gap * (1 - finish) + observing * begin),
        if_observing * (observing * (1 - begin) + gap * finish),
    )
    chance = gap + observing
    return gap / chance, observing / chance, chance


def _switch(rates: Rates, dt: Any) -> tuple[Any, Any]:
    return -rates[0] * pt.expm1(-rates[1] * dt), -rates[2] * pt.expm1(-rates[3] * dt)


def known_path_likelihood(rates: Rates, weights: Any) -> Any:
    """The log-probability of the transitions between known states."""
    begin, finish = _switch(rates, NODES)
    transitions = (pt.log1p(-begin), pt.log(begin), pt.log(finish), pt.log1p(-finish))
    return pt.add(*(weights[kind] * term for kind, term in enumerate(transitions))).sum()


def gap_likelihood(rates: Rates, dt: Any, possible_in_gap: Any, chance: Any, weights: Any) -> Any:
    """log P(summed-out misses, known states), without the efficiency's factor for flags of known state."""
    start = pt.zeros(pt.as_tensor(dt).shape[1:], dtype="float64")
    *_, chances = pytensor.scan(
        _step,
        sequences=[*_switch(rates, dt), possible_in_gap, chance],
        outputs_info=[start, start + 1, None],
        return_updates=False,
    )
    return pt.log(chances).sum() + known_path_likelihood(rates, weights)
