"""Gaia's attitude as a function of time, whether commanded, inferred or read from a file.

Take the steady spin out of the attitude and what is left moves by only 4° a day. A Pointing stores that
*despun* quaternion as quadratic pieces, so three hours of the commanded law need one piece.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gaiastate.errors import InputError
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft import scanning_law
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.focal_plane import ARCSEC, field_azimuth
from gaiastate.spacecraft.scanning_law import SPIN_RATE

SPIN_EPOCH = 3000.0  # the despun frame is the body frame at this time
_JUMP_RATE = np.radians(20.0)  # per day; five times the rate of precession
_JUMP_FLOOR = 60 * ARCSEC
_LONGEST_STEP = 1 / 24


class Pointing:
    """An attitude history. Make one with `commanded`, `Pointing.from_samples` or `turned`.

    Attributes:
        name: Where the attitude came from.
        starts, ends: The span (n) of each piece, in order. Pieces need not touch.
        coefficients: (n, 3, 4), of the powers of the time since a piece's start.
    """

    def __init__(self, name: str, starts: np.ndarray, ends: np.ndarray, coefficients: np.ndarray) -> None:
        self.name = name
        self.starts, self.ends = np.ascontiguousarray(starts), np.ascontiguousarray(ends)
        self.coefficients = np.ascontiguousarray(coefficients)

    def __repr__(self) -> str:
        return f"Pointing({self.name!r}, t = {self.start:.3f} to {self.end:.3f})"

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (commanded, ()) if self is commanded() else super().__reduce_ex__(protocol)

    @property
    def start(self) -> float:
        """The first time covered."""
        return float(self.starts[0])

    @property
    def end(self) -> float:
        """The last time covered."""
        return float(self.ends[-1])

    @classmethod
    def from_samples(cls, t: ArrayLike, quaternions: np.ndarray, name: str = "samples") -> "Pointing":
        """Interpolate attitudes (n, 4) at increasing times. Jumps and steps over an hour become holes."""
        t = np.asarray(t, dtype=float)
        step = np.diff(t)
        if len(t) < 2 or not np.all(step > 0) or not np.all(np.isfinite(quaternions)):
            raise InputError(f"{name}: a pointing needs two or more finite attitudes at increasing times")
        slow = quat.without_sign_flips(despin(t, quat.normalise(quaternions)))
        change = np.diff(slow, axis=0)
        smooth = is_smooth(step, change)
        if not smooth.any():
            raise InputError(f"{name}: does not spin as Gaia does, or its rows are over an hour apart")
        pieces = np.stack([slow[:-1], change / step[:, None], np.zeros_like(change)], axis=1)
        return cls(name, t[:-1][smooth], t[1:][smooth], pieces[smooth])

    def turned(self, t: ArrayLike, angles: np.ndarray, name: str = "turned") -> "Pointing":
        """This attitude, turned about its own x, y and z axes by `angles` (n, 3; arcsec) at increasing times.

        The angles are interpolated linearly, and are zero outside the times. Each step becomes a quadratic
        piece, which follows a turn about x or y to 1 part in 10,000 over 10 minutes; longer steps are split.
        """
        t = np.asarray(t, dtype=float)
        if len(t) < 2 or not np.all(np.diff(t) > 0) or np.shape(angles) != (len(t), 3):
            raise InputError(f"{name}: needs three angles at each of two or more increasing times")
        splits = np.append(0, np.cumsum(np.ceil(np.diff(t) * 144 - 1e-6).clip(1)))
        knots = np.interp(np.arange(splits[-1] + 1), splits, t)

        def turns(at: np.ndarray) -> np.ndarray:
            return despin_vectors(at, np.column_stack([np.interp(at, t, column) for column in angles.T]))

        return self.turned_by(turns, knots, name)

    def turned_by(
        self, turns: Callable[[np.ndarray], np.ndarray], knots: np.ndarray, name: str
    ) -> "Pointing":
        """This attitude, turned by `turns(t)` (n, 3; arcsec, despun frame) between the first and last knots.

        Each step between knots becomes a quadratic piece, exact at its ends and its middle.
        """
        edges = np.unique(np.concatenate([self.starts, self.ends, knots]))
        middles = (edges[1:] + edges[:-1]) / 2
        keep = self.covers(middles) & (np.diff(edges) > 1e-11)
        starts, middles, ends = edges[:-1][keep], middles[keep], edges[1:][keep]
        piece, inside = self.piece_at(middles), (middles > knots[0]) & (middles < knots[-1])

        def sample(times: np.ndarray) -> np.ndarray:
            slow_turn = quat.from_rotation_vector(turns(times) * (inside * ARCSEC)[:, None])
            return quat.multiply(self.despun(times, piece), slow_turn)

        return Pointing(name, starts, ends, _quadratics(ends - starts, *map(sample, (starts, middles, ends))))

    def piece_at(self, t: np.ndarray) -> np.ndarray:
        """The index of the last piece that starts by `t`, or of the first."""
        return np.maximum(np.searchsorted(self.starts, t, side="right") - 1, 0)

    def covers(self, t: ArrayLike) -> np.ndarray:
        """Whether the attitude is known at each time."""
        t = np.asarray(t, dtype=float)
        return (t >= self.start) & (t <= self.ends[self.piece_at(t)] + 1e-10)

    def despun(self, t: np.ndarray, piece: np.ndarray) -> np.ndarray:
        """The despun quaternions that the given pieces have at `t`."""
        s, c = (t - self.starts[piece])[..., None], self.coefficients.take(piece, axis=0)
        return quat.normalise(c[..., 0, :] + s * (c[..., 1, :] + s * c[..., 2, :]))

    def quaternions(self, t: ArrayLike) -> np.ndarray:
        """Attitudes (..., 4) that take body coordinates to ICRS; NaN at times that are not covered."""
        t = np.asarray(t, dtype=float)
        piece = self.piece_at(t)
        t = np.where((t >= self.start) & (t <= self.ends[piece] + 1e-10), t, np.nan)
        return quat.multiply(self.despun(t, piece), _spin(t))

    def body_rate(self, t: ArrayLike) -> np.ndarray:
        """The angular velocity (..., 3) in the body frame, in arcseconds per second."""
        t = np.asarray(t, dtype=float)
        piece, step = self.piece_at(t), 1e-4
        turn = quat.multiply(quat.inverse(self.despun(t - step, piece)), self.despun(t + step, piece))
        slow = quat.rotate(quat.inverse(_spin(t)), quat.to_rotation_vector(turn)) / (2 * step)
        return (slow + np.array([0.0, 0.0, SPIN_RATE])) / (ARCSEC * DAY)

    def axes(self, t: ArrayLike) -> np.ndarray:
        """Matrices (..., 3, 3) whose rows are the body's x, y and z axes in ICRS."""
        return quat.to_axes(self.quaternions(t))

    def field_angles(
        self, t: ArrayLike, apparent: np.ndarray, fov: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """η from AF1 (positive before a star reaches it) and ζ of apparent directions, in arcseconds."""
        x, y, z = np.moveaxis(np.einsum("...ij,...j->...i", self.axes(t), apparent), -1, 0)
        eta = (np.arctan2(y, x) - field_azimuth(fov) + np.pi) % (2 * np.pi) - np.pi
        return eta / ARCSEC, np.arctan2(z, np.hypot(x, y)) / ARCSEC

    def direction(self, t: ArrayLike, fov: ArrayLike, zeta: ArrayLike, eta: ArrayLike = 0.0) -> np.ndarray:
        """The apparent direction (..., 3) seen at the given field angles; the inverse of `field_angles`."""
        azimuth, height = np.broadcast_arrays(
            field_azimuth(fov) + np.asarray(eta) * ARCSEC, np.asarray(zeta, dtype=float) * ARCSEC
        )
        body = [np.cos(height) * np.cos(azimuth), np.cos(height) * np.sin(azimuth), np.sin(height)]
        return np.einsum("...ij,...i->...j", self.axes(t), np.stack(body, axis=-1))


@cache
def commanded() -> Pointing:
    """The commanded scanning law for the whole mission."""
    parts = []
    for segment in scanning_law.SEGMENTS:
        count = max(32, int(np.ceil(8 * (segment.end - segment.start))))
        t = np.linspace(segment.start, segment.end, 2 * count + 1)
        slow = despin(t, scanning_law.attitude(segment, t))
        starts, ends = t[:-2:2], t[2::2]
        parts.append((starts, ends, _quadratics(ends - starts, slow[:-2:2], slow[1::2], slow[2::2])))
    return Pointing("commanded", *(np.concatenate(column) for column in zip(*parts, strict=True)))


def despin(t: np.ndarray, quaternions: np.ndarray) -> np.ndarray:
    """Take the steady spin out of attitudes."""
    return quat.multiply(quaternions, quat.inverse(_spin(t)))


def despin_vectors(t: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Vectors (n, 3) of the body frame, in the despun frame."""
    (x, y, z), phase = vectors.T, SPIN_RATE * (t - SPIN_EPOCH)
    cos, sin = np.cos(phase), np.sin(phase)
    return np.column_stack([cos * x - sin * y, sin * x + cos * y, z])


def is_smooth(step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Whether a change (n, 4) of the despun quaternion in `step` days can be interpolated."""
    angle = 2 * np.linalg.norm(change, axis=1)
    return (angle < _JUMP_FLOOR + _JUMP_RATE * step) & (step < 1.001 * _LONGEST_STEP)


def _spin(t: np.ndarray) -> np.ndarray:
    return quat.about_axis(2, SPIN_RATE * (t - SPIN_EPOCH))


def _quadratics(length: np.ndarray, first: np.ndarray, middle: np.ndarray, last: np.ndarray) -> np.ndarray:
    h, half, whole = length[:, None], middle - first, last - first
    return np.stack([first, (4 * half - whole) / h, (2 * whole - 4 * half) / h**2], axis=1)
