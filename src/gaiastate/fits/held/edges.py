"""Fit the edges of the CCD rows, from the flags near them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit, ndtr

from gaiastate.models.flags import N_SITES, Flags

type Floats = NDArray[np.float64]

_SIDES = 2 * N_SITES
# Normal priors: each edge's excess over the common edge, that edge, log blur, logit floor, and the retreats.
_MEANS = np.concatenate([np.zeros(_SIDES), [171.5, 0.0, -6.0, 0.0, 0.0]])
_SDS = np.concatenate([np.ones(_SIDES), [3.0, 1.0, 2.0, 10.0, 10.0]])


def fit_edges(
    flags: Flags, expected: Floats, drift: NDArray[np.float32]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The most probable `edge`, `blur`, `floor` and `retreat` of a Profile, and sds of `edge` and `floor`.

    Args:
        expected: The probability of each detection, were there no edge.
    """
    side, distance = 2 * flags.site + (flags.offset > 0), np.abs(flags.offset).astype(float)
    leaving = np.where(flags.offset > 0, drift, -drift)
    speeds = np.maximum([leaving, -leaving], 0).astype(float)

    def slopes(values: Floats) -> tuple[Floats, Floats, Floats]:
        """Each probability, and its derivatives by its own edge and by the five shared parameters."""
        common, log_blur, logit_floor, *retreat = values[_SIDES:]
        floor, width = expit(logit_floor), np.hypot(np.exp(log_blur), flags.offset_error, dtype=float)
        z = (values[side] + common - retreat @ speeds - distance) / width
        step = ndtr(z)
        by_edge = expected * (1 - floor) * np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * width)
        by_blur, by_floor = (
            -by_edge * z / width * np.exp(2 * log_blur),
            expected * (1 - step) * floor * (1 - floor),
        )
        return (
            expected * (floor + (1 - floor) * step),
            by_edge,
            np.vstack([by_edge, by_blur, by_floor, -by_edge * speeds]),
        )

    def information(values: Floats) -> Floats:
        p, by_edge, shared = slopes(values)
        weight = 1 / (p * (1 - p))
        cross = np.array([np.bincount(side, weight * by_edge * row, _SIDES) for row in shared])
        return np.block([[np.diag(cross[0]), cross.T], [cross, (weight * shared) @ shared.T]]) + np.diag(
            _SDS**-2.0
        )

    def cost(standard: Floats) -> tuple[float, Floats]:
        values = _MEANS + root @ standard
        p, by_edge, shared = slopes(values)
        by_p, excess = np.where(flags.detected, 1 / p, -1 / (1 - p)), (values - _MEANS) / _SDS
        gradient = np.concatenate([np.bincount(side, by_p * by_edge, _SIDES), shared @ by_p])
        return excess @ excess / 2 - np.log(np.where(flags.detected, p, 1 - p)).sum(), (
            excess / _SDS - gradient
        ) @ root

    root = np.linalg.cholesky(np.linalg.inv(information(_MEANS)))
    fitted = _MEANS + root @ minimize(cost, np.zeros(len(_MEANS)), jac=True, method="L-BFGS-B", tol=1e-8).x
    covariance, floor = np.linalg.inv(information(fitted)), float(expit(fitted[-3]))
    edges = np.hstack([np.eye(_SIDES), np.ones((_SIDES, 1)), np.zeros((_SIDES, 4))])
    values = {"edge": (edges @ fitted).reshape(N_SITES, 2), "blur": float(np.exp(fitted[-4])), "floor": floor}
    sds = {"edge": np.sqrt(np.diag(edges @ covariance @ edges.T)).reshape(N_SITES, 2)}
    return values | {"retreat": fitted[-2:]}, sds | {
        "floor": floor * (1 - floor) * np.sqrt(covariance[-3, -3])
    }
