"""The search for transits: the moments at which a star crosses the CCD strip AF1 in either field.

For each star, two passes over bounds on the spin axis keep the days, then the three-hour windows, in which it
comes near the scanned great circle. There its azimuth in the despun frame hardly moves, and so gives the
time of each crossing directly; two refinements with the apparent direction make that exact.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from gaiastate.parallel import map_threads
from gaiastate.spacecraft import scan_windows as win
from gaiastate.spacecraft.directions import Stars, Vector, aberrate, dot, geometric_direction
from gaiastate.spacecraft.focal_plane import (
    ARCSEC,
    FIELD_ANGLE,
    FIELD_HALF_WIDTH,
    MEASURED,
    ROW_PITCH,
    Geometry,
)
from gaiastate.spacecraft.orbit import SPEED_OF_LIGHT
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.spacecraft.scanning_law import SPIN_RATE

_STARS_PER_TASK = 1024
_TYPES = (np.int64, float, float, np.int8, np.int8, *[float] * 5)  # of the fields of Transits
_ABERRATION_BOUND = 25 * ARCSEC  # with room for single precision in the bounds
_kernel = njit(cache=True, nogil=True, error_model="numpy", forceinline=True, fastmath={"contract"})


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

    def search(first: int) -> list[np.ndarray]:
        packed = stars[first : first + _STARS_PER_TASK].packed()
        room, count = -1, len(packed) * typical
        while count > room:
            room = count
            whole, real = np.empty((3, room), np.int32), np.empty((7, room))
            count = _search(packed, *windows, *pieces, limits, whole, real)
        whole, real = whole[:, :count], real[:, :count]
        return [whole[0] + np.int64(first), real[0], real[1], whole[1], whole[2], *real[2:]]

    # Each part is copied in as it comes, so its memory is used again. Pages that stay untouched cost nothing.
    firsts, filled = range(0, len(stars), _STARS_PER_TASK), 0
    columns = [np.empty(len(stars) * typical, kind) for kind in _TYPES]
    for part in map_threads(search, firsts) if threads and len(firsts) > 1 else map(search, firsts):
        stop = filled + len(part[0])
        for k, values in enumerate(part):
            if stop > len(columns[k]):
                columns[k] = np.pad(columns[k][:filled], (0, 2 * stop - filled))
            columns[k][filled:stop] = values
        filled = stop
    return Transits(*(column[:filled] for column in columns))


@_kernel
def _search(
    stars: np.ndarray,
    table: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    starts: np.ndarray,
    coefficients: np.ndarray,
    limits: tuple[float, ...],
    whole: np.ndarray,
    real: np.ndarray,
) -> int:
    """Fill the columns of `whole` and `real` with crossings while there is room, and return their number."""
    start, end, half_width, centre_0, centre_1 = limits
    if len(table) == 0:
        return 0
    clearance, blocks = np.empty(len(fine), np.float32), np.empty(len(fine) + 1, np.int64)
    near, rough = np.empty(len(table) + win.BLOCK, np.int64), np.empty((2 * len(table) + 1, 5))
    early, late = table[0, win.START], table[-1, win.END]
    n = 0
    for i in range(len(stars)):
        rate = _triple(stars, i, 3)
        mean = geometric_direction(stars, i, (early + late) / 2, (0.0, 0.0, 0.0))
        blur = _ABERRATION_BOUND + 1.1 * abs(stars[i, 6]) + np.sqrt(dot(rate, rate)) * (late - early) / 2
        reach = (half_width + max(abs(centre_0), abs(centre_1))) * ARCSEC + blur
        count = _near_windows(fine, coarse, mean, reach, clearance, blocks, near)
        count = _rough_crossings(table, fine, mean, blur, limits, near, count, rough)
        for k in range(count):
            w, fov = int(rough[k, 0]), int(rough[k, 1])
            t = rough[k, 2]
            gaia, velocity = _orbit(table, w, t)
            u = geometric_direction(stars, i, t, gaia)
            seen = aberrate(u, _plus((0.0, 0.0, 0.0), 1 / SPEED_OF_LIGHT, velocity))
            t, z = _refine(table, w, starts, coefficients, seen, t, rough[k, 3], rough[k, 4])
            zeta = _arcsin(dot(seen, z)) * (1 / ARCSEC)
            across = zeta - (centre_1 if fov else centre_0)
            if (
                max(start, table[w, win.START]) <= t < min(end, table[w, win.END])
                and abs(across) <= half_width
            ):
                if n < whole.shape[1]:
                    rows_up = min(3.0, max(-3.0, np.rint(across * (1 / ROW_PITCH))))
                    whole[0, n], whole[1, n], whole[2, n] = i, fov, 4 - int(rows_up)
                    real[0, n], real[1, n] = t, t + dot(gaia, u) * (1 / SPEED_OF_LIGHT)
                    real[2, n], real[3, n] = zeta, across - ROW_PITCH * rows_up
                    real[4, n], real[5, n], real[6, n] = _scan_geometry(seen, z, gaia)
                n += 1
    return n


@_kernel
def _near_windows(
    fine: np.ndarray,
    coarse: np.ndarray,
    u: Vector,
    reach: float,
    clearance: np.ndarray,
    blocks: np.ndarray,
    near: np.ndarray,
) -> int:
    """List in `near` the windows whose scanned circle may come within `reach` of u."""
    x, y, z = np.float32(u[0]), np.float32(u[1]), np.float32(u[2])
    for b in range(len(clearance)):
        height = coarse[0, b] * x + coarse[1, b] * y + coarse[2, b] * z
        clearance[b] = (
            abs(height) - abs(coarse[3, b] * x + coarse[4, b] * y + coarse[5, b] * z) - coarse[6, b]
        )
    kept, count = 0, 0
    for b in range(len(clearance)):
        blocks[kept] = b
        kept += clearance[b] < reach
    for k in range(kept):
        b = blocks[k]
        for j in range(win.BLOCK):
            height = fine[b, 0, j] * x + fine[b, 1, j] * y + fine[b, 2, j] * z
            travel = fine[b, 3, j] * x + fine[b, 4, j] * y + fine[b, 5, j] * z
            near[count] = b * win.BLOCK + j
            count += abs(height) - abs(travel) - fine[b, 6, j] < reach
    return count


@_kernel
def _rough_crossings(
    table: np.ndarray,
    fine: np.ndarray,
    u: Vector,
    blur: float,
    limits: tuple[float, ...],
    near: np.ndarray,
    count: int,
    rough: np.ndarray,
) -> int:
    """List possible crossings in order: window, field, rough time, and u on the despun x and y axes."""
    n = 0
    for k in range(count):
        w = near[k]
        b, j = w // win.BLOCK, w % win.BLOCK
        middle, half = (
            (table[w, win.END] + table[w, win.START]) / 2,
            (table[w, win.END] - table[w, win.START]) / 2,
        )
        x, y = dot(u, _triple(table, w, win.X_AXIS)), dot(u, _triple(table, w, win.Y_AXIS))
        azimuth = np.arctan2(y, x) - table[w, win.SPIN_PHASE]
        height = fine[b, 0, j] * u[0] + fine[b, 1, j] * u[1] + fine[b, 2, j] * u[2]
        climb = (fine[b, 3, j] * u[0] + fine[b, 4, j] * u[1] + fine[b, 5, j] * u[2]) / half
        first = int(_wrap(azimuth - FIELD_ANGLE) > _wrap(azimuth + FIELD_ANGLE))
        for turn in range(2):
            fov = first ^ turn
            s = _wrap(azimuth - FIELD_ANGLE * (1 - 2 * fov)) * (1 / SPIN_RATE)
            miss = abs(height + climb * s - limits[3 + fov] * ARCSEC) - fine[b, 6, j] - blur
            rough[n, 0], rough[n, 1], rough[n, 2], rough[n, 3], rough[n, 4] = w, fov, middle + s, x, y
            n += (abs(s) < half + table[w, win.SLACK] + blur) & (miss < limits[2] * ARCSEC)
    return n


@_kernel
def _orbit(table: np.ndarray, w: int, t: float) -> tuple[Vector, Vector]:
    """Gaia's position and velocity at a time in window w."""
    s = t - (table[w, win.END] + table[w, win.START]) / 2
    acceleration = _triple(table, w, win.ACCELERATION)
    velocity = _plus(_triple(table, w, win.VELOCITY), s, acceleration)
    return _plus(_triple(table, w, win.POSITION), s, _plus(velocity, -s / 2, acceleration)), velocity


@_kernel
def _refine(
    table: np.ndarray,
    w: int,
    starts: np.ndarray,
    coefficients: np.ndarray,
    seen: Vector,
    guess: float,
    cos: float,
    sin: float,
) -> tuple[float, Vector]:
    """The exact time and spin axis. At the time `guess`, AF1 lies along (cos, sin) in the despun frame."""
    t = guess
    for _ in range(20):
        x, y, z = _despun_axes(
            starts, coefficients, int(table[w, win.FIRST_PIECE]), int(table[w, win.LAST_PIECE]), t
        )
        a, b = dot(seen, x), dot(seen, y)
        tangent = (b * cos - a * sin) / (a * cos + b * sin)
        ahead = tangent * (1 - tangent**2 * (1 / 3)) if abs(tangent) < 0.003 else np.arctan(tangent)
        previous, t = t, guess + ahead * (1 / SPIN_RATE)
        if abs(t - previous) < 1e-8:
            break
    return t, z


@_kernel
def _despun_axes(
    starts: np.ndarray, coefficients: np.ndarray, first: int, last: int, t: float
) -> tuple[Vector, Vector, Vector]:
    """The despun x, y and z axes at t, from whichever of the pieces `first` to `last` is nearest."""
    while first < last:
        probe = (first + last + 1) // 2
        first, last = (probe, last) if starts[probe] <= t else (first, probe - 1)
    s, c = t - starts[first], coefficients
    x = c[first, 0, 0] + s * (c[first, 1, 0] + s * c[first, 2, 0])
    y = c[first, 0, 1] + s * (c[first, 1, 1] + s * c[first, 2, 1])
    z = c[first, 0, 2] + s * (c[first, 1, 2] + s * c[first, 2, 2])
    w = c[first, 0, 3] + s * (c[first, 1, 3] + s * c[first, 2, 3])
    k = 2 / (x * x + y * y + z * z + w * w)
    return (
        (1 - k * (y * y + z * z), k * (x * y + z * w), k * (x * z - y * w)),
        (k * (x * y - z * w), 1 - k * (x * x + z * z), k * (y * z + x * w)),
        (k * (x * z + y * w), k * (y * z - x * w), 1 - k * (x * x + y * y)),
    )


@_kernel
def _scan_geometry(u: Vector, z: Vector, gaia: Vector) -> Vector:
    """The scan angle and both parallax factors. Scanning runs along z × u, and ζ grows along u × (z × u)."""
    along = (z[1] * u[2] - z[2] * u[1], z[2] * u[0] - z[0] * u[2], z[0] * u[1] - z[1] * u[0])
    across = _plus(z, -dot(z, u), u)
    scale = -1 / np.sqrt(dot(along, along))
    return np.degrees(np.arctan2(across[2], along[2])), scale * dot(gaia, along), scale * dot(gaia, across)


@_kernel
def _triple(table: np.ndarray, row: int, column: int) -> Vector:
    return table[row, column], table[row, column + 1], table[row, column + 2]


@_kernel
def _plus(a: Vector, scale: float, b: Vector) -> Vector:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@_kernel
def _wrap(angle: float) -> float:
    return angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))


@_kernel
def _arcsin(sine: float) -> float:
    return sine * (1 + sine**2 * (1 / 6 + 3 / 40 * sine**2)) if abs(sine) < 0.03 else np.arcsin(sine)
