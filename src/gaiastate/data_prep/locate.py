"""Positions of stars from their own transits.

Each transit fixes a star along scan through its time and, if it has a transit_id, across scan through its
pixel. Scans cross a star at many angles, so times alone are enough. The two offsets from a first guess are
fitted robustly: the best exact solution of a pair of measurements starts a reweighted least-squares fit.
"""

from typing import NamedTuple

import numpy as np
from astropy_healpix import healpix_to_xyz
from numba import njit

from gaiastate.data_prep import timing
from gaiastate.spacecraft import orbit, transit_id
from gaiastate.spacecraft.clocks import DAY, PHOTOMETRY_DELAY
from gaiastate.spacecraft.directions import (
    Stars,
    apparent_from_packed,
    local_triad,
    remove_aberration,
    sky_angles,
)
from gaiastate.spacecraft.focal_plane import ARCSEC, MEASURED, field_azimuth
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.spacecraft.scanning_law import SPIN_RATE

_SCATTER_COMMANDED = (0.3, 2.2)  # arcsec along and across scan, measured on real transits
_SCATTER_INFERRED = (0.2, 0.4)
_SCATTER_UNCALIBRATED = 10.0  # along scan, where the commanded law's offset was not measured
_SCATTER_GATED = 20.0  # along scan, from the light curve's time of a bright star
_GUESS_ERROR = 20.0  # arcsec; the pixel in a source_id is 52″ wide


class Sightings(NamedTuple):
    """Detections ordered by star. `star` counts from 0, and every star has at least one."""

    star: np.ndarray
    transit_id: np.ndarray
    t_bary: np.ndarray
    mag: np.ndarray

    def of(self, stars: np.ndarray) -> "Sightings":
        """Those of the stars marked, which are numbered afresh."""
        keep = stars[self.star]
        return Sightings((np.cumsum(stars) - 1)[self.star[keep]], *(column[keep] for column in self[1:]))

    def bounds(self) -> np.ndarray:
        """The first row of each star, and the number of rows."""
        return np.flatnonzero(np.diff(self.star, prepend=-1, append=-2))

    def sample(self, count: int) -> "Sightings":
        """`count` evenly spaced detections of each star, repeated where it has fewer."""
        bounds = self.bounds()
        rows = bounds[:-1, None] + (np.diff(bounds)[:, None] * (np.arange(count) + 0.5) / count).astype(int)
        return Sightings(*(column[rows.ravel()] for column in self))


class Residuals(NamedTuple):
    """How far each detection lies from where a position puts it. Axis 1 is along, then across, scan."""

    t_gaia: np.ndarray
    """(n) Time at AF1."""
    offset: np.ndarray
    """(n, 2) Arcseconds; NaN where not measured."""
    scatter: np.ndarray
    """(n, 2) The expected size of `offset`."""
    design: np.ndarray
    """(n, 2, 2) How much of `offset` a move of the star to the east and to the north explains."""


class Located(NamedTuple):
    """Positions in degrees, their covariance (n, 2, 2) in arcsec², and the median residual in arcsec."""

    ra: np.ndarray
    dec: np.ndarray
    covariance: np.ndarray
    misfit: np.ndarray


def residuals(stars: Stars, seen: Sightings, pointing: Pointing) -> Residuals:
    """Compare detections with the positions of their stars."""
    east, north, towards = (axis[seen.star] for axis in local_triad(stars.ra, stars.dec))
    known = seen.transit_id > 0
    fields = transit_id.decode(seen.transit_id)
    t, timed = fields.t_gaia, np.flatnonzero(~known)
    gaia = orbit.position(seen.t_bary[timed] - orbit.light_time(seen.t_bary[timed], towards[timed]))
    t[timed] = seen.t_bary[timed] - _dot(gaia, towards[timed]) / orbit.SPEED_OF_LIGHT - PHOTOMETRY_DELAY

    axes, u = pointing.axes(t), apparent_from_packed(stars.packed(), seen.star, t)
    x, y, z = np.einsum("nij,nj->in", axes, u)
    fov = np.where(known, fields.fov, y < 0)
    eta, zeta = (np.arctan2(y, x) - field_azimuth(fov)) / ARCSEC, np.arctan2(z, np.hypot(x, y)) / ARCSEC
    spin_east, spin_north = _dot(axes[:, 2], east), _dot(axes[:, 2], north)
    design = np.column_stack([spin_north, -spin_east, spin_east, spin_north]).reshape(-1, 2, 2)

    row, from_centre = MEASURED.locate(fov[timed], np.nan_to_num(zeta[timed]))
    late = timing.photometry_delay(t[timed], row, MEASURED.pixel(from_centre), seen.mag[timed])
    t[timed] -= late - PHOTOMETRY_DELAY
    eta[timed] += (late - PHOTOMETRY_DELAY) * SPIN_RATE / ARCSEC
    for axis, direction in enumerate((east, north)):  # moving the star also changes its light time
        design[timed, 0, axis] += _dot(gaia, direction[timed]) * SPIN_RATE / orbit.SPEED_OF_LIGHT

    on_law = pointing.name == commanded().name
    scatter = np.tile(_SCATTER_COMMANDED if on_law else _SCATTER_INFERRED, (len(t), 1))
    if on_law:
        eta -= timing.along_scan_offset(t, fov)
        scatter[~timing.offset_is_known(t), 0] = _SCATTER_UNCALIBRATED
    scatter[~known & (seen.mag < timing.GATED_MAG), 0] = _SCATTER_GATED
    across = np.where(known, MEASURED.zeta(fov, fields.ccd_row, fields.pixel) - zeta, np.nan)
    return Residuals(t, np.column_stack([-eta, across]), scatter, design)


def first_guess(source_id: np.ndarray, seen: Sightings) -> Stars:
    """Where a star's transit ids point or, if it has none, the centre of the sky pixel in its source_id."""
    guess = np.column_stack(healpix_to_xyz(np.minimum(source_id >> 35, 12 * 4**12 - 1), 4096, order="nested"))
    identified = Sightings(*(column[seen.transit_id > 0] for column in seen)).sample(5)
    t, fov, row, pixel = transit_id.decode(identified.transit_id)
    directions = remove_aberration(commanded().direction(t, fov, MEASURED.zeta(fov, row, pixel)), t)
    middle = np.median(directions.reshape(-1, 5, 3), axis=1)
    stars = identified.star[::5]
    guess[stars] = np.where(np.isfinite(middle), middle, guess[stars])
    return Stars(*sky_angles(guess))


def locate(guess: Stars, seen: Sightings, pointing: Pointing) -> Located:
    """Fit each star's position, starting within about an arcminute of it."""
    _, offset, scatter, design = residuals(guess, seen, pointing)
    shift, covariance, misfit = _fit(
        2 * seen.bounds(), offset.ravel(), scatter.ravel(), design.reshape(-1, 2)
    )
    east, north, towards = local_triad(guess.ra, guess.dec)
    return Located(
        *sky_angles(towards + (east * shift[:, :1] + north * shift[:, 1:]) * ARCSEC), covariance, misfit
    )


def as_seconds(angle: float) -> float:
    """The time in which Gaia turns through an angle in arcseconds."""
    return angle * ARCSEC / SPIN_RATE * DAY


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ni,ni->n", a, b)


@njit(cache=True, nogil=True, error_model="numpy")
def _loss(rows: np.ndarray, east: float, north: float, scale: float) -> float:
    """The Geman–McClure loss of an offset, with the first guess as a weak prior."""
    loss = (east * east + north * north) / (16 * _GUESS_ERROR**2)
    for i in range(len(rows)):
        square = (rows[i, 2] - rows[i, 0] * east - rows[i, 1] * north) ** 2
        loss += square / (square + 9 * scale * scale)
    return loss


@njit(cache=True, nogil=True, error_model="numpy")
def _start(rows: np.ndarray) -> tuple[float, float]:
    """The best of the offsets that fit two measurements exactly. Rows are design and offset over scatter."""
    n = len(rows)
    best, least = (0.0, 0.0), _loss(rows, 0.0, 0.0, 1.0)
    for trial in range(min(n * n, 96)):
        i = int(trial * 0.6180339887 % 1 * n) if n > 9 else trial // n
        j = int((0.5 + trial * 0.4142135624) % 1 * n) if n > 9 else trial % n
        determinant = rows[i, 0] * rows[j, 1] - rows[i, 1] * rows[j, 0]
        if determinant != 0:
            east = (rows[i, 2] * rows[j, 1] - rows[i, 1] * rows[j, 2]) / determinant
            north = (rows[i, 0] * rows[j, 2] - rows[i, 2] * rows[j, 0]) / determinant
            loss = _loss(rows, east, north, 1.0)
            if loss < least:
                best, least = (east, north), loss
    return best


@njit(cache=True, nogil=True, error_model="numpy")
def _middle(values: np.ndarray) -> float:
    """The upper median, by a selection that reorders `values`; NumPy's takes seconds to compile."""
    low, high, k = 0, len(values) - 1, len(values) // 2
    while low < high:
        pivot, i, j = values[k], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < k else low), (j if k < i else high)
    return values[k]


@njit(cache=True, nogil=True, error_model="numpy")
def _fit(
    bounds: np.ndarray, offset: np.ndarray, scatter: np.ndarray, design: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each star's shift to the east and north, its covariance, and the median residual."""
    stars = len(bounds) - 1
    shift, covariance, misfit = np.empty((stars, 2)), np.empty((stars, 2, 2)), np.empty(stars)
    table, sizes = np.empty((len(offset), 4)), np.empty(len(offset))
    for star in range(stars):
        n = 0
        for i in range(bounds[star], bounds[star + 1]):
            if np.isfinite(offset[i]):
                table[n, 0], table[n, 1] = design[i, 0] / scatter[i], design[i, 1] / scatter[i]
                table[n, 2], table[n, 3] = offset[i] / scatter[i], scatter[i]
                n += 1
        rows = table[:n]
        east, north = _start(rows)
        ee, en, nn, scale = 1.0, 0.0, 1.0, 1.0
        for step in range(8):
            if n and step % 3 == 0:
                for i in range(n):
                    sizes[i] = abs(rows[i, 2] - rows[i, 0] * east - rows[i, 1] * north)
                scale = max(1.0, 1.48 * _middle(sizes[:n]))
            ee, en, nn, to_east, to_north = _GUESS_ERROR**-2, 0.0, _GUESS_ERROR**-2, 0.0, 0.0
            for i in range(n):
                a, b, y = rows[i, 0], rows[i, 1], rows[i, 2]
                weight = (scale * (1 + ((y - a * east - b * north) / (3 * scale)) ** 2)) ** -2
                ee, en, nn = ee + weight * a * a, en + weight * a * b, nn + weight * b * b
                to_east, to_north = to_east + weight * a * y, to_north + weight * b * y
            east = (nn * to_east - en * to_north) / (ee * nn - en * en)
            north = (ee * to_north - en * to_east) / (ee * nn - en * en)
        shift[star, 0], shift[star, 1] = east, north
        covariance[star, 0, 0], covariance[star, 1, 1] = nn / (ee * nn - en * en), ee / (ee * nn - en * en)
        covariance[star, 0, 1] = covariance[star, 1, 0] = -en / (ee * nn - en * en)
        for i in range(n):
            sizes[i] = abs(rows[i, 2] - rows[i, 0] * east - rows[i, 1] * north) * rows[i, 3]
        misfit[star] = _middle(sizes[:n]) if n else np.nan
    return shift, covariance, misfit
