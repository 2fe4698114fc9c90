"""A cheap stand-in for each process's log-likelihood, on which proposals are made.

It is a concave quadratic plus Gaussian bumps in whitened parameters, fitted to exact values and gradients.
Every proposal is then accepted or refused on the exact likelihood, so its error costs only time. Tails that
are too light cost the most, as a chain that reaches them sticks; a flat likelihood must stay flat.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

type Floats = NDArray[np.float64]

BUMPS = 48
_RIDGE = 1e-3
_FARTHEST_PEAK = 20.0  # a slope is bent over within this many standard deviations of the design
# ε can pile up at its limit and yet have a long tail, and the paper's level is fixed.
_LEAST_WIDTHS = np.array([1e-3, 0.08, 1e-3])
_WIDTH = 1.5  # of a bump, in standard deviations of the design


class Surrogate(NamedTuple):
    """The stand-in's arrays."""

    centre: Floats  # (process, 3)
    whiten: Floats  # (process, 3, 3)
    slope: Floats  # (process, 3), by the parameters themselves
    bend: Floats  # (process, 3, 3), by the whitened ones
    knots: Floats  # (process, bump, 3)
    heights: Floats  # (process, bump)

    def __call__(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood of each process, up to a constant, and its gradient."""
        return _evaluate(parameters, *self)


@njit(cache=True, nogil=True)
def _evaluate(
    parameters: Floats,
    centre: Floats,
    whiten: Floats,
    slope: Floats,
    bend: Floats,
    knots: Floats,
    heights: Floats,
) -> tuple[Floats, Floats]:
    value, gradient, u, by_u = np.zeros(len(centre)), np.empty((len(centre), 3)), np.empty(3), np.empty(3)
    for p in range(len(centre)):
        for i in range(3):
            value[p] += slope[p, i] * (parameters[p, i] - centre[p, i])
            u[i] = 0
            for j in range(3):
                u[i] += whiten[p, i, j] * (parameters[p, j] - centre[p, j])
        for i in range(3):
            by_u[i] = -(bend[p, i, 0] * u[0] + bend[p, i, 1] * u[1] + bend[p, i, 2] * u[2])
            value[p] += 0.5 * by_u[i] * u[i]
        for k in range(heights.shape[1]):
            a, b, c = knots[p, k, 0] - u[0], knots[p, k, 1] - u[1], knots[p, k, 2] - u[2]
            bump = heights[p, k] * math.exp((a * a + b * b + c * c) * (-0.5 / _WIDTH**2))
            value[p] += bump
            by_u[0] += bump * a / _WIDTH**2
            by_u[1] += bump * b / _WIDTH**2
            by_u[2] += bump * c / _WIDTH**2
        for j in range(3):
            pull = by_u[0] * whiten[p, 0, j] + by_u[1] * whiten[p, 1, j] + by_u[2] * whiten[p, 2, j]
            gradient[p, j] = slope[p, j] + pull
    return value, gradient


def quadratic_surrogate(centre: Floats, gradient: Floats, curvature: Floats) -> Surrogate:
    """The stand-in with this gradient and minus this Hessian, steepened to peak within 1/2 of `centre`."""
    n = len(centre)
    sizes, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
    sizes = np.maximum(np.abs(sizes), 1 + 2 * np.abs(gradient[:, None] @ vectors)[:, 0])
    bend = (vectors * sizes[:, None]) @ vectors.mT
    return Surrogate(
        centre, np.tile(np.eye(3), (n, 1, 1)), gradient, bend, np.zeros((n, 1, 3)), np.zeros((n, 1))
    )


def fit_surrogate(design: Floats, values: Floats, gradients: Floats) -> Surrogate:
    """Fit to exact `values` (point, process) and `gradients` at the `design` (point, process, 3)."""
    fits = [_fit_one(design[:, i], values[:, i], gradients[:, i]) for i in range(design.shape[1])]
    return Surrogate(*map(np.array, zip(*fits, strict=True)))


def _fit_one(design: Floats, values: Floats, gradients: Floats) -> Surrogate:
    centre = design.mean(axis=0)
    scale = np.linalg.cholesky(np.cov(design.T) + np.diag(_LEAST_WIDTHS**2))
    whiten = np.linalg.inv(scale)
    u = (design - centre) @ whiten.T
    # Each point gives four equations: its value and its three slopes.
    target = np.column_stack([values - values.mean(), gradients @ scale]).ravel()
    identity = np.broadcast_to(np.eye(3), (len(u), 3, 3))
    linear = np.concatenate([u[:, None], identity], axis=1).reshape(-1, 3)
    constant = np.tile([[1.0], [0], [0], [0]], (len(u), 1))
    products = (u[:, :, None] * u[:, None, :])[:, None]
    slopes = identity[..., None] * u[:, None, None, :]
    square = -0.5 * np.concatenate([products, slopes + slopes.mT], axis=1).reshape(-1, 9)

    first = np.linalg.lstsq(np.hstack([square, linear, constant]), target)[0]
    sizes, vectors = np.linalg.eigh(first[:9].reshape(3, 3))
    bend = (vectors * np.maximum(sizes, np.abs(first[9:12] @ vectors) / _FARTHEST_PEAK)) @ vectors.T
    knots = u[np.linspace(0, len(u) - 1, BUMPS).astype(int)]
    apart = u[:, None] - knots
    bumps = np.exp(-0.5 * (apart**2).sum(axis=2) / _WIDTH**2)[:, None]
    bumps = np.concatenate([bumps, -bumps * apart.mT / _WIDTH**2], axis=1).reshape(len(target), -1)
    # The slope is settled before the bumps, or it could grow and be hidden by them inside the design.
    plane, rest = np.hstack([linear, constant]), target - square @ bend.ravel()
    slope = np.linalg.lstsq(plane, rest)[0]
    basis, ridge = np.hstack([constant, bumps]), np.diag([0.0] + [_RIDGE] * BUMPS)
    heights = np.linalg.solve(basis.T @ basis + ridge, basis.T @ (rest - plane @ slope))[1:]
    return Surrogate(centre, whiten, slope[:3] @ whiten, bend, knots, heights)
