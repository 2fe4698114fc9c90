"""One bin's curve and bursts summed out together, on a lattice through the present curve.

The line is cut into windows of `WIDTH` steps. Each cell keeps its window and its place between two steps, and
is free to take any of the window's points. Given what is kept, x is a hidden Markov chain with one
state in each SIMD lane. So the forward algorithm gives an exact Gibbs step for any size of step, not a
quadrature; a coarse lattice merely moves less. Weights below 1e-18 of their cell's total are rounded up,
which is felt only by a curve that takes a step of over `STEEPEST` standard deviations.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler import lane_functions as fn
from gaiastate.fits.sampler import lanes as simd
from gaiastate.fits.sampler.lane_functions import Lanes, inlined
from gaiastate.fits.sampler.lanes import WIDTH

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]
type Bools = NDArray[np.bool_]

_FLOOR, _TINY, STEEPEST = 1e-18, 1e-30, 8.0


@inlined
def _ramp() -> Lanes:
    """0, 1, 2 and so on."""
    return simd.load(np.arange(WIDTH).astype(np.float32), 0)


@njit(cache=True, nogil=True)
def lowest_points(x: Singles, mag_bin: int, low: float, step: float) -> Floats:
    """The first point of each cell's lattice, if one window begins at `low`."""
    base = np.empty(len(x))
    for cell in range(len(x)):
        base[cell] = x[cell, mag_bin] - step * (math.floor((x[cell, mag_bin] - low) / step) % WIDTH)
    return base


class BinMisses(NamedTuple):
    """The misses of one bin, in order of time."""

    own: NDArray[np.int32]  # (miss,) its index among those of the bursts' layer
    misses: NDArray[np.int32]  # (miss,) its index among the survey's
    cell: NDArray[np.int32]
    survival: Singles  # the profile's factor
    before: Floats  # days since the bin's last flag if that was a detection, else -1
    after: Floats  # days until its next flag
    free: Bools  # whether the bursts of its run are summed out


@njit(cache=True, nogil=True, error_model="numpy")
def tabulate(
    misses: tuple[np.ndarray, ...],
    off: Bools,
    silenced: NDArray[np.int8],
    rates: tuple[float, float, float, float],
    hits: Singles,
    base: Floats,
    step: float,
) -> tuple[Singles, Bools]:
    """The likelihood of each cell's flags at each point, up to a factor, and whether a free run outlasts it.

    The likelihood has shape (4, cell, WIDTH). Its first index is twice whether the cell is entered in a
    burst, plus whether it is left in one. Entries that cannot occur are left unset.

    Args:
        misses: The fields of `BinMisses`.
        off: For each miss of the layer, whether it is now in a burst.
        silenced: For each miss of the survey, by how many chains.
    """
    own, index, cells, survival, before, after, free = misses
    (begin, rate, finish, _), n, i = rates, len(base), 0
    table, is_open = np.empty((4, n, WIDTH), dtype=np.float32), np.zeros(n, dtype=np.bool_)
    ramp, zero, one = _ramp() * step, simd.spread(0.0), simd.spread(1.0)
    for cell in range(n):
        x = ramp + base[cell]
        log_weight = fn.binomial_probit(x, simd.spread(hits[cell]), zero) if hits[cell] else zero
        missed = fn.normal_sf(x) if i < len(own) and cells[i] == cell else zero
        entered = within = cell > 0 and is_open[cell - 1]
        # The present run, from outside a burst and from inside one; and the run that the cell closed first.
        on, burst, on_after, burst_after, head, head_after, begun = one, zero, zero, one, one, one, False
        while i < len(own) and cells[i] == cell:
            explained = silenced[index[i]] > (off[own[i]] and free[i])
            chance = one if explained else simd.maximum(missed * survival[i] + (1 - survival[i]), 1e-7)
            if free[i]:
                if before[i] >= 0:
                    burst, begun, within = simd.spread(-begin * math.expm1(-rate * before[i])), True, True
                    on = 1.0 - burst
                faded = -math.expm1(-rate * max(after[i], 1e-9))
                on, burst = _switch(on * chance, burst, begin * faded, finish * faded)
                if not begun:
                    on_after, burst_after = _switch(
                        on_after * chance, burst_after, begin * faded, finish * faded
                    )
                if i + 1 == len(own) or before[i + 1] >= 0:
                    within = False
                    if begun:
                        log_weight = log_weight + fn.log(on)
                    else:
                        head, head_after = on, on_after
            elif not explained:
                log_weight = log_weight + fn.log(chance)
            i += 1
        is_open[cell] = within
        if not (entered or within):
            simd.store(table, cell, fn.exp(log_weight - simd.largest(log_weight)))
            continue
        if not within:
            on = burst = on_after = burst_after = one
        elif begun:
            on_after, burst_after = on, burst
        from_on, from_burst = log_weight + fn.log(head), log_weight + fn.log(head_after if entered else head)
        a, b = from_on + _log(on), from_on + _log(burst)
        c, d = from_burst + _log(on_after), from_burst + _log(burst_after)
        top = simd.largest(simd.maximum(simd.maximum(a, b), simd.maximum(c, d)))
        simd.store(table, cell, fn.exp(a - top))
        simd.store(table, n + cell, fn.exp(b - top))
        simd.store(table, 2 * n + cell, fn.exp(c - top))
        simd.store(table, 3 * n + cell, fn.exp(d - top))
    return table, is_open


@inlined
def _log(x: Lanes) -> Lanes:
    return fn.log(simd.maximum(x, _TINY))


@inlined
def _switch(on: Lanes, burst: Lanes, begin: float, finish: float) -> tuple[Lanes, Lanes]:
    return (
        simd.maximum(on * (1 - begin) + burst * finish, _TINY),
        simd.maximum(burst * (1 - finish) + on * begin, _TINY),
    )


@inlined
def _dynamics(process: Floats, cell_days: float) -> tuple[float, float, float]:
    """The mean of x, the share of its excess that a cell keeps, and the variance that a cell adds."""
    variance = math.exp(2 * min(max(process[1], -7.0), 3.0))
    rate = cell_days * math.exp(-min(max(process[2], -12.0), 12.0))
    return process[0] * math.sqrt(1 + variance), math.exp(-rate), -variance * math.expm1(-2 * rate)


@njit(cache=True, nogil=True)
def steepest_step(x: Floats, process: Floats, cell_days: float) -> float:
    """The largest change of a curve from one cell to the next, in standard deviations of its prior."""
    (mean, keep, added), largest = _dynamics(process, cell_days), 0.0
    for cell in range(1, len(x)):
        largest = max(largest, abs(x[cell] - mean - keep * (x[cell - 1] - mean)))
    return largest / math.sqrt(added)


@inlined
def _convolved(weights: Singles, row: int, kernel: Singles, start: int) -> Lanes:
    a = b = c = d = simd.spread(0.0)  # four sums, so that none waits for another
    for j in range(0, WIDTH, 4):
        a = a + simd.load_from(kernel, start - j) * weights[row, j]
        b = b + simd.load_from(kernel, start - j - 1) * weights[row, j + 1]
        c = c + simd.load_from(kernel, start - j - 2) * weights[row, j + 2]
        d = d + simd.load_from(kernel, start - j - 3) * weights[row, j + 3]
    return (a + b) + (c + d)


@njit(cache=True, nogil=True, error_model="numpy")
def sum_out(
    table: Singles, is_open: Bools, base: Floats, step: float, process: Floats, cell_days: float
) -> tuple[float, Singles]:
    """The log-likelihood of a process, up to a constant, and the filtered weights.

    The weights have a row for each cell left outside a burst, and then one for each left inside.
    The prior's exponent is split into a term for each change of x and a term for each value.
    """
    n, (mean, keep, added) = len(base), _dynamics(process, cell_days)
    weights, kernels = np.empty((2 * n, WIDTH), dtype=np.float32), np.empty((4, WIDTH), dtype=np.float32)
    ramp, tie, hold = _ramp() * step, -0.5 * keep / added, -0.5 * (1 - keep) / added
    value, pending = 0.5 * (math.log1p(-keep * keep) - n * math.log(added)), 1.0
    for cell in range(n):
        # The next cell's kernel is made a turn ahead, or reading it would wait for its writing.
        change = ramp + (base[min(cell + 1, n - 1)] - base[cell] - (WIDTH - 1) * step)
        simd.store(kernels, 2 * (cell % 2), fn.exp(change * change * tie))
        change = change + WIDTH * step
        simd.store(kernels, 2 * (cell % 2) + 1, fn.exp(change * change * tie))
        excess, start = ramp + (base[cell] - mean), 2 * WIDTH * (1 - cell % 2) + WIDTH - 1
        site = fn.exp(excess * excess * (hold * (1 - keep + keep * ((cell == 0) + (cell == n - 1)))))
        ahead = simd.maximum(site * _convolved(weights, cell - 1, kernels, start), _FLOOR) if cell else site
        on = ahead * simd.load(table, cell)
        burst = ahead * simd.load(table, n + cell) if is_open[cell] else simd.spread(0.0)
        if cell and is_open[cell - 1]:
            ahead = simd.maximum(site * _convolved(weights, n + cell - 1, kernels, start), _FLOOR)
            on = on + ahead * simd.load(table, 2 * n + cell)
            if is_open[cell]:
                burst = burst + ahead * simd.load(table, 3 * n + cell)
        total = simd.total(on + burst)
        simd.store(weights, cell, simd.maximum(on * (np.float32(1) / total), _FLOOR))
        if is_open[cell]:
            simd.store(weights, n + cell, simd.maximum(burst * (np.float32(1) / total), _FLOOR))
        pending *= total
        if not 1e-200 < pending < 1e200:
            value, pending = value + math.log(pending), 1.0
    return value + math.log(pending), weights


@njit(cache=True, nogil=True, error_model="numpy")
def draw_points(
    table: Singles,
    is_open: Bools,
    base: Floats,
    step: float,
    process: Floats,
    cell_days: float,
    weights: Singles,
    uniform: Floats,
) -> Floats:
    """A curve drawn backwards through the `weights` of `sum_out`, with a `uniform` number for each cell."""
    n, (_, keep, added) = len(base), _dynamics(process, cell_days)
    x, odds = np.empty(n), np.empty((2, WIDTH), dtype=np.float32)
    ramp, tie, point, in_burst = _ramp() * step, -0.5 * keep / added, 0, 0
    for cell in range(n - 1, -1, -1):
        change = ramp + (base[cell] - x[cell + 1]) if cell < n - 1 else simd.spread(0.0)
        kernel = fn.exp(change * change * tie)
        on = kernel * simd.load(weights, cell)
        total, choices = simd.total(on), WIDTH
        if is_open[cell]:
            burst = kernel * simd.load(weights, n + cell)
            both = np.float64(table[in_burst, cell + 1, point]) * total
            either = both + np.float64(table[2 + in_burst, cell + 1, point]) * simd.total(burst)
            on = on * (both / either / total)
            simd.store(odds, 1, burst * ((1 - both / either) / simd.total(burst)))
            total, choices = np.float32(1), 2 * WIDTH
        simd.store(odds, 0, on)
        left, choice = np.float32(uniform[cell] * (1 - 1e-5)) * total, 0
        for j in range(choices - 1):
            left -= odds.flat[j]
            choice += left > 0
        in_burst, point = divmod(choice, WIDTH)
        x[cell] = base[cell] + step * point
    return x
