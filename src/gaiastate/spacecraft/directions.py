"""Where a star appears from Gaia: proper motion, parallax and relativistic aberration.

Stars move in straight lines with no radial velocity. Light bending is left out; Gaia looks at least 45° from
the Sun, where it is under 10 mas.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from gaiastate.errors import InputError
from gaiastate.spacecraft import orbit
from gaiastate.spacecraft.clocks import YEAR, year_to_t
from gaiastate.spacecraft.focal_plane import ARCSEC
from gaiastate.spacecraft.orbit import SPEED_OF_LIGHT

MAS = ARCSEC / 1000
type Vector = tuple[float, float, float]
type Star = tuple[Vector, Vector, float, float]  # the four parts of a row of `Stars.packed`

_kernel = njit(cache=True, nogil=True, error_model="numpy", forceinline=True)


class Stars:
    """Catalogue astrometry, in the archive's units: degrees, mas, mas per year and Julian years.

    The arguments are broadcast to one length. A missing (NaN) parallax or proper motion counts as zero.
    """

    def __init__(
        self,
        ra: ArrayLike,
        dec: ArrayLike,
        parallax: ArrayLike = 0.0,
        pmra: ArrayLike = 0.0,
        pmdec: ArrayLike = 0.0,
        ref_epoch: ArrayLike = 2016.0,
    ) -> None:
        given = (ra, dec, parallax, pmra, pmdec, ref_epoch)
        columns = np.broadcast_arrays(*(np.asarray(column, dtype=float).ravel() for column in given))
        self.ra, self.dec, self.ref_epoch = columns[0], columns[1], columns[5]
        self.parallax, self.pmra, self.pmdec = (np.where(np.isfinite(c), c, 0.0) for c in columns[2:5])
        if not np.all(np.isfinite(self.ra) & (np.abs(self.dec) <= 90) & np.isfinite(self.ref_epoch)):
            raise InputError("every star needs a finite ra and ref_epoch, and a dec from -90 to 90 degrees")

    def __len__(self) -> int:
        return len(self.ra)

    def __getitem__(self, index: Any) -> "Stars":
        columns = (self.ra, self.dec, self.parallax, self.pmra, self.pmdec, self.ref_epoch)
        return Stars(*(column[index] for column in columns))

    def places(self, epoch: float, east: Any = 0.0, north: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Barycentric ra and dec at an epoch, shifted by so many mas."""
        years, (to_east, to_north, towards) = epoch - self.ref_epoch, local_triad(self.ra, self.dec)
        shift = to_east.T * (self.pmra * years + east) + to_north.T * (self.pmdec * years + north)
        return sky_angles(towards + MAS * shift.T)

    def packed(self) -> np.ndarray:
        """Rows (n, 8) for kernels: unit vector, its rate per day, parallax in radians, reference time."""
        east, north, towards = local_triad(self.ra, self.dec)
        rate = (east * self.pmra[:, None] + north * self.pmdec[:, None]) * (MAS / YEAR)
        return np.column_stack([towards, rate, self.parallax * MAS, year_to_t(self.ref_epoch)])


def local_triad(ra: ArrayLike, dec: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors (..., 3) to the east of, to the north of and towards positions in degrees."""
    alpha, delta = np.broadcast_arrays(np.radians(ra), np.radians(dec))
    sin_a, cos_a, sin_d, cos_d = np.sin(alpha), np.cos(alpha), np.sin(delta), np.cos(delta)
    return (
        np.stack([-sin_a, cos_a, np.zeros_like(alpha)], axis=-1),
        np.stack([-sin_d * cos_a, -sin_d * sin_a, cos_d], axis=-1),
        np.stack([cos_d * cos_a, cos_d * sin_a, sin_d], axis=-1),
    )


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
    """Unit vectors (..., 3) towards positions in degrees."""
    return local_triad(ra, dec)[2]


def sky_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right ascension (0 to 360) and declination, in degrees, of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def apparent_directions(stars: Stars, t: ArrayLike) -> np.ndarray:
    """Unit vectors (n, 3) in which Gaia sees star i at time t[i]. One star, or one time, is broadcast."""
    index, times = np.broadcast_arrays(np.arange(len(stars)), np.asarray(t, dtype=float).ravel())
    return apparent_from_packed(stars.packed(), index, times)


def apparent_from_packed(packed: np.ndarray, star: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The same for the rows `star` of `Stars.packed`, which is quicker when stars repeat."""
    return _apparent(packed, np.array(star, np.int64), np.array(t), orbit.position(t), orbit.velocity(t))


def remove_aberration(apparent: np.ndarray, t: ArrayLike) -> np.ndarray:
    """The directions (..., 3) that an observer at Gaia, but at rest in the barycentric frame, would see."""
    beta = orbit.velocity(t) / -SPEED_OF_LIGHT
    parts = aberrate.py_func(tuple(np.moveaxis(apparent, -1, 0)), tuple(np.moveaxis(beta, -1, 0)))
    return np.stack(parts, axis=-1)


@_kernel
def dot(a: Vector, b: Vector) -> float:
    """The scalar product of two triples."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@_kernel
def star_at(packed: np.ndarray, i: int) -> Star:
    """Row i of `Stars.packed`."""
    p = packed
    return (p[i, 0], p[i, 1], p[i, 2]), (p[i, 3], p[i, 4], p[i, 5]), p[i, 6], p[i, 7]


@_kernel
def geometric_direction(star: Star, t: float, gaia: Vector) -> Vector:
    """The unit vector from the position `gaia` (au) to a star, at the time t at Gaia."""
    towards, rate, parallax, epoch = star
    elapsed = t + dot(towards, gaia) * (1 / SPEED_OF_LIGHT) - epoch
    x = towards[0] + elapsed * rate[0] - parallax * gaia[0]
    y = towards[1] + elapsed * rate[1] - parallax * gaia[1]
    z = towards[2] + elapsed * rate[2] - parallax * gaia[2]
    scale = 1 / np.sqrt(x * x + y * y + z * z)
    return x * scale, y * scale, z * scale


@_kernel
def aberrate(u: Vector, beta: Vector) -> Vector:
    """The Lorentz transformation of the unit vector u to an observer whose velocity is beta times c."""
    along = u[0] * beta[0] + u[1] * beta[1] + u[2] * beta[2]
    contraction = np.sqrt(1 - beta[0] ** 2 - beta[1] ** 2 - beta[2] ** 2)
    scale = 1 / (1 + along)
    keep, add = contraction * scale, (1 + along / (1 + contraction)) * scale
    return keep * u[0] + add * beta[0], keep * u[1] + add * beta[1], keep * u[2] + add * beta[2]


@_kernel
def _apparent(stars: np.ndarray, star: np.ndarray, t: np.ndarray, x: np.ndarray, v: np.ndarray) -> np.ndarray:
    out = np.empty((len(t), 3))
    for i in range(len(t)):
        u = geometric_direction(star_at(stars, star[i]), t[i], (x[i, 0], x[i, 1], x[i, 2]))
        beta = (v[i, 0] / SPEED_OF_LIGHT, v[i, 1] / SPEED_OF_LIGHT, v[i, 2] / SPEED_OF_LIGHT)
        out[i, 0], out[i, 1], out[i, 2] = aberrate(u, beta)
    return out
