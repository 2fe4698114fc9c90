"""Detections of catalogued stars, as measurements of the attitude.

A `transit_id` gives a direction in the body frame, and the catalogue gives the same direction on the sky.
The catalogue's five parameters and their covariance are carried to the epoch of each detection, and
projected onto the directions along and across the scan.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any

import numpy as np

from gaiastate.parallel import map_threads
from gaiastate.spacecraft import orbit, transit_id
from gaiastate.spacecraft.clocks import YEAR
from gaiastate.spacecraft.directions import Stars, apparent_from_packed, local_triad
from gaiastate.spacecraft.focal_plane import ARCSEC, CENTRAL_PIXEL, MEASURED, field_azimuth
from gaiastate.spacecraft.pointing import commanded

ASTROMETRY = ("ra", "dec", "parallax", "pmra", "pmdec")
_UNSTATED_ERROR = 200.0  # mas; a guess for a position with no error, which screening then rescales
_BATCH = 1 << 15


@dataclass(frozen=True)
class Observations:
    """Detections in order of time. Angles are in arcseconds.

    Attributes:
        star: Index into the catalogue.
        direction: (n, 3) apparent direction in ICRS, from the catalogue.
        covariance: (n, 3) of that direction: the variance along scan, the covariance, the variance across.
        scan_angle: In radians.
        along, across: Where the commanded law puts the star, minus where it was seen. Apart from noise, this
            is how far the field really pointed from its commanded place.
    """

    t: np.ndarray
    star: np.ndarray
    fov: np.ndarray
    ccd_row: np.ndarray
    pixel: np.ndarray
    direction: np.ndarray
    covariance: np.ndarray
    scan_angle: np.ndarray
    along: np.ndarray
    across: np.ndarray

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: Any) -> "Observations":
        return Observations(*(getattr(self, field.name)[index] for field in fields(self)))

    def between(self, start: float, end: float) -> "Observations":
        """Those with start ≤ t < end, without copying."""
        return self[slice(*np.searchsorted(self.t, [start, end]))]

    def days(self) -> Iterator[tuple[int, "Observations"]]:
        """Each whole day that has any, with its observations."""
        for day in range(int(self.t[0]), int(self.t[-1]) + 1) if len(self) else ():
            if len(part := self.between(day, day + 1)):
                yield day, part

    def levers(self) -> tuple[np.ndarray, np.ndarray]:
        """The change of a pixel's ζ, in arcseconds, per mas of δ_c and per µas of δ_p."""
        return (4.0 - self.ccd_row) * 1e-3, (self.pixel - CENTRAL_PIXEL) * 1e-6


def catalogue_covariance(columns: Mapping[str, Any], count: int) -> np.ndarray:
    """Covariances (count, 5, 5) in mas and mas per year, from the archive's `_error` and `_corr` columns."""

    def column(name: str, default: float) -> np.ndarray:
        values = np.asarray(columns[name], dtype=float) if name in columns else np.full(count, np.nan)
        return np.where(np.isfinite(values), values, default)

    errors = np.column_stack(
        [column(f"{name}_error", _UNSTATED_ERROR if name in ("ra", "dec") else 0.0) for name in ASTROMETRY]
    )
    correlation = np.tile(np.eye(5), (count, 1, 1))
    for (i, first), (j, second) in combinations(enumerate(ASTROMETRY), 2):
        correlation[:, i, j] = correlation[:, j, i] = column(f"{first}_{second}_corr", 0.0).clip(-1, 1)
    return correlation * errors[:, :, None] * errors[:, None, :]


def observe(stars: Stars, covariance: np.ndarray, star: np.ndarray, ids: np.ndarray) -> Observations:
    """The observations of the `transit_id`s `ids`, made of the stars with indices `star`.

    Those at times that the commanded law does not cover get NaN for `along` and `across`.
    """
    order = np.argsort(ids)
    t, fov, row, pixel = transit_id.decode(ids[order])
    star, count = star[order].astype(np.int32), len(ids)
    del order
    singles = (np.empty(shape, np.float32) for shape in ((count, 3), count, count, count))
    out = Observations(t, star, fov, row, pixel, np.empty((count, 3)), *singles)
    packed, (east, north, _) = stars.packed(), local_triad(stars.ra, stars.dec)

    def fill(first: int) -> None:
        part = out[first : first + _BATCH]
        axes = commanded().axes(part.t)
        part.direction[:] = seen = apparent_from_packed(packed, part.star, part.t)
        x, y, z = np.einsum("nij,nj->in", axes, seen)
        part.along[:] = (np.arctan2(y, x) - field_azimuth(part.fov)) / ARCSEC
        part.across[:] = np.arcsin(z.clip(-1, 1)) / ARCSEC - MEASURED.zeta(part.fov, part.ccd_row, part.pixel)
        e, n = east[part.star], north[part.star]
        angle = np.arctan2(_dot(axes[:, 2], n), -_dot(axes[:, 2], e))
        gaia, years = orbit.position(part.t), (part.t - packed[part.star, 7]) / YEAR
        shift = (-_dot(gaia, e), -_dot(gaia, n))
        part.scan_angle[:] = angle
        part.covariance[:] = _at_epoch(covariance[part.star], angle, shift, years)

    for _ in map_threads(fill, range(0, count, _BATCH)):
        pass
    return out


def _at_epoch(
    covariance: np.ndarray, angle: np.ndarray, shift: tuple[np.ndarray, np.ndarray], years: np.ndarray
) -> np.ndarray:
    """M Σ Mᵀ, where the rows of M give the position along and across scan in terms of the five parameters."""
    sin, cos = np.sin(angle), np.cos(angle)
    along, across = (
        np.column_stack([e, n, e * shift[0] + n * shift[1], e * years, n * years])
        for e, n in ((sin, cos), (-cos, sin))
    )
    spread, other = (np.einsum("nij,nj->ni", covariance, row) for row in (along, across))
    return np.column_stack([_dot(spread, along), _dot(spread, across), _dot(other, across)]) * 1e-6


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ni,ni->n", a, b)
