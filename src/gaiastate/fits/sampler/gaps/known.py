"""The log-probability of transitions between known states, in a form whose cost is free of their number.

Each such interval adds the log of one transition probability. That is smooth in log dt, so millions of terms
collapse onto fixed Chebyshev nodes: `weights`, of shape (4, node), holds how much of each of the four
transitions falls on each node.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.models.gaps.runs import FAR, MissRuns

type Floats = NDArray[np.float64]
type Bools = NDArray[np.bool_]

_SHORTEST = 1e-9  # days; shorter intervals count as ties
_ORDER, _PANEL = 14, 1.25  # nodes in each panel, and its width in log dt
_POINTS = (1 + np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)) / 2
_BARYCENTRIC = (-1.0) ** np.arange(_ORDER) * np.sin(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER)
_N_PANELS = math.ceil(math.log(FAR / _SHORTEST) / _PANEL)
NODES = _SHORTEST * np.exp(_PANEL * (np.arange(_N_PANELS)[:, None] + _POINTS)).ravel()


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc"})
def tally(weights: Floats, kind: int, dt: float, amount: float) -> None:
    """Add an interval to row `kind`: twice whether it starts in a gap, plus whether it ends in one."""
    if dt < _SHORTEST and kind % 3 == 0:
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
def observing_weights(dt: Floats) -> Floats:
    """The weights of intervals that start and end outside gaps."""
    weights = np.zeros((4, len(NODES)))
    for interval in dt:
        tally(weights, np.intp(0), interval, 1.0)
    return weights


@njit(cache=True, nogil=True)
def flip_states(
    runs: MissRuns, summed: Bools, weights: Floats, in_gap: Bools, changed: NDArray[np.intp]
) -> None:
    """Flip `in_gap` at the `changed` misses, keeping `weights` in step for those not `summed` out."""
    for i in changed:
        if not summed[i]:
            previous = int(i > 0 and runs.flag[i - 1] + 1 == runs.flag[i] and in_gap[i - 1])
            following = int(i + 1 < len(in_gap) and runs.flag[i + 1] - 1 == runs.flag[i] and in_gap[i + 1])
            for state, amount in ((int(in_gap[i]), -1.0), (1 - int(in_gap[i]), 1.0)):
                tally(weights, 2 * previous + state, runs.before[i], amount)
                tally(weights, 2 * state + following, runs.after[i], amount)
        in_gap[i] = not in_gap[i]


def known_log_likelihood(rates: Floats, weights: Floats) -> Floats:
    """The log-probability of the transitions, for each column of `rates`, of shape (4, candidate)."""
    used = np.flatnonzero(weights.any(axis=0))
    w0, k0, w1, k1 = rates[..., None]
    begin, finish = -w0 * np.expm1(-k0 * NODES[used]), -w1 * np.expm1(-k1 * NODES[used])
    terms = np.log1p(-begin), np.log(begin), np.log(finish), np.log1p(-finish)
    return np.sum([term @ row for term, row in zip(terms, weights[:, used], strict=True)], axis=0)
