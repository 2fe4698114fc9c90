"""A surrogate for the filter's log-likelihood of each bin's parameters θ, which costs almost nothing.

    s(θ) = slope · (θ - centre) - uᵀ curvature u / 2 + Σ heights[k] exp(-|u - knots[k]|² / 2w²)

Here u = whiten (θ - centre), and w is the width of the radial basis functions. It is fitted by least squares
to the filter's values and gradients at some design points. It only proposes, so its error costs time and not
accuracy. Tails that are too light cost the most, because a chain that reaches them sticks.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

type Floats = NDArray[np.float64]

KNOTS = 48
_RIDGE = 1e-3
_FARTHEST_PEAK = 20.0  # the quadratic peaks within this many standard deviations of the design
# ε can pile up at its limit and yet have a long tail, and the paper's level is fixed.
_LEAST_WIDTHS = np.array([1e-3, 0.08, 1e-3])
_WIDTH = 1.5  # w, in standard deviations of the design


class Surrogate(NamedTuple):
    """The arrays of s(θ)."""

    centre: Floats  # (process, 3)
    whiten: Floats  # (process, 3, 3)
    slope: Floats  # (process, 3), by the parameters themselves
    curvature: Floats  # (process, 3, 3), by the whitened ones
    knots: Floats  # (process, knot, 3)
    heights: Floats  # (process, knot)

    def __call__(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood of each process, up to a constant, and its gradient."""
        return _evaluate(parameters, *self)


@njit(cache=True, nogil=True)
def _evaluate(
    parameters: Floats,
    centre: Floats,
    whiten: Floats,
    slope: Floats,
    curvature: Floats,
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
            by_u[i] = -(curvature[p, i, 0] * u[0] + curvature[p, i, 1] * u[1] + curvature[p, i, 2] * u[2])
            value[p] += 0.5 * by_u[i] * u[i]
        for k in range(heights.shape[1]):
            a, b, c = knots[p, k, 0] - u[0], knots[p, k, 1] - u[1], knots[p, k, 2] - u[2]
            term = heights[p, k] * math.exp((a * a + b * b + c * c) * (-0.5 / _WIDTH**2))
            value[p] += term
            by_u[0] += term * a / _WIDTH**2
            by_u[1] += term * b / _WIDTH**2
            by_u[2] += term * c / _WIDTH**2
        for j in range(3):
            change = by_u[0] * whiten[p, 0, j] + by_u[1] * whiten[p, 1, j] + by_u[2] * whiten[p, 2, j]
            gradient[p, j] = slope[p, j] + change
    return value, gradient


def quadratic_surrogate(centre: Floats, gradient: Floats, precision: Floats) -> Surrogate:
    """The surrogate with this gradient and a Hessian of -`precision`, steepened to peak near `centre`."""
    n = len(centre)
    sizes, vectors = np.linalg.eigh((precision + precision.mT) / 2)
    sizes = np.maximum(np.abs(sizes), 1 + 2 * np.abs(gradient[:, None] @ vectors)[:, 0])
    curvature = (vectors * sizes[:, None]) @ vectors.mT
    return Surrogate(
        centre, np.tile(np.eye(3), (n, 1, 1)), gradient, curvature, np.zeros((n, 1, 3)), np.zeros((n, 1))
    )


def fit_surrogate(design: Floats, values: Floats, gradients: Floats) -> Surrogate:
    """Fit to the filter's `values` (point, process) and `gradients` at the `design` (point, process, 3)."""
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
    curvature = (vectors * np.maximum(sizes, np.abs(first[9:12] @ vectors) / _FARTHEST_PEAK)) @ vectors.T
    knots = u[np.linspace(0, len(u) - 1, KNOTS).astype(int)]
    offsets = u[:, None] - knots
    radial = np.exp(-0.5 * (offsets**2).sum(axis=2) / _WIDTH**2)[:, None]
    radial = np.concatenate([radial, -radial * offsets.mT / _WIDTH**2], axis=1).reshape(len(target), -1)
    # The slope is settled before the heights, or it could grow and be hidden by them inside the design.
    plane, rest = np.hstack([linear, constant]), target - square @ curvature.ravel()
    slope = np.linalg.lstsq(plane, rest)[0]
    basis, ridge = np.hstack([constant, radial]), np.diag([0.0] + [_RIDGE] * KNOTS)
    heights = np.linalg.solve(basis.T @ basis + ridge, basis.T @ (rest - plane @ slope))[1:]
    return Surrogate(centre, whiten, slope[:3] @ whiten, curvature, knots, heights)
