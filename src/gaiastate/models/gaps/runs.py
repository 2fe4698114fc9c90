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
        return runs_of(self.flag[misses], self.before[misses], self.after[misses])

    def edges(self, off: Bools) -> NDArray[np.intp]:
        """The flags at which a path that is `off` at these misses goes off, and on again, by turns."""
        inside = self.flag[np.flatnonzero(off)]
        breaks = np.flatnonzero(np.diff(inside) > 1)
        return np.sort(np.concatenate([inside[:1], inside[breaks] + 1, inside[breaks + 1], inside[-1:] + 1]))


def runs_of(flag: NDArray[np.intp], before: Floats, after: Floats) -> MissRuns:
    """Group misses into runs."""
    return MissRuns(flag, before, after, np.append(np.flatnonzero(np.diff(flag, prepend=-2) > 1), len(flag)))


def stretches_of(mask: Bools) -> NDArray[np.intp]:
    """The first index of each stretch where `mask` is true, and the index after it, (stretch, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def surprise(chance: NDArray[np.floating], bounds: NDArray[np.intp]) -> Floats:
    """Minus the log of the probability of each stretch of misses, from the chance of each miss."""
    return -np.add.reduceat(np.log(chance, dtype=float), bounds[:-1]) if len(chance) else np.zeros(0)


@njit(cache=True, nogil=True, inline="always")
def faded_share(x: float) -> float:
    """1 - exp(-x), to 1e-11. A series covers nearly every interval of a large survey."""
    if x < 0.02:
        return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    return 1 - math.exp(-x) if x < 26 else 1.0


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def draw_states(
    runs: MissRuns, chance: NDArray[np.float32], rates: Rates, rng: np.random.Generator, favour: float
) -> Bools:
    """Draw whether each miss is in a gap, given the `chance` of each outside one.

    Args:
        favour: Multiplies the odds that a run holds any gap.
    """
    w0, k0, w1, k1 = rates
    in_gap, longest = np.empty(len(chance), dtype=np.bool_), 0
    for run in range(len(runs.bounds) - 1):
        longest = max(longest, runs.bounds[run + 1] - runs.bounds[run])
    change = np.empty((longest, 2))  # P(state differs from the next one), if that is a gap and if not
    # One uniform number serves until the state changes: it is compared with the chance of no change so far.
    threshold, unchanged = rng.random(), 1.0
    for run in range(len(runs.bounds) - 1):
        first, end = runs.bounds[run], runs.bounds[run + 1]
        gap = w0 * faded_share(k0 * runs.before[first])
        observing = 1 - gap
        for i in range(first, end):
            observing *= chance[i]
            if gap + observing < 1e-100:
                gap, observing = gap * 1e100, observing * 1e100
            observing = max(observing, 1e-200)
            faded = faded_share(k0 * runs.after[i])
            entering = observing * (w0 * faded)
            leaving = gap * (w1 * (faded if k0 == k1 else faded_share(k1 * runs.after[i])))
            gap, observing = gap - leaving + entering, observing - entering + leaving
            change[i - first, 0], change[i - first, 1] = entering / max(gap, 1e-300), leaving / observing
        if favour != 1:
            none = 1.0
            for i in range(end - first):
                none *= 1 - change[i, 1]
            excess = rng.random() * (none + favour * (1 - none)) - none
            threshold, unchanged = none + excess / favour if excess >= 0 else 0.0, 1.0
        state = False
        for i in range(end - 1, first - 1, -1):
            unchanged *= 1 - change[i - first, 0 if state else 1]
            if unchanged <= threshold:
                state, threshold, unchanged = not state, rng.random(), 1.0
            in_gap[i] = state
    return in_gap
