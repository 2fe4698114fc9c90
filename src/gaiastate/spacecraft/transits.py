"""Transits: the moments at which a star crosses the CCD strip AF1 in either field."""

from typing import NamedTuple

import numpy as np

from gaiastate.parallel import map_threads
from gaiastate.spacecraft import scan_windows as win
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import FIELD_HALF_WIDTH, MEASURED, Geometry
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.spacecraft.transit_search import search_stars

_STARS_PER_TASK, _MOST_AT_ONCE = 1024, 8192
_TYPES = (np.int64, float, float, np.int8, np.int8, *[float] * 5)  # of the fields of Transits


class Transits(NamedTuple):
    """Crossings of the focal plane, dead strips included, ordered by star and then by time.

    Attributes:
        star: Index into the stars that were searched.
        t_gaia, t_bary: Time at AF1, at Gaia and at the barycentre, in days.
        fov, ccd_row: The field (0 preceding, 1 following) and the nearest CCD row (1 to 7).
        zeta, offset: Across-scan angle, and its distance from that row's centre, in arcseconds.
        scan_angle: Position angle of the scan direction, −180 to 180 degrees from north through east.
        parallax_factor_al, parallax_factor_ac: Shift along and across scan per unit of parallax.
    """

    star: np.ndarray
    t_gaia: np.ndarray
    t_bary: np.ndarray
    fov: np.ndarray
    ccd_row: np.ndarray
    zeta: np.ndarray
    offset: np.ndarray
    scan_angle: np.ndarray
    parallax_factor_al: np.ndarray
    parallax_factor_ac: np.ndarray

    def select(self, keep: np.ndarray) -> "Transits":
        """Those that a boolean array marks, or those with some indices. The stars keep their numbers."""
        return Transits._make(column[keep] for column in self)


def find_transits(
    stars: Stars,
    start: float,
    end: float,
    pointing: Pointing | None = None,
    geometry: Geometry = MEASURED,
    margin: float = 0.0,
    threads: bool = True,
) -> Transits:
    """Every crossing with start ≤ t_gaia < end, at times that the pointing covers.

    Args:
        pointing: The commanded law if None.
        margin: Also list stars that pass up to this many arcseconds outside the field.
        threads: Use every core. The result is the same either way.
    """
    pointing = pointing or commanded()
    windows = win.scan_windows(pointing).between(start, end)
    pieces = (pointing.starts, pointing.coefficients)
    limits = (float(start), float(end), float(FIELD_HALF_WIDTH + margin), *map(float, geometry.centres))

    typical = len(windows.table) // 120 + 4  # a third more crossings than the average star has

    def search(first: int, size: int = _STARS_PER_TASK) -> list[np.ndarray]:
        packed = stars[first : first + size].packed()
        room, count = -1, len(packed) * typical
        while count > room:
            room = count
            whole, real = np.empty((3, room), np.int32), np.empty((7, room))
            count = search_stars(packed, *windows, *pieces, limits, whole, real)
        whole, real = whole[:, :count], real[:, :count]
        fov, row = whole[1:].astype(np.int8)
        return [whole[0] + np.int64(first), real[0], real[1], fov, row, *real[2:]]

    if len(stars) <= (_STARS_PER_TASK if threads else _MOST_AT_ONCE):
        return Transits(*search(0, len(stars)))
    # Each part is copied in as it comes, so its memory is used again. Pages that stay untouched cost nothing.
    firsts, filled = range(0, len(stars), _STARS_PER_TASK), 0
    columns = [np.empty(len(stars) * typical, kind) for kind in _TYPES]
    for part in map_threads(search, firsts) if threads else map(search, firsts):
        stop = filled + len(part[0])
        for k, values in enumerate(part):
            if stop > len(columns[k]):
                columns[k] = np.pad(columns[k][:filled], (0, 2 * stop - filled))
            columns[k][filled:stop] = values
        filled = stop
    return Transits(*(column[:filled] for column in columns))
