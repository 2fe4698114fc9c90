"""A Metropolis move in which two layers swap their paths over a stretch of misses.

The layers are two kinds of gap, or a gap and the outages of a row or bin. Either explains the misses fully,
so Gibbs steps, which draw one layer given the other, would seldom pass them from one to the other. A swap
leaves the likelihood as it was, and its Metropolis ratio is that of the paths' prior probabilities.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler.gaps.layers import ArrangedLayer
from gaiastate.fits.sampler.gaps.schedule import LONGEST_SUMMED
from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.runs import MissRuns, faded_share, surprise

type Bools = NDArray[np.bool_]
type Indices = NDArray[np.intp]

_SURPRISING = 4.0  # minus the log of a stretch's probability


def shared_stretches(gaps: ArrangedLayer, other: ArrangedLayer, chance: NDArray[np.float32]) -> Indices:
    """Misses that follow one another in both layers, as rows of: the first in each layer, and their number.

    Args:
        gaps: A layer that acts on all flags.
        chance: Of each of the survey's misses, with no chain off.
    """
    lengths = np.diff(gaps.runs.bounds)
    own = np.flatnonzero(np.repeat(lengths <= LONGEST_SUMMED, lengths)[other.misses])
    index = other.misses[own]
    breaks = (np.diff(other.runs.flag[own], prepend=-2) > 1) | (
        np.diff(gaps.runs.flag[index], prepend=-2) != 1
    )
    bounds = np.append(np.flatnonzero(breaks), len(own))
    stretches = np.column_stack([index[bounds[:-1]], own[bounds[:-1]], np.diff(bounds)]).astype(np.intp)
    return stretches[(np.diff(bounds) > 1) & (surprise(chance[index], bounds) > _SURPRISING)]


def differing_runs(bounds: Indices, states: tuple[Bools, Bools]) -> Indices:
    """As `shared_stretches`, the whole runs over which two layers with one scope differ."""
    return _whole_runs(bounds, np.flatnonzero(states[0] != states[1]))


@njit(cache=True, nogil=True)
def _whole_runs(bounds: Indices, misses: Indices) -> Indices:
    stretches, count, end = np.empty((len(misses), 3), dtype=np.intp), 0, 0
    for miss in misses:
        if miss >= end:
            run = np.searchsorted(bounds, miss, side="right")
            first, end = bounds[run - 1], bounds[run]
            stretches[count, 0], stretches[count, 1], stretches[count, 2] = first, first, end - first
            count += 1
    return stretches[:count]


@njit(cache=True, nogil=True, error_model="numpy")
def _log_prior_ratio(runs: MissRuns, off: Bools, first: int, path: Bools, rates: Rates) -> float:
    """The log of P(`path`) / P(present path) over the misses from `first`, given the states beside them."""
    (begin, rate, finish, _), end, total, ratio = rates, first + len(path), 0.0, 1.0
    old = new = first > 0 and runs.flag[first - 1] + 1 == runs.flag[first] and off[first - 1]
    last = end < len(off) and runs.flag[end] - 1 == runs.flag[end - 1] and off[end]
    for i in range(first, end + 1):
        own, other, dt = (
            (off[i], path[i - first], runs.before[i]) if i < end else (last, last, runs.after[end - 1])
        )
        faded = max(faded_share(rate * dt), 1e-30)
        leave, enter = (finish if old else begin) * faded, (finish if new else begin) * faded
        ratio *= (1 - enter if new == other else enter) / (1 - leave if old == own else leave)
        old, new = own, other
        if not 1e-100 < ratio < 1e100:
            total, ratio = total + math.log(ratio), 1.0
    return total + math.log(ratio)


@njit(cache=True, nogil=True, error_model="numpy")
def swapped_misses(
    stretches: Indices,
    runs: tuple[MissRuns, MissRuns],
    states: tuple[Bools, Bools],
    rates: tuple[Rates, Rates],
    thresholds: NDArray[np.float64],
) -> Indices:
    """Offer two layers each other's path over each stretch; return the misses to flip in each, (2, miss).

    Args:
        thresholds: A standard exponential number for each stretch.
    """
    (one, two), count = states, 0
    changed = np.empty((2, stretches[:, 2].sum()), dtype=np.intp)
    for k in range(len(stretches)):
        a, b, length, differ = stretches[k, 0], stretches[k, 1], stretches[k, 2], False
        for i in range(length):
            differ |= one[a + i] != two[b + i]
        if not differ:
            continue
        gain = _log_prior_ratio(runs[0], one, a, two[b : b + length], rates[0])
        gain += _log_prior_ratio(runs[1], two, b, one[a : a + length], rates[1])
        for i in range(length if gain > -thresholds[k] else 0):
            if one[a + i] != two[b + i]:
                one[a + i], two[b + i] = two[b + i], one[a + i]
                changed[0, count], changed[1, count] = a + i, b + i
                count += 1
    for k in range(count):  # copies of the states would cost more than putting them back
        one[changed[0, k]], two[changed[1, k]] = two[changed[1, k]], one[changed[0, k]]
    return changed[:, :count]
