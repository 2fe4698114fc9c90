"""A Metropolis move between the two readings of a long run of misses in one bin: a burst, or a dip in x.

Given either, the other is all but impossible, so drawing each in turn would keep the first reading.
Here the run's burst states are summed out, and x around it is proposed from a mixture of Laplace
approximations that charge the efficiency with none of the run, all of it, its whole cells, or a part.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.runs import MissRuns

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]

SHORTEST, _SURE = 3, 12  # misses; a run is tried the more often the nearer it is to the second
_MARGIN, _MOST_CELLS, _READINGS, _NEWTON_STEPS, _MOST_TRIES = 3, 40, 4, 8, 20
_CHEAP = 100  # other misses in those cells; more cost time and pin x down, so the run is tried less often


class Bursts(NamedTuple):
    """The layer of bursts, and what its misses rest on."""

    runs: MissRuns
    misses: NDArray[np.int32]  # (miss,) its index among the survey's
    off: NDArray[np.bool_]  # (miss,)
    slot: NDArray[np.int32]  # this and the next two are by the survey's misses
    survival: Singles
    silenced: NDArray[np.int8]
    miss: Singles  # (cell, WIDTH) Φ(-x)


@njit(cache=True, nogil=True, error_model="numpy")
def hop(
    bursts: Bursts,
    tried: NDArray[np.intp],
    rates: Rates,
    hits: Singles,
    x: Singles,
    ou: Floats,
    rng: np.random.Generator,
) -> NDArray[np.bool_]:
    """Update `x` and Φ(-x) in place. Return which `tried` runs moved; redraw those next.

    Args:
        ou: (bin, 3): the mean of x, the share of its excess that a cell keeps, and the variance it adds.
    """
    runs, misses, off, slot, survival, silenced, miss = bursts
    fewest = SHORTEST if rng.random() < 0.5 else _SURE  # or short runs would crowd out their long neighbours
    moved, free_from = np.zeros(len(tried), dtype=np.bool_), 0
    for index in range(len(tried)):
        first, end, open_misses = runs.bounds[tried[index]], runs.bounds[tried[index] + 1], 0
        b, low, high = (
            slot[misses[first]] % WIDTH,
            slot[misses[first]] // WIDTH,
            slot[misses[end - 1]] // WIDTH,
        )
        low, high = max(low - _MARGIN, 0), min(high + _MARGIN + 1, len(x))
        for i in range(first, end if high - low <= _MOST_CELLS else first, 1 + (end - first) // 64):
            open_misses += silenced[misses[i]] == off[i] and survival[misses[i]] > 0.5
        if open_misses < fewest or rng.random() > 0.7 * min(open_misses / _SURE, 1.0) ** 2:
            continue
        left, right = first, end  # the bin's misses in those cells
        while left > 0 and slot[misses[left - 1]] % WIDTH == b and slot[misses[left - 1]] // WIDTH >= low:
            left -= 1
        while (
            right < len(misses) and slot[misses[right]] % WIDTH == b and slot[misses[right]] // WIDTH < high
        ):
            right += 1
        if left < free_from or rng.random() * (right - left - (end - first)) ** 2 > _CHEAP**2:
            continue
        free_from, n = right, high - low

        counts, seen = np.zeros((_READINGS, n)), np.empty(n)
        for i in range(left, right):
            own, cell = first <= i < end, slot[misses[i]] // WIDTH
            if survival[misses[i]] > 0.5 and silenced[misses[i]] == (off[i] and own):
                counts[0, cell - low] += not own
                counts[1, cell - low] += 1
                counts[2, cell - low] += not own or hits[cell, b] == 0
                counts[3, cell - low] += 0.4 if own else 1
        # The prior of the excess over the mean: its precision's diagonal and off-diagonal, and its pull.
        mean, keep, variance = ou[b, 0], ou[b, 1], ou[b, 2]
        diagonal, side, pull, path = np.empty(n), -keep / variance, np.zeros(n), np.empty(n)
        for j in range(n):
            neighbours = (low + j > 0) + (low + j < len(x) - 1) * 1
            diagonal[j] = (1 + keep * keep * (neighbours - 1)) / variance
            seen[j], path[j] = hits[low + j, b], x[low + j, b] - mean
        pull[0] -= side * (x[low - 1, b] - mean) if low > 0 else 0.0
        pull[n - 1] -= side * (x[high, b] - mean) if high < len(x) else 0.0
        modes, roots = np.zeros((_READINGS, n)), np.empty((_READINGS, n))
        for k in range(_READINGS):
            _laplace(diagonal, side, pull, mean, seen, counts[k], modes[k], roots[k])
        # A long run is the hardest to move, and gets the most tries. The first pass weighs the present x.
        missed, taken, weight = np.empty(n), np.empty(n), 0.0
        for attempt in range(2 + min(open_misses // 2, _MOST_TRIES) * (open_misses >= _SURE)):
            k, later, total = int(rng.random() * _READINGS), 0.0, 0.0
            for j in range(n - 1 if attempt else -1, -1, -1):
                later = (rng.standard_normal() - side / roots[k, j] * later) / roots[k, j]
                path[j] = modes[k, j] + later
            for j in range(n):
                missed[j] = _tail(mean + path[j])
                total += path[j] * (
                    pull[j] - 0.5 * diagonal[j] * path[j] - (side * path[j - 1] if j else 0.0)
                )
                total += seen[j] * math.log(_tail(-mean - path[j]))
            gap, observing = 0.0, 1.0
            for i in range(left, right):
                own, at = first <= i < end, misses[i]
                odds = 1 - survival[at] + survival[at] * missed[slot[at] // WIDTH - low]
                odds = 1.0 if silenced[at] > (off[i] and own) else odds
                if own:
                    flow = (observing * rates[0] - gap * rates[2]) * -math.expm1(-rates[1] * runs.before[i])
                    gap, observing = gap + flow, (observing - flow) * odds
                    odds = gap + observing
                    gap, observing = gap / odds, observing / odds
                total += math.log(odds)
            flow = (observing * rates[0] - gap * rates[2]) * -math.expm1(-rates[1] * runs.after[end - 1])
            total += math.log(observing - flow) - _log_mixture(path, modes, roots, side)
            if not attempt or total - weight > math.log(rng.random()):
                weight, moved[index] = total, attempt > 0
                for j in range(n):
                    taken[j] = path[j]
        if moved[index]:
            for j in range(n):
                x[low + j, b], miss[low + j, b] = mean + taken[j], _tail(mean + taken[j])
    return moved


@njit(cache=True, nogil=True)
def _tail(x: float) -> float:
    """Φ(-x), kept above 0."""
    return 0.5 * math.erfc(min(x, 30.0) / math.sqrt(2))


@njit(cache=True, nogil=True, error_model="numpy")
def _laplace(
    diagonal: Floats,
    side: float,
    pull: Floats,
    mean: float,
    hits: Floats,
    misses: Floats,
    mode: Floats,
    root: Floats,
) -> None:
    """Fill in the mode of the excess, and the diagonal of the Cholesky factor of the precision there."""
    n = len(mode)
    step = np.empty(n)
    for _ in range(_NEWTON_STEPS):
        for j in range(n):
            x = min(max(mean + mode[j], -8.0), 8.0)
            density, below = math.exp(-0.5 * x * x) / math.sqrt(2 * math.pi), _tail(x)
            up, down = density / max(1 - below, 1e-15), density / below
            bend = hits[j] * up * max(up + x, 0.0) + misses[j] * down * (down - x)
            slope = hits[j] * up - misses[j] * down + pull[j] - diagonal[j] * mode[j]
            slope -= side * ((mode[j - 1] if j else 0.0) + (mode[j + 1] if j < n - 1 else 0.0))
            before = side / root[j - 1] if j else 0.0
            root[j] = math.sqrt(diagonal[j] + bend - before * before)
            step[j] = (slope - (before * step[j - 1] if j else 0.0)) / root[j]
        later = largest = 0.0
        for j in range(n - 1, -1, -1):
            later = (step[j] - side / root[j] * later) / root[j]
            mode[j], largest = mode[j] + later, max(largest, abs(later))
        if largest < 0.03:
            return


@njit(cache=True, nogil=True, error_model="numpy")
def _log_mixture(path: Floats, modes: Floats, roots: Floats, side: float) -> float:
    total = -1e300
    for k in range(len(modes)):
        term = later = 0.0
        for j in range(len(path) - 1, -1, -1):
            score = roots[k, j] * (path[j] - modes[k, j]) + side / roots[k, j] * later
            term, later = term + math.log(roots[k, j]) - 0.5 * score * score, path[j] - modes[k, j]
        total = max(total, term) + math.log1p(math.exp(-abs(total - term)))
    return total
