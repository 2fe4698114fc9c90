"""The search for transits: the moments at which a star crosses the CCD strip AF1 in either field.

Time is cut into windows of at most half a revolution. One vectorised pass per star keeps the windows in which
it comes near the scanned great circle, about one in a hundred. In those, the star's azimuth in the despun
frame hardly moves, so it gives the time of each crossing directly, and two refinements make it exact.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numba import njit

from gaiastate.parallel import map_threads
from gaiastate.spacecraft import orbit
from gaiastate.spacecraft import quaternions as quat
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
from gaiastate.spacecraft.pointing import SPIN_EPOCH, Pointing, commanded
from gaiastate.spacecraft.scanning_law import SPIN_RATE

_WINDOWS_PER_DAY = 8
_STARS_PER_TASK = 1024
_ABERRATION_BOUND = 22 * ARCSEC
# Columns of the table of windows: times, the pointing's pieces, body axes at the middle, and the orbit there.
_START, _END, _SLACK, _FIRST, _LAST, _X, _Y, _POSITION, _VELOCITY, _ACCELERATION = (
    0,
    1,
    2,
    3,
    4,
    5,
    8,
    11,
    14,
    17,
)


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
    table, sweep = _windows(pointing)
    span = slice(np.searchsorted(table[:, _END], start), np.searchsorted(table[:, _START], end))
    table, sweep = table[span], np.ascontiguousarray(sweep[:, span])
    limits = (float(start), float(end), float(FIELD_HALF_WIDTH + margin), *map(float, geometry.centres))

    def search(first: int) -> Transits:
        packed = stars[first : first + _STARS_PER_TASK].packed()
        room = len(packed) * (len(table) // 120 + 4)
        while True:
            whole, real = np.empty((3, room), np.int32), np.empty((7, room))
            n = _search(packed, table, sweep, pointing.starts, pointing.coefficients, limits, whole, real)
            if n <= room:
                break
            room = n
        fov, row = whole[1:, :n].astype(np.int8)
        return Transits(
            whole[0, :n].astype(np.int64) + first, real[0, :n], real[1, :n], fov, row, *real[2:, :n]
        )

    firsts = range(0, max(len(stars), 1), _STARS_PER_TASK)
    parts = map_threads(search, firsts) if threads and len(firsts) > 1 else map(search, firsts)
    return Transits(*(np.concatenate(column) for column in zip(*parts, strict=True)))


_known_windows: WeakKeyDictionary[Pointing, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


def _windows(pointing: Pointing) -> tuple[np.ndarray, np.ndarray]:
    """The table of windows, and rows (7, n): the spin axis, its motion in half a window, and its wobble."""
    if pointing in _known_windows:
        return _known_windows[pointing]
    starts, ends = pointing.starts, pointing.ends
    pieces = np.arange(len(starts))
    begun, ended = pointing.coefficients[:, 0], pointing.despun(ends, pieces)
    broken = (starts[1:] - ends[:-1] > 1e-9) | (np.abs(begun[1:] - ended[:-1]).max(axis=1) > 1e-4)
    cell = np.floor(starts * _WINDOWS_PER_DAY)
    long = ends - starts > 0.5 / _WINDOWS_PER_DAY
    first = np.flatnonzero(np.append(True, broken | (cell[1:] != cell[:-1]) | long[1:] | long[:-1]))
    last = np.append(first[1:], len(starts)) - 1
    middle, half = (starts[first] + ends[last]) / 2, (ends[last] - starts[first]) / 2
    central = pointing.despun(middle, pointing.piece_at(middle))
    x, y, z = np.moveaxis(quat.to_axes(central), 1, 0)
    phase = (SPIN_RATE * (middle - SPIN_EPOCH))[:, None]
    x, y = x * np.cos(phase) + y * np.sin(phase), y * np.cos(phase) - x * np.sin(phase)

    window = np.repeat(np.arange(len(first)), last - first + 1)
    z_begun, z_ended = _spin_axis(begun), _spin_axis(ended)
    motion = (z_ended[last] - z_begun[first]) / 2
    straight = z[window] + motion[window] * ((starts - middle[window]) / half[window])[:, None]
    wobble = np.maximum.reduceat(np.linalg.norm(z_begun - straight, axis=1), first)
    turn = np.maximum.reduceat(np.linalg.norm(begun - central[window], axis=1), first)
    turn = 2 * np.maximum(turn, np.linalg.norm(ended[last] - central, axis=1))
    slack = (turn + np.radians(0.2)) / SPIN_RATE
    state = (orbit.position(middle), orbit.velocity(middle), orbit.acceleration(middle))
    table = np.column_stack([starts[first], ends[last], slack, first, last, x, y, *state])
    return _known_windows.setdefault(pointing, (table, np.vstack([z.T, motion.T, wobble]).astype(np.float32)))


def _spin_axis(q: np.ndarray) -> np.ndarray:
    x, y, z, w = q.T
    return np.column_stack([2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)])


@njit(cache=True, nogil=True, error_model="numpy")
def _triple(table: np.ndarray, row: int, column: int) -> Vector:
    return table[row, column], table[row, column + 1], table[row, column + 2]


@njit(cache=True, nogil=True, error_model="numpy")
def _plus(a: Vector, scale: float, b: Vector) -> Vector:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@njit(cache=True, nogil=True, error_model="numpy")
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


@njit(cache=True, nogil=True, error_model="numpy")
def _wrap(angle: float) -> float:
    return angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _mark_near(sweep: np.ndarray, u: Vector, reach: float, near: np.ndarray) -> None:
    """Mark the windows in which the direction u comes within `reach` of the scanned circle."""
    x, y, z, limit = np.float32(u[0]), np.float32(u[1]), np.float32(u[2]), np.float32(reach)
    for w in range(sweep.shape[1]):
        height = sweep[0, w] * x + sweep[1, w] * y + sweep[2, w] * z
        travel = sweep[3, w] * x + sweep[4, w] * y + sweep[5, w] * z
        near[w] = abs(height) - abs(travel) - sweep[6, w] < limit


@njit(cache=True, nogil=True, error_model="numpy")
def _search(
    stars: np.ndarray,
    table: np.ndarray,
    sweep: np.ndarray,
    starts: np.ndarray,
    coefficients: np.ndarray,
    limits: tuple[float, ...],
    whole: np.ndarray,
    real: np.ndarray,
) -> int:
    """Fill the columns of `whole` and `real` with crossings while there is room, and return their number."""
    start, end, half_width, centre_0, centre_1 = limits
    count = len(table)
    if count == 0:
        return 0
    words = np.zeros(count // 8 + 1, np.uint64)
    near = words.view(np.uint8)
    early, late = table[0, _START], table[count - 1, _END]
    n = 0
    for i in range(len(stars)):
        rate = _triple(stars, i, 3)
        mean = geometric_direction(stars, i, (early + late) / 2, (0.0, 0.0, 0.0))
        blur = _ABERRATION_BOUND + 1.1 * abs(stars[i, 6]) + np.sqrt(dot(rate, rate)) * (late - early) / 2
        _mark_near(sweep, mean, (half_width + max(abs(centre_0), abs(centre_1))) * ARCSEC + blur, near)
        for word in range(len(words)):
            if words[word] == 0:
                continue
            for w in range(8 * word, 8 * word + 8):
                if not near[w]:
                    continue
                middle, half = (
                    (table[w, _END] + table[w, _START]) / 2,
                    (table[w, _END] - table[w, _START]) / 2,
                )
                azimuth = np.arctan2(dot(mean, _triple(table, w, _Y)), dot(mean, _triple(table, w, _X)))
                height = sweep[0, w] * mean[0] + sweep[1, w] * mean[1] + sweep[2, w] * mean[2]
                travel = sweep[3, w] * mean[0] + sweep[4, w] * mean[1] + sweep[5, w] * mean[2]
                swapped = _wrap(azimuth - FIELD_ANGLE) > _wrap(azimuth + FIELD_ANGLE)
                for turn in range(2):
                    fov = 1 - turn if swapped else turn
                    field, centre = (FIELD_ANGLE, centre_0) if fov == 0 else (-FIELD_ANGLE, centre_1)
                    s = _wrap(azimuth - field) * (1 / SPIN_RATE)
                    miss = abs(height + travel * s / half - centre * ARCSEC) - sweep[6, w] - blur
                    if abs(s) > half + table[w, _SLACK] + blur or miss > (half_width + 5) * ARCSEC:
                        continue
                    t, zeta, gaia, u, seen, z = _refine(
                        stars, i, table, w, starts, coefficients, field, middle + s
                    )
                    inside = max(start, table[w, _START]) <= t < min(end, table[w, _END])
                    if not inside or abs(zeta - centre) > half_width:
                        continue
                    if n < whole.shape[1]:
                        rows_up = min(3.0, max(-3.0, np.rint((zeta - centre) * (1 / ROW_PITCH))))
                        whole[0, n], whole[1, n], whole[2, n] = i, fov, 4 - int(rows_up)
                        real[0, n], real[1, n] = t, t + dot(gaia, u) * (1 / SPEED_OF_LIGHT)
                        real[2, n], real[3, n] = zeta, zeta - centre - ROW_PITCH * rows_up
                        real[4, n], real[5, n], real[6, n] = _scan_geometry(seen, z, gaia)
                    n += 1
    return n


@njit(cache=True, nogil=True, error_model="numpy")
def _refine(
    stars: np.ndarray,
    i: int,
    table: np.ndarray,
    w: int,
    starts: np.ndarray,
    coefficients: np.ndarray,
    field: float,
    t: float,
) -> tuple[float, float, Vector, Vector, Vector, Vector]:
    """From a rough time: the exact time, ζ, Gaia's position, true and apparent direction, and spin axis."""
    s, guess = t - (table[w, _END] + table[w, _START]) / 2, t
    acceleration = _triple(table, w, _ACCELERATION)
    velocity = _plus(_triple(table, w, _VELOCITY), s, acceleration)
    gaia = _plus(_triple(table, w, _POSITION), s, _plus(velocity, -s / 2, acceleration))
    u = geometric_direction(stars, i, t, gaia)
    seen = aberrate(u, _plus((0.0, 0.0, 0.0), 1 / SPEED_OF_LIGHT, velocity))
    target = _wrap(field + SPIN_RATE * (t - SPIN_EPOCH))  # AF1's azimuth in the despun frame at the guess
    cos, sin = np.cos(target), np.sin(target)
    for _ in range(20):
        x, y, z = _despun_axes(starts, coefficients, int(table[w, _FIRST]), int(table[w, _LAST]), t)
        a, b = dot(seen, x), dot(seen, y)
        tangent = (b * cos - a * sin) / (a * cos + b * sin)
        ahead = tangent * (1 - tangent**2 / 3) if abs(tangent) < 0.003 else np.arctan(tangent)
        previous, t = t, guess + ahead * (1 / SPIN_RATE)
        if abs(t - previous) < 1e-8:
            break
    sine = dot(seen, z)
    zeta = sine * (1 + sine**2 * (1 / 6 + 3 / 40 * sine**2)) if abs(sine) < 0.03 else np.arcsin(sine)
    return t, zeta * (1 / ARCSEC), _plus(gaia, t - guess, velocity), u, seen, z


@njit(cache=True, nogil=True, error_model="numpy")
def _scan_geometry(u: Vector, z: Vector, gaia: Vector) -> Vector:
    """The scan angle and both parallax factors. Scanning runs along z × u, and ζ grows along u × (z × u)."""
    along = (z[1] * u[2] - z[2] * u[1], z[2] * u[0] - z[0] * u[2], z[0] * u[1] - z[1] * u[0])
    across = _plus(z, -dot(z, u), u)
    scale = -1 / np.sqrt(dot(along, along))
    return np.degrees(np.arctan2(across[2], along[2])), scale * dot(gaia, along), scale * dot(gaia, across)
