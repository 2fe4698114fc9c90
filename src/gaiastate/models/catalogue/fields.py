"""Unit Gaussian random fields on the sphere, which carry what the stars of one region have in common.

    f(x) = Σ_j w_j(x) z_j        z_j ~ Normal(0, 1)        Σ_j w_j(x)² = 1

The nodes j lie 3° apart, on rings of declination. A place that is a fraction u of the way from one node to
the next gives them the weights cos(π u / 2) and sin(π u / 2), along each of its two rings and then between
the rings. So f has unit variance everywhere, is continuous, and needs four nodes for any place. The
correlation of two places is about 0.9 at 1°, 0.3 at 3°, and nil beyond 10°.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

SPACING = 3.0  # degrees

_RINGS = np.arange(-90, 90 + SPACING, SPACING)
_IN_RING = np.maximum(np.rint(360 / SPACING * np.cos(np.radians(_RINGS))), 1).astype(int)
_FIRST_IN_RING = np.cumsum(_IN_RING) - _IN_RING
N_FIELD_NODES = int(_IN_RING.sum())


class Basis(NamedTuple):
    """The nodes j of some places and their weights w_j, both (place, 4)."""

    nodes: np.ndarray
    weights: np.ndarray

    def field(self, z: np.ndarray) -> np.ndarray:
        """The values (place, ...) of the fields whose coefficients are z, (node, ...)."""
        return np.einsum("pj,pj...->p...", self.weights.astype(z.dtype), z[self.nodes])


def basis(ra: np.ndarray, dec: np.ndarray) -> Basis:
    """The basis at ICRS positions in degrees."""
    height = (np.nan_to_num(dec) + 90) / SPACING
    below = np.minimum(height.astype(int), len(_RINGS) - 2)
    rings = below[:, None] + np.arange(2)
    size = _IN_RING[rings]
    before, along = np.divmod(np.nan_to_num(ra)[:, None] / 360 * size, 1)
    nodes = _FIRST_IN_RING[rings, None] + (before.astype(int)[..., None] + np.arange(2)) % size[..., None]
    weights = _pair(height - below)[..., None] * _pair(along * (size > 1))  # a pole has a single node
    return Basis(nodes.reshape(-1, 4).astype(np.int32), weights.reshape(-1, 4))


def field_realisation(ra: np.ndarray, dec: np.ndarray, n_fields: int, seed: int) -> np.ndarray:
    """The values (place, field) of independent fields. A seed fixes them over the whole sky."""
    return basis(ra, dec).field(np.random.default_rng(seed).standard_normal((n_fields, N_FIELD_NODES)).T)


def field_draws(ra: np.ndarray, dec: np.ndarray, n_fields: int, n_draws: int) -> np.ndarray:
    """Fixed joint draws (place, draw, field). A field's draws do not depend on `n_fields`.

    At each place they have a mean of exactly 0 and a variance of 1, so that averages have little noise.
    """
    at = basis(ra, dec)
    draws = np.stack([at.field(_coefficients(field, n_draws)) for field in range(n_fields)], axis=-1)
    return draws / np.maximum(draws.std(axis=1, keepdims=True), 1e-9)


def _pair(fraction: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(np.pi / 2 * fraction), np.sin(np.pi / 2 * fraction)], axis=-1)


@cache
def _coefficients(field: int, n_draws: int) -> np.ndarray:
    """(node, draw): evenly spaced quantiles of a normal, in another order at each node."""
    quantiles = ndtri((np.arange(n_draws) + 0.5) / n_draws).astype(np.float32)
    return np.random.default_rng(field).permuted(np.tile(quantiles, (N_FIELD_NODES, 1)), axis=1)
