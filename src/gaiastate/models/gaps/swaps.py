"""A Metropolis move between two readings of a few misses in a row: a gap, or an outage of their row or bin.

Either explains them fully, so drawing one layer given the other would seldom change the reading.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.runs import MissRuns
from gaiastate.models.gaps.switch import Switch

type Bools = NDArray[np.bool_]
type Indices = NDArray[np.intp]

_LONGEST, _SURPRISING = 31, 4.0  # misses in the whole run; minus the log of a stretch's probability


def shared_stretches(gaps: Switch, other: Switch, chance: NDArray[np.float32]) -> Indices:
    """Misses that follow one another in both layers, as rows of: the first in each layer, and their number.

    Args:
        gaps: A layer that acts on all flags.
        chance: Of each of the survey's misses, with no chain off.
    """
    lengths = np.diff(gaps.runs.bounds)
    own = np.flatnonzero(np.repeat(lengths <= _LONGEST, lengths)[other.misses])
    index = other.misses[own]
    apart = (np.diff(other.runs.flag[own], prepend=-2) > 1) | (
        np.diff(gaps.runs.flag[index], prepend=-2) != 1
    )
    bounds = np.append(np.flatnonzero(apart), len(own))
    surprise = np.diff(np.append(0, np.cumsum(-np.log(chance[index], dtype=float)))[bounds])
    stretches = np.column_stack([index[bounds[:-1]], own[bounds[:-1]], np.diff(bounds)]).astype(np.intp)
    return stretches[(np.diff(bounds) > 1) & (surprise > _SURPRISING)]


@njit(cache=True, nogil=True, error_model="numpy")
def _log_chance(runs: MissRuns, off: Bools, first: int, path: Bools, rates: Rates) -> float:
    """Of a `path` over the misses from `first`, between the present states on either side."""
    end, total = first + len(path), 0.0
    was = first > 0 and runs.flag[first - 1] + 1 == runs.flag[first] and off[first - 1]
    last = end < len(off) and runs.flag[end] - 1 == runs.flag[end - 1] and off[end]
    for i in range(first, end + 1):
        now, dt = (path[i - first], runs.before[i]) if i < end else (last, runs.after[end - 1])
        switch = rates[2 if was else 0] * max(-math.expm1(-rates[1] * dt), 1e-30)
        total, was = total + math.log(1 - switch if was == now else switch), now
    return total


@njit(cache=True, nogil=True, error_model="numpy")
def swapped_misses(
    stretches: Indices,
    runs: tuple[MissRuns, MissRuns],
    states: tuple[Bools, Bools],
    rates: tuple[Rates, Rates],
    luck: NDArray[np.float64],
) -> Indices:
    """Offer two layers each other's path over each stretch; return the misses to flip in each, (2, miss).

    Args:
        luck: A standard exponential number for each stretch.
    """
    off, count = (states[0].copy(), states[1].copy()), 0
    changed = np.empty((2, stretches[:, 2].sum()), dtype=np.intp)
    for k in range(len(stretches)):
        first, length, gain, differ = stretches[k, :2], stretches[k, 2], 0.0, False
        paths = off[0][first[0] : first[0] + length], off[1][first[1] : first[1] + length]
        for i in range(length):
            differ |= paths[0][i] != paths[1][i]
        for own in range(2 * differ):
            gain += _log_chance(runs[own], off[own], first[own], paths[1 - own], rates[own])
            gain -= _log_chance(runs[own], off[own], first[own], paths[own], rates[own])
        for i in range(length if gain > -luck[k] else 0):
            if paths[0][i] != paths[1][i]:
                paths[0][i], paths[1][i] = paths[1][i], paths[0][i]
                changed[0, count], changed[1, count] = first[0] + i, first[1] + i
                count += 1
    return changed[:, :count]
