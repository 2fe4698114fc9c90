"""The integral over each day's value of a hyperparameter, which leaves a model of the population alone.

All days share one row of cells: narrow about the typical day, and ever wider towards the outliers. A day's
likelihood is averaged over each cell once. Its marginal under any population is then a dot product.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaiastate.models.attitude.interface import Parameter
from gaiastate.models.attitude.slices import Curves, curve_at

CELL = 0.15  # a cell's width, as a fraction of its distance from the middle
OUTLYING = 5.0  # population scales from the population's location
_LOCAL = np.linspace(-5, 5, 161)  # steps from a curve's centre


class Cells(NamedTuple):
    """Cells for one hyperparameter: x = middle + core sinh(u), at even steps of u.

    Attributes:
        likelihood: (days, cells) each day's mean likelihood in each cell, over its greatest.
        log_height: (days) the log of that greatest mean, less the day's curve at its anchor.
        spread: A robust standard deviation of the days' own estimates, their errors included.
    """

    middle: float
    core: float
    spread: float
    edges: np.ndarray
    nodes: np.ndarray
    likelihood: np.ndarray
    log_height: np.ndarray

    def scale_floor(self, location: np.ndarray) -> np.ndarray:
        """The narrowest population that the cells resolve. It is added in quadrature to every scale."""
        return CELL * (self.core**2 + (location - self.middle) ** 2) ** 0.5

    def weights(self, location: np.ndarray, scale: np.ndarray, tails: np.ndarray) -> np.ndarray:
        """The share (..., cells) of each cell in Student-t populations."""
        z, nu = (self.nodes - location[..., None]) / scale[..., None], tails[..., None]
        weight = np.diff(self.edges) * (1 + z * z / nu) ** (-(nu + 1) / 2)
        return weight / weight.sum(axis=-1, keepdims=True)


class Stacked(NamedTuple):
    """The `Cells` of all hyperparameters along a first axis, padded to one length with cells of no width."""

    middle: np.ndarray
    core: np.ndarray
    spread: np.ndarray
    nodes: np.ndarray
    widths: np.ndarray
    likelihood: np.ndarray


class DailyPosterior(NamedTuple):
    """Each day's posterior for one hyperparameter: points (days, n) and the probability below each."""

    points: np.ndarray
    below: np.ndarray

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """(days, k), at levels (k) or (days, k)."""
        levels = np.broadcast_to(levels, (len(self.points), np.shape(levels)[-1]))
        return np.array([np.interp(*row) for row in zip(levels, self.below, self.points, strict=True)])

    def mean(self) -> np.ndarray:
        """(days)"""
        return np.sum(np.diff(self.below) * (self.points[:, 1:] + self.points[:, :-1]), axis=1) / 2

    def outside(self, low: float, high: float) -> np.ndarray:
        """The probability (days) of lying outside an interval."""
        ends = np.array([np.interp([low, high], *row) for row in zip(self.points, self.below, strict=True)])
        return 1 - (ends[:, 1] - ends[:, 0])


def make_cells(curves: Curves, parameter: Parameter) -> Cells:
    """Cells for one hyperparameter's curves on all days."""
    middle, error = float(np.median(curves.anchor)), float(np.median(curves.step)) / 1.5
    scatter = 1.48 * float(np.median(np.abs(curves.centre - np.median(curves.centre))))
    spread = max(error, scatter)
    core = spread * min(1.0, max(0.15, 2 / np.sqrt(len(curves.step))))
    reach = max(np.max(np.abs(curves.centre - middle) + 6 * curves.step), 3 * parameter.spread)
    half = int(np.ceil(np.arcsinh(reach / core) / CELL))
    places = middle + core * np.sinh(np.arange(-2 * half, 2 * half + 1) * (CELL / 2))
    edges, nodes = places[::2], places[1::2]
    points, heights, where = _finely(curves, places)
    top = heights.max(axis=1)
    mass = _cumulative(points, np.exp(heights - top[:, None]))
    # Differences of a running sum lose a far tail to rounding; the floor then stands in for it.
    mean = np.diff(np.take_along_axis(mass, where[:, ::2], axis=1)) / np.diff(edges)
    greatest = mean.max(axis=1)
    rows = zip(curves.heights, curves.centre, curves.step, curves.anchor[:, None].copy(), strict=True)
    log_height = np.log(greatest) + top - np.concatenate([curve_at(*row) for row in rows])
    return Cells(middle, core, spread, edges, nodes, np.maximum(mean / greatest[:, None], 1e-30), log_height)


def stack_cells(cells: Sequence[Cells]) -> Stacked:
    """Several hyperparameters' cells as arrays."""
    shape = len(cells), max(len(own.nodes) for own in cells)
    middle, core, spread = np.array([(own.middle, own.core, own.spread) for own in cells]).T
    nodes, widths = np.zeros((2, *shape))
    likelihood = np.zeros((shape[0], len(cells[0].likelihood), shape[1]))
    for j, own in enumerate(cells):
        used = slice(len(own.nodes))
        nodes[j, used], widths[j, used], likelihood[j, :, used] = (
            own.nodes,
            np.diff(own.edges),
            own.likelihood,
        )
    return Stacked(middle, core, spread, nodes, widths, likelihood)


def daily_posterior(
    curves: Curves, cells: Cells, location: np.ndarray, scale: np.ndarray, tails: np.ndarray
) -> DailyPosterior:
    """Each day's posterior, averaged over draws (k) of the population."""
    weights = cells.weights(location, scale, tails)
    prior = (1 / (cells.likelihood @ weights.T)) @ weights / np.diff(cells.edges)
    points, heights, _ = _finely(curves, np.sort(np.append(cells.edges, cells.nodes)))
    log_prior = np.array(
        [np.interp(x, cells.nodes, y) for x, y in zip(points, np.log(prior + 1e-300), strict=True)]
    )
    heights += log_prior
    mass = _cumulative(points, np.exp(heights - heights.max(axis=1, keepdims=True)))
    return DailyPosterior(points, mass / mass[:, -1:])


def peaks(curves: Curves) -> np.ndarray:
    """Where each day's curve is highest; NaN if that is not among its nodes."""
    x = np.linspace(-3, 3, 241)
    best = np.array([np.argmax(curve_at(heights, 0.0, 1.0, x)) for heights in curves.heights])
    return np.where((best > 0) & (best < len(x) - 1), curves.centre + curves.step * x[best], np.nan)


def _finely(curves: Curves, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points that resolve each curve and hold `shared`, the curve there, and where `shared` is."""
    local = np.clip(curves.centre[:, None] + curves.step[:, None] * _LOCAL, shared[0], shared[-1])
    points = np.hstack([np.broadcast_to(shared, (len(local), len(shared))), local])
    order = np.argsort(points, axis=1, kind="stable")
    points = np.take_along_axis(points, order, axis=1)
    rows = zip(curves.heights, curves.centre, curves.step, points, strict=True)
    heights = np.array([curve_at(*row) for row in rows])
    where = np.nonzero(order < len(shared))[1].reshape(len(local), -1)
    return points, heights, where


def _cumulative(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.pad(np.cumsum(np.diff(x) * (y[:, 1:] + y[:, :-1]) / 2, axis=1), ((0, 0), (1, 0)))
