"""Each day's likelihood as one curve per hyperparameter, so that sampling never has to run a filter.

A curve is the exact log-likelihood at a few nodes along one coordinate, with the others held at that day's
posterior means, and cubics in between. On a sparse day the others are too uncertain to hold fixed, and
`averaged_heights` integrates over them. `importance_check` tests the curves' product against the filter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from gaiastate.models.attitude.interface import AttitudeModel, Likelihood, Parameter

NODES = 25
_STEPS = np.linspace(-3, 3, NODES)
_SPACING = 1.5  # standard deviations to a step
_TAILS = 4.0  # degrees of freedom of the populations that place the nodes
_MOST_SWEEPS = 20
RULE_LEVELS = np.array([0.0416, 0.5, 0.9584])  # three-point Gauss–Hermite quadrature, as quantiles
_RULE_LOG_WEIGHTS = np.log([[1 / 6], [2 / 3], [1 / 6]])


class Curves(NamedTuple):
    """Arrays with leading shape (parameters) for a day, or (days, parameters) for many.

    Attributes:
        anchor: The point that the curves pass through.
        centre, step: The nodes are even, and reach three steps to each side of the centre.
        heights: (..., NODES) log-likelihoods, each curve less its greatest.
    """

    anchor: np.ndarray
    centre: np.ndarray
    step: np.ndarray
    heights: np.ndarray

    def pick(self, index: int | tuple[slice, int] | np.ndarray) -> "Curves":
        """Some of the curves."""
        return Curves(*(part[index] for part in self))


class Prior(NamedTuple):
    """A rough population (parameters): its location and scale, and a wider scale for placing nodes."""

    location: np.ndarray
    scale: np.ndarray
    wide: np.ndarray


def slice_day(
    likelihood: Likelihood, parameters: Sequence[Parameter], prior: Prior, start: Curves | None, count: int
) -> Curves:
    """Sweep over the coordinates of a day with `count` observations until anchor and nodes stop moving."""
    if start is None:
        step = prior.wide * min(1.0, 20 / np.sqrt(count))
        start = Curves(prior.location, prior.location, step, np.zeros((len(parameters), NODES)))
    anchor, centre, step, heights = (part.copy() for part in start)
    wanted, points = np.column_stack([centre, step]), np.empty((NODES, len(parameters)))
    for sweep in range(_MOST_SWEEPS):
        settled = True
        for j, parameter in enumerate(parameters):
            centre[j], step[j] = wanted[j]
            points[:] = anchor
            points[:, j] = centre[j] + step[j] * _STEPS
            values = likelihood(points[:: _stride(step[j]) if parameter.is_scale else NODES // 2], j)
            settled &= _take_in(values, j, anchor, centre, step, heights, wanted, *prior, sweep >= 4)
        if settled:
            break
    return Curves(anchor, centre, step, heights)


def _stride(step: float) -> int:
    """How many of a scale's nodes share one evaluation. Wide curves have a cliff, and need them all."""
    return 1 if step > 0.7 else 2 if step > 0.25 else 4 if step > 0.06 else 6


@njit(cache=True, nogil=True, error_model="numpy")
def _take_in(
    values: np.ndarray,
    j: int,
    anchor: np.ndarray,
    centre: np.ndarray,
    step: np.ndarray,
    heights: np.ndarray,
    wanted: np.ndarray,
    location: np.ndarray,
    scale: np.ndarray,
    wide: np.ndarray,
    damped: bool,
) -> bool:
    """Set curve j from values at some of its nodes; move the anchor; choose the next nodes.

    Returns whether neither needed to move much.
    """
    parabola, top = len(values) == 3, -np.inf
    for k in range(len(values)):
        values[k] = values[k] if np.isfinite(values[k]) else -1e12
    cubic = values if parabola else curve_at(values, 0.0, 1.0, _STEPS.copy())
    for k in range(NODES):
        x = k / (NODES // 2) - 1
        bend = min(0.0, (values[0] + values[2]) / 2 - values[1])
        heights[j, k] = x * (values[2] - values[0]) / 2 + x * x * bend if parabola else cubic[k]
        top = max(top, heights[j, k])
    for k in range(NODES):
        heights[j, k] -= top
    reach = 1e3 if parabola else 4.0
    middle, width = moments(heights[j], centre[j], step[j], location[j], wide[j], reach)
    mean, _ = moments(heights[j], centre[j], step[j], location[j], scale[j], reach)
    move, growth = middle - centre[j], min(4.0, max(1 / 8, _SPACING * width / step[j]))
    if not parabola and abs(move) > 2.5 * step[j]:  # the peak is beyond the nodes, and `width` is cut short
        growth = min(4.0, max(1.0, wide[j] / step[j]))
        move *= max(1.0, growth / 2)
    covered = abs(move) < 0.7 * step[j] and 0.6 < growth < 1.6
    settled = abs(mean - anchor[j]) < 0.5 * width and covered
    share = 0.5 if damped and abs(move) < 3 * step[j] else 1.0  # a lopsided curve can make the nodes swing
    wanted[j, 0], wanted[j, 1], anchor[j] = centre[j] + share * move, step[j] * growth**share, mean
    return settled


@njit(cache=True, nogil=True, error_model="numpy")
def curve_at(heights: np.ndarray, centre: float, step: float, x: np.ndarray) -> np.ndarray:
    """A curve at the coordinates x. Beyond the nodes it goes on as a parabola, if that does not bend up."""
    out, top, last = np.empty(len(x)), 0, len(heights) - 1
    for k in range(last + 1):
        top = k if heights[k] > heights[top] else top
    for i in range(len(x)):
        u = ((x[i] - centre) / step + 3) * (last / 6)
        if u < 0 or u > last:
            end, inward = (0, 1) if u < 0 else (last, -1)
            a, b, c, beyond = heights[end], heights[end + inward], heights[end + 2 * inward], abs(u - end)
            bend, ratio = a - 2 * b + c, (a - b) / (b - c)
            if 0 < ratio < 0.9:  # levelling off, as the likelihood of a vanishing scale does
                out[i] = a + (a - b) * ratio * (1 - ratio**beyond) / (1 - ratio)
            elif bend < 0:
                out[i] = a + beyond * (a - b + (1 + beyond) * bend / 2)
            else:
                out[i] = a + beyond * min(0.0, a - b)
            continue
        cell = min(int(u), last - 1)
        k = min(max(cell, 1), last - 2)
        s, a, b, c, d = u - k, heights[k - 1], heights[k], heights[k + 1], heights[k + 2]
        out[i] = b + s * (c - a / 3 - b / 2 - d / 6 + s * ((a + c) / 2 - b + s * ((d - a) / 6 + (b - c) / 2)))
        if cell != top and cell + 1 != top:  # a steep fall must not make the cubic ring into a false peak
            out[i] = min(out[i], max(heights[cell], heights[cell + 1]))
    return out


@njit(cache=True, nogil=True, error_model="numpy")
def moments(
    heights: np.ndarray, centre: float, step: float, location: float, scale: float, reach: float
) -> tuple[float, float]:
    """The mean and standard deviation of a curve times a Student-t, within `reach` steps of its centre.

    Points crowd about both the curve's centre and the prior's, since either may be much the narrower.
    """
    count = 100 if reach < 10 else 300
    x, weight = np.empty(count), np.empty(count)
    low = _stretch(centre - reach * step, centre, step, location, scale)
    high = _stretch(centre + reach * step, centre, step, location, scale)
    place = centre - reach * step
    for i in range(count):
        density = 1 / np.sqrt(step**2 + (place - centre) ** 2) + 1 / np.sqrt(
            scale**2 + (place - location) ** 2
        )
        weight[i] = (high - low) / count / density
        x[i] = place + weight[i] / 2
        place += weight[i]
    log_density = curve_at(heights, centre, step, x)
    top = -np.inf
    for i in range(count):
        log_density[i] -= (_TAILS + 1) / 2 * np.log1p(((x[i] - location) / scale) ** 2 / _TAILS)
        top = max(top, log_density[i])
    total, first, second = 0.0, 0.0, 0.0
    for i in range(count):
        mass, offset = weight[i] * np.exp(log_density[i] - top), x[i] - centre
        total, first = total + mass, first + mass * offset
        second += mass * (offset**2 + weight[i] ** 2 / 12)
    return centre + first / total, np.sqrt(second / total - (first / total) ** 2)


@njit(cache=True, nogil=True, error_model="numpy")
def _stretch(x: float, centre: float, step: float, location: float, scale: float) -> float:
    return np.arcsinh((x - centre) / step) + np.arcsinh((x - location) / scale)


def averaged_heights(
    likelihood: Likelihood, model: AttitudeModel, curves: Curves, others: np.ndarray
) -> np.ndarray:
    """A day's heights, with the curves of scales averaged over each other coordinate's posterior in turn.

    `others` (parameters, 3) holds those posteriors' quantiles at `RULE_LEVELS`.
    """
    heights = curves.heights.copy()
    for group in model.groups:
        for j in (j for j in group if model.parameters[j].is_scale):
            nodes = _STEPS[:: _stride(curves.step[j])]
            line = np.tile(curves.anchor, (len(nodes) + 1, 1))  # the last point stays at the anchor
            line[:-1, j] = curves.centre[j] + curves.step[j] * nodes
            held = likelihood(line, j)
            total = held[:-1].copy()
            for i in (i for i in group if i != j):
                points = np.tile(line, (3, 1))
                points[:, i] = np.repeat(others[i], len(line))
                change = likelihood(points, j).reshape(3, -1) - held
                total += np.logaddexp.reduce(change[:, :-1] - change[:, -1:] + _RULE_LOG_WEIGHTS)
            if np.all(np.isfinite(total)):
                heights[j] = curve_at(total - total.max(), 0.0, 1.0, _STEPS)
    return heights


def importance_check(likelihood: Likelihood, curves: Curves, draws: np.ndarray) -> tuple[float, np.ndarray]:
    """Reweight draws (n, parameters) from a day's approximate posterior by the exact likelihood.

    Returns the effective fraction of the draws, 1 for a perfect approximation, and the shift of their mean.
    """
    log_weight = likelihood(draws, None)
    for j, column in enumerate(draws.T):
        log_weight -= curve_at(curves.heights[j], curves.centre[j], curves.step[j], column.copy())
    weight = np.exp(np.nan_to_num(log_weight - np.nanmax(log_weight), nan=-np.inf))
    weight /= weight.sum()
    return float(1 / (len(draws) * np.sum(weight**2))), weight @ draws - draws.mean(axis=0)
