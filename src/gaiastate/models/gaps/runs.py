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

    def select(self, misses: NDArray[np.intp]) -> "MissRuns":
        """The runs that these misses make up."""
        return _runs(self.flag[misses], self.before[misses], self.after[misses])


def intervals(t: Floats) -> Floats:
    """The n + 1 intervals around n flags."""
    return np.concatenate([[FAR], np.diff(t), [FAR]])


def find_runs(dt: Floats, detected: Bools) -> MissRuns:
    """The runs of misses among flags, from the `intervals` around them."""
    flag = np.flatnonzero(~detected)
    return _runs(flag, dt[flag], dt[flag + 1])


def _runs(flag: NDArray[np.intp], before: Floats, after: Floats) -> MissRuns:
    return MissRuns(flag, before, after, np.append(np.flatnonzero(np.diff(flag, prepend=-2) > 1), len(flag)))


@njit(cache=True, nogil=True, inline="always")
def _faded(x: float) -> float:
    """1 - exp(-x), to 1e-11. A series covers nearly every interval of a large survey."""
    if x < 0.02:
        return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    return 1 - math.exp(-x) if x < 26 else 1.0


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def draw_states(runs: MissRuns, chance: NDArray[np.float32], rates: Rates, rng: np.random.Generator) -> Bools:
    """Draw whether each miss is in a gap, given the `chance` of each outside one."""
    w0, k0, w1, k1 = rates
    in_gap, longest = np.empty(len(chance), dtype=np.bool_), 0
    for run in range(len(runs.bounds) - 1):
        longest = max(longest, runs.bounds[run + 1] - runs.bounds[run])
    change = np.empty((longest, 2))  # P(state differs from the next one), if that is a gap and if not
    # One uniform number serves until the state changes: it is compared with the chance of no change so far.
    threshold, unchanged = rng.random(), 1.0
    for run in range(len(runs.bounds) - 1):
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
    return in_gap


@njit(cache=True, nogil=True, error_model="numpy")
def exchanged_misses(
    runs: MissRuns,
    states: tuple[Bools, Bools],
    rates: tuple[Rates, Rates],
    rng: np.random.Generator,
) -> NDArray[np.intp]:
    """Offer two chains with one scope each other's path over each run: the misses to flip in both.

    The flags cannot tell which chain is off, and drawing one given the other would never hand a gap over.
    """
    changed, count = np.empty(len(runs.flag), dtype=np.intp), 0
    for run in range(len(runs.bounds) - 1):
        first, end, before = runs.bounds[run], runs.bounds[run + 1], count
        for i in range(first, end):
            changed[count] = i
            count += states[0][i] != states[1][i]
        if count == before:
            continue
        log_ratio, ratio, was = 0.0, 1.0, (False, False)
        for i in range(first, end + 1):
            dt = runs.before[i] if i < end else runs.after[end - 1]
            now = (states[0][i], states[1][i]) if i < end else (False, False)
            for own in range(2):
                w0, k0, w1, _ = rates[own]
                faded = max(_faded(k0 * dt), 1e-30)
                for path in range(2):
                    switch = (w1 if was[path] else w0) * faded
                    chance = 1 - switch if was[path] == now[path] else switch
                    ratio = ratio / chance if path == own else ratio * chance
            if not 1e-100 < ratio < 1e100:
                log_ratio, ratio = log_ratio + math.log(ratio), 1.0
            was = now
        if log_ratio + math.log(ratio) < math.log(rng.random()):
            count = before
    return changed[:count]
