"""The gap chain reduced to its runs of misses, and draws of its path.

A detection pins the state to 1, so the runs of misses between detections are independent. The chain is closed
by an imagined detection `FAR` before its first flag and another `FAR` after its last.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.models.gaps.recursion import Rates

type Floats = NDArray[np.float64]
type Bools = NDArray[np.bool_]

FAR = 1e7  # days


class MissRuns(NamedTuple):
    """The misses among time-sorted flags."""

    flag: NDArray[np.intp]  # (miss,) the index among all flags
    before: Floats  # (miss,) days since the previous flag
    after: Floats  # (miss,) days until the next flag
    bounds: NDArray[np.intp]  # (run + 1,) run i holds the misses from bounds[i] up to bounds[i + 1]

    def indices(self) -> NDArray[np.int32]:
        """The index of every run."""
        return np.arange(len(self.bounds) - 1, dtype=np.int32)


def intervals(t: Floats) -> Floats:
    """The n + 1 intervals around n flags."""
    return np.concatenate([[FAR], np.diff(t), [FAR]])


def find_runs(t: Floats, detected: Bools) -> MissRuns:
    """The runs of misses among flags at sorted times."""
    flag, dt = np.flatnonzero(~detected), intervals(t)
    starts = np.flatnonzero(np.diff(flag, prepend=-2) > 1)
    return MissRuns(flag, dt[flag], dt[flag + 1], np.append(starts, len(flag)))


@njit(cache=True, nogil=True, inline="always")
def _faded(x: float) -> float:
    """1 - exp(-x), to 1e-11. A series covers nearly every interval of a large survey."""
    if x < 0.02:
        return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    return 1 - math.exp(-x)


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def draw_states(
    runs: MissRuns,
    chance: NDArray[np.float32],
    rates: Rates,
    rng: np.random.Generator,
    chosen: NDArray[np.int32],
    in_gap: Bools,
) -> None:
    """Redraw `in_gap` for the misses of the `chosen` runs, given the `chance` of each miss outside a gap."""
    w0, k0, w1, k1 = rates
    # P(state differs from the next one), if that is a gap and if not.
    change = np.empty((len(chance), 2))
    # One uniform number serves until the state changes: it is compared with the chance of no change so far.
    threshold, unchanged = rng.random(), 1.0
    for run in chosen:
        first, end = runs.bounds[run], runs.bounds[run + 1]
        gap = w0 * _faded(k0 * runs.before[first])
        observing = 1 - gap
        for i in range(first, end):
            observing *= chance[i]
            if gap + observing < 1e-100:
                gap, observing = gap * 1e100, observing * 1e100
            observing = max(observing, 1e-200)
            faded = _faded(k0 * runs.after[i])
            entering = observing * (w0 * faded)
            leaving = gap * (w1 * (faded if k0 == k1 else _faded(k1 * runs.after[i])))
            gap, observing = gap - leaving + entering, observing - entering + leaving
            change[i - first, 0], change[i - first, 1] = entering / max(gap, 1e-300), leaving / observing
        state = False
        for i in range(end - 1, first - 1, -1):
            unchanged *= 1 - change[i - first, 0 if state else 1]
            if unchanged <= threshold:
                state, threshold, unchanged = not state, rng.random(), 1.0
            in_gap[i] = state


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def log_gap_odds(runs: MissRuns, chance: NDArray[np.float32], rates: Rates) -> float:
    """log P(flags) - log P(flags, and no gap at any of them), for a chain in continuous time."""
    total, product = 0.0, 1.0
    for run in range(len(runs.bounds) - 1):
        begin = rates[0] * _faded(rates[1] * runs.before[runs.bounds[run]])
        gap, observing = begin / (1 - begin), 1.0  # relative to the path with no gap
        for i in range(runs.bounds[run], runs.bounds[run + 1]):
            faded = _faded(rates[1] * runs.after[i])
            begin, finish = rates[0] * faded, rates[2] * faded
            gap, scale = gap / chance[i], 1 / (1 - begin)
            gap, observing = (
                (gap * (1 - finish) + observing * begin) * scale,
                observing + gap * finish * scale,
            )
            if gap + observing > 1e50:
                gap, observing, total = gap * 1e-50, max(observing * 1e-50, 1e-200), total + math.log(1e50)
        product *= observing
        if not 1e-50 < product < 1e50:
            product, total = 1.0, total + math.log(product)
    return total + math.log(product)


def draw_gaps(t: Floats, runs: MissRuns, in_gap: Bools, rates: Rates, rng: np.random.Generator) -> Floats:
    """Extend the states at the flags to all times between the first and last; shape (gap, 2).

    The paper's chain has no law between flags, so it borrows the process with its short-time rates.
    """
    inside = runs.flag[in_gap]
    breaks = np.flatnonzero(np.diff(inside) > 1)
    firsts = np.concatenate([inside[:1], inside[breaks + 1]])
    lasts = np.concatenate([inside[breaks], inside[-1:]])
    bounds = np.concatenate([[0], np.column_stack([firsts, lasts + 1]).ravel(), [len(t)]])
    return _draw_switches(t, bounds, rates[0] * rates[1], rates[2] * rates[3], rng).reshape(-1, 2)


@njit(cache=True, nogil=True)
def _draw_switches(
    t: Floats, bounds: NDArray[np.intp], begin: float, finish: float, rng: np.random.Generator
) -> Floats:
    """The times of all switches, where `bounds` cuts the flags into stretches out of and in gaps by turns.

    Within a stretch the chain runs freely. An excursion is kept if it is over by the next flag; if not, that
    interval is redrawn as a bridge, which makes this a rejection sampler.
    """
    switches = [0.0][:0]
    for stretch in range(len(bounds) - 1):
        first, end, state = bounds[stretch], bounds[stretch + 1], stretch % 2 == 1
        if first == end:
            continue
        if first > 0:
            _bridge(switches, t[first - 1], t[first], not state, state, begin, finish, rng)
        elif state:
            switches.append(t[0])
        leave, come_back = (finish, begin) if state else (begin, finish)
        now = t[first] + rng.standard_exponential() / leave
        while now < t[end - 1]:
            following, kept, away = np.searchsorted(t, now, side="right"), len(switches), False
            while now < t[following]:
                switches.append(now)
                away = not away
                now += rng.standard_exponential() / (come_back if away else leave)
            if away:
                while len(switches) > kept:
                    switches.pop()
                _bridge(switches, t[following - 1], t[following], state, state, begin, finish, rng)
                now = t[following] + rng.standard_exponential() / leave
    if len(switches) % 2:
        switches.append(t[-1])
    return np.array(switches)


@njit(cache=True, nogil=True)
def _bridge(
    switches: list[float],
    start: float,
    end: float,
    first: bool,
    last: bool,
    begin: float,
    finish: float,
    rng: np.random.Generator,
) -> None:
    """Add the switches between two known states (true in a gap).

    The chain is redrawn from its stationary law at the events of a Poisson process. Unless there is no
    event, the last one must give the final state, and the ones before it are free.
    """
    rate = begin + finish
    none = math.exp(-rate * (end - start))
    if first == last and rng.random() * (none + (1 - none) * (begin if last else finish) / rate) < none:
        return
    final = end + math.log1p(-rng.random() * (1 - none)) / rate
    state = first
    now = start + rng.standard_exponential() / (finish if state else begin)
    while now < final:
        switches.append(now)
        state = not state
        now += rng.standard_exponential() / (finish if state else begin)
    if state != last:
        switches.append(final)
