"""Unit quaternions as arrays of shape (..., 4), in SciPy's convention: scalar last, Hamilton's product.

An attitude q takes body coordinates to ICRS, so `multiply(q, turn)` turns it about its own axes.
"""

import numpy as np


def multiply(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The rotation q followed by p."""
    a, b, c, d = np.moveaxis(p, -1, 0)
    x, y, z, w = np.moveaxis(q, -1, 0)
    return np.stack(
        [
            d * x + a * w + b * z - c * y,
            d * y + b * w + c * x - a * z,
            d * z + c * w + a * y - b * x,
            d * w - a * x - b * y - c * z,
        ],
        axis=-1,
    )


def inverse(q: np.ndarray) -> np.ndarray:
    """The opposite rotation."""
    return q * np.array([-1.0, -1.0, -1.0, 1.0])


def normalise(vectors: np.ndarray) -> np.ndarray:
    """Vectors or quaternions scaled to unit length."""
    return vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]


def about_axis(axis: int, angle: np.ndarray | float) -> np.ndarray:
    """A turn by `angle` radians about x (0), y (1) or z (2)."""
    q = np.zeros((*np.shape(angle), 4))
    q[..., axis], q[..., 3] = np.sin(angle / 2), np.cos(angle / 2)
    return q


def from_rotation_vector(vector: np.ndarray) -> np.ndarray:
    """A turn about `vector` by its length in radians."""
    angle = np.sqrt(np.einsum("...i,...i", vector, vector))[..., None]
    return np.concatenate([vector * np.sinc(angle / (2 * np.pi)) / 2, np.cos(angle / 2)], axis=-1)


def to_rotation_vector(q: np.ndarray) -> np.ndarray:
    """The shortest rotation vector of q."""
    q = np.where(q[..., 3:] < 0, -q, q)
    half = np.arctan2(np.linalg.norm(q[..., :3], axis=-1, keepdims=True), q[..., 3:])
    return 2 * q[..., :3] / np.sinc(half / np.pi)


def rotate(q: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Apply the rotation to vectors of shape (..., 3)."""
    twice = 2 * np.cross(q[..., :3], vector)
    return vector + q[..., 3:] * twice + np.cross(q[..., :3], twice)


def to_axes(q: np.ndarray) -> np.ndarray:
    """Matrices (..., 3, 3) whose rows are the body's x, y and z axes. They take ICRS to body coordinates."""
    x, y, z, w = np.moveaxis(q, -1, 0)
    entries = [
        *(1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)),
        *(2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)),
        *(2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)),
    ]
    return np.stack(entries, axis=-1).reshape(*q.shape[:-1], 3, 3)


def from_axes(axes: np.ndarray) -> np.ndarray:
    """The inverse of `to_axes`, up to sign."""
    (a, b, c), (d, e, f), (g, h, i) = np.moveaxis(axes, (-2, -1), (0, 1))
    # Every row of 4 q qᵀ is a multiple of q; the one with the largest diagonal entry loses least precision.
    outer = np.array(
        [
            [1 + a - e - i, b + d, c + g, f - h],
            [b + d, 1 - a + e - i, f + h, g - c],
            [c + g, f + h, 1 - a - e + i, b - d],
            [f - h, g - c, b - d, 1 + a + e + i],
        ]
    )
    best = np.argmax(np.einsum("ii...->i...", outer), axis=0)
    return normalise(np.moveaxis(np.take_along_axis(outer, best[None, None], axis=0)[0], 0, -1))


def without_sign_flips(q: np.ndarray) -> np.ndarray:
    """The same sequence (n, 4) of rotations, with signs chosen so that neighbours can be interpolated."""
    flips = np.where(np.einsum("ni,ni->n", q[1:], q[:-1]) < 0, -1.0, 1.0)
    return q * np.concatenate([[1.0], np.cumprod(flips)])[:, None]
