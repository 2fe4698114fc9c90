"""The compiled search for transits.

For each star, two passes over bounds on the spin axis keep the days, then the three-hour windows, in which it
comes near the scanned great circle. There its azimuth in the despun frame hardly moves, and so gives the
time of each crossing directly; refinements with the apparent direction make that exact.

The arithmetic is in loops without branches or look-ups, which the compiler turns into SIMD code. They work on
a sheet: a flat array whose rows have a fixed length, so that it can tell that they do not overlap.
"""

import numpy as np
from numba import njit

from gaiastate.spacecraft import scan_windows as win
from gaiastate.spacecraft.directions import Star, Vector, aberrate, dot, geometric_direction, star_at
from gaiastate.spacecraft.focal_plane import ARCSEC, FIELD_ANGLE, ROW_PITCH
from gaiastate.spacecraft.orbit import SPEED_OF_LIGHT
from gaiastate.spacecraft.scanning_law import SPIN_RATE

_ABERRATION_BOUND = 25 * ARCSEC  # with room for single precision in the bounds
_SETTLED, _MOST_PASSES = 1e-8, 8  # days; passes of three refinements
_AT_ONCE = 132  # windows, each with up to two crossings
_ROW = 2 * _AT_ONCE
# Where the rows begin. For windows: the star on the despun axes, the spin phase, and the time to each field.
_X, _Y, _PHASE, _TO_FIELD, _GUESS = (_ROW * row for row in (0, 1, 2, 3, 5))
# For crossings: what is looked up, then what is found.
_COS, _SIN, _GAIA, _VELOCITY, _PIECE_START, _PIECE = (_ROW * row for row in (6, 7, 8, 11, 14, 15))
_T, _CHANGE, _DELAY, _HEIGHT, _ANGLES, _END = (_ROW * row for row in (27, 28, 29, 30, 31, 34))
# arctan(x) / x as a polynomial in x², up to tan(π/8), to 1e-14; the highest power first.
_ARCTAN = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 8, [0, 0.172])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_kernel = njit(**_OPTIONS, forceinline=True)


@njit(**_OPTIONS)
def search_stars(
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
    close, blocks = np.zeros(len(fine) // 8 * 8 + 8, np.uint8), np.empty(len(fine) + 1, np.uint64)
    near, sheet = np.empty(len(table) + win.BLOCK, np.int64), np.empty(_END)
    windows, fields, pieces = np.empty(_ROW, np.int64), np.empty(_ROW, np.int64), np.empty(_ROW, np.int64)
    early, late, n = table[0, win.START], table[-1, win.END], 0
    for i in range(len(stars)):
        star = star_at(stars, i)
        mean = geometric_direction(star, (early + late) / 2, (0.0, 0.0, 0.0))
        blur = _ABERRATION_BOUND + 1.1 * abs(star[2]) + np.sqrt(dot(star[1], star[1])) * (late - early) / 2
        reach = (half_width + max(abs(centre_0), abs(centre_1))) * ARCSEC + blur
        total = _near_windows(fine, coarse, mean, reach, close, blocks, near)
        for first in range(0, total, _AT_ONCE):
            some = near[first : min(first + _AT_ONCE, total)]
            count = _rough_crossings(table, fine, mean, blur, limits, some, sheet, windows, fields)
            _exact_crossings(table, starts, coefficients, star, windows[:count], pieces, sheet)
            for k in range(count):
                w, t, zeta = windows[k], sheet[_T + k], _arcsin(sheet[_HEIGHT + k]) * (1 / ARCSEC)
                across = zeta - (centre_1 if fields[k] else centre_0)
                if n < whole.shape[1]:
                    rows_up = min(3.0, max(-3.0, np.rint(across * (1 / ROW_PITCH))))
                    whole[0, n], whole[1, n], whole[2, n] = i, fields[k], 4 - int(rows_up)
                    real[0, n], real[1, n] = t, t + sheet[_DELAY + k]
                    real[2, n], real[3, n] = zeta, across - ROW_PITCH * rows_up
                    real[4, n], real[5, n], real[6, n] = _read(sheet, _ANGLES + k)
                in_time = (max(start, table[w, win.START]) <= t) & (t < min(end, table[w, win.END]))
                n += in_time & (abs(across) <= half_width)
    return n


@_kernel
def _near_windows(
    fine: np.ndarray,
    coarse: np.ndarray,
    u: Vector,
    reach: float,
    close: np.ndarray,
    blocks: np.ndarray,
    near: np.ndarray,
) -> int:
    """List in `near` the windows whose scanned circle may come within `reach` of u."""
    x, y, z, limit = np.float32(u[0]), np.float32(u[1]), np.float32(u[2]), np.float32(reach)
    for b in range(len(fine)):
        height = coarse[0, b] * x + coarse[1, b] * y + coarse[2, b] * z
        travel = coarse[3, b] * x + coarse[4, b] * y + coarse[5, b] * z
        close[b] = abs(height) - abs(travel) - coarse[6, b] < limit
    kept, count, eights = np.uint64(0), np.uint64(0), close.view(np.uint64)
    for k in range(len(eights)):
        for b in range(8 * k, 8 * k + 8 if eights[k] else 0):
            blocks[kept] = b
            kept += np.uint64(close[b])
    for b in blocks[:kept]:
        for j in range(win.BLOCK):
            height = fine[b, 0, j] * x + fine[b, 1, j] * y + fine[b, 2, j] * z
            travel = fine[b, 3, j] * x + fine[b, 4, j] * y + fine[b, 5, j] * z
            near[count] = np.int64(b) * win.BLOCK + j
            count += np.uint64(abs(height) - abs(travel) - fine[b, 6, j] < limit)
    return int(np.int64(count))


@_kernel
def _rough_crossings(
    table: np.ndarray,
    fine: np.ndarray,
    u: Vector,
    blur: float,
    limits: tuple[float, ...],
    near: np.ndarray,
    sheet: np.ndarray,
    windows: np.ndarray,
    fields: np.ndarray,
) -> int:
    """List the possible crossings in order, with a guess at each time. Return their number."""
    for k in range(len(near)):
        w = near[k]
        sheet[_X + k], sheet[_Y + k] = (
            dot(u, _triple(table, w, win.X_AXIS)),
            dot(u, _triple(table, w, win.Y_AXIS)),
        )
        sheet[_PHASE + k] = table[w, win.SPIN_PHASE]
    for k in range(len(near)):
        azimuth = _arctan2(sheet[_Y + k], sheet[_X + k]) - sheet[_PHASE + k]
        sheet[_TO_FIELD + k] = _wrap(azimuth - FIELD_ANGLE) * (1 / SPIN_RATE)
        sheet[_TO_FIELD + _ROW + k] = _wrap(azimuth + FIELD_ANGLE) * (1 / SPIN_RATE)
    n = 0
    for k in range(len(near)):
        w = near[k]
        b, j, half = w // win.BLOCK, w % win.BLOCK, (table[w, win.END] - table[w, win.START]) / 2
        height = fine[b, 0, j] * u[0] + fine[b, 1, j] * u[1] + fine[b, 2, j] * u[2]
        climb = (fine[b, 3, j] * u[0] + fine[b, 4, j] * u[1] + fine[b, 5, j] * u[2]) / half
        first = int(sheet[_TO_FIELD + k] > sheet[_TO_FIELD + _ROW + k])
        for turn in range(2):
            fov = first ^ turn
            s, centre = sheet[_TO_FIELD + fov * _ROW + k], limits[4] if fov else limits[3]
            miss = abs(height + climb * s - centre * ARCSEC) - fine[b, 6, j] - blur
            windows[n], fields[n], sheet[_GUESS + n] = w, fov, table[w, win.START] + half + s
            sheet[_COS + n], sheet[_SIN + n] = sheet[_X + k], sheet[_Y + k]
            n += (abs(s) < half + table[w, win.SLACK] + blur) & (miss < limits[2] * ARCSEC)
    return n


@_kernel
def _exact_crossings(
    table: np.ndarray,
    starts: np.ndarray,
    coefficients: np.ndarray,
    star: Star,
    windows: np.ndarray,
    pieces: np.ndarray,
    sheet: np.ndarray,
) -> None:
    """Refine the guesses until each has settled, in the piece of the pointing that holds it."""
    for k in range(len(windows)):  # short loops, so that their waits for memory overlap
        pieces[k] = _piece_at(table, windows[k], starts, sheet[_GUESS + k])
    for k in range(len(windows)):
        _take_piece(starts, coefficients, pieces[k], sheet, k)
    for k in range(len(windows)):
        w, sheet[_T + k] = windows[k], sheet[_GUESS + k]
        s = sheet[_T + k] - (table[w, win.END] + table[w, win.START]) / 2
        acceleration = _triple(table, w, win.ACCELERATION)
        velocity = _plus(_triple(table, w, win.VELOCITY), s, acceleration)
        _write(
            sheet, _GAIA + k, _plus(_triple(table, w, win.POSITION), s, _plus(velocity, -s / 2, acceleration))
        )
        _write(sheet, _VELOCITY + k, velocity)
    _refine(star, sheet, len(windows))
    for k in range(len(windows)):
        following = starts[min(pieces[k] + 1, len(starts) - 1)]
        if sheet[_CHANGE + k] < _SETTLED and sheet[_PIECE_START + k] <= sheet[_T + k] < following:
            continue
        for _ in range(_MOST_PASSES):
            piece = _piece_at(table, windows[k], starts, sheet[_T + k])
            if sheet[_CHANGE + k] < _SETTLED and starts[piece] == sheet[_PIECE_START + k]:
                break
            _take_piece(starts, coefficients, piece, sheet, k)
            _refine(star, sheet[k:], 1)


@_kernel
def _piece_at(table: np.ndarray, w: int, starts: np.ndarray, t: float) -> int:
    """Whichever of a window's pieces is nearest to t."""
    first, last = int(table[w, win.FIRST_PIECE]), int(table[w, win.LAST_PIECE])
    while last - first > 7:
        probe = (first + last + 1) // 2
        first, last = (probe, last) if starts[probe] <= t else (first, probe - 1)
    for step in (4, 2, 1):
        probe = min(first + step, last)
        first += (probe - first) * (starts[probe] <= t)
    return first


@_kernel
def _take_piece(starts: np.ndarray, coefficients: np.ndarray, piece: int, sheet: np.ndarray, k: int) -> None:
    sheet[_PIECE_START + k] = starts[piece]
    for component in range(4):
        c = (
            coefficients[piece, 0, component],
            coefficients[piece, 1, component],
            coefficients[piece, 2, component],
        )
        _write(sheet, _PIECE + 3 * _ROW * component + k, c)


@njit(**_OPTIONS)
def _refine(star: Star, sheet: np.ndarray, count: int) -> None:
    """Three refinements of each time. At the guess, AF1 lies along (cos, sin) in the despun frame."""
    for k in range(count):
        gaia = _read(sheet, _GAIA + k)
        u = geometric_direction(star, sheet[_GUESS + k], gaia)
        seen = aberrate(u, _plus((0.0, 0.0, 0.0), 1 / SPEED_OF_LIGHT, _read(sheet, _VELOCITY + k)))
        t = _closer(sheet, k, seen, _closer(sheet, k, seen, sheet[_T + k]))
        y, x, z = _lead(sheet, k, seen, t)
        sheet[_T + k] = sheet[_GUESS + k] + _arctan2(y, x) * (1 / SPIN_RATE)
        sheet[_CHANGE + k], sheet[_HEIGHT + k] = abs(sheet[_T + k] - t), dot(seen, z)
        sheet[_DELAY + k] = dot(gaia, u) * (1 / SPEED_OF_LIGHT)
        _write(sheet, _ANGLES + k, _scan_geometry(seen, z, gaia))


@_kernel
def _closer(sheet: np.ndarray, k: int, seen: Vector, t: float) -> float:
    """A better time, taking the lead as a small angle."""
    y, x, _ = _lead(sheet, k, seen, t)
    tangent = y / x
    return sheet[_GUESS + k] + tangent * (1 - tangent**2 * (1 / 3)) * (1 / SPIN_RATE)


@_kernel
def _lead(sheet: np.ndarray, k: int, seen: Vector, t: float) -> tuple[float, float, Vector]:
    """On the axes at t: the star's angle ahead of AF1's place at the guess, as y and x; and the spin axis."""
    s = t - sheet[_PIECE_START + k]
    powers, at, step = (1.0, s, s * s), _PIECE + k, 3 * _ROW
    x, y, z = _axes(
        dot(powers, _read(sheet, at)),
        dot(powers, _read(sheet, at + step)),
        dot(powers, _read(sheet, at + 2 * step)),
        dot(powers, _read(sheet, at + 3 * step)),
    )
    a, b, cos, sin = dot(seen, x), dot(seen, y), sheet[_COS + k], sheet[_SIN + k]
    return b * cos - a * sin, a * cos + b * sin, z


@_kernel
def _axes(x: float, y: float, z: float, w: float) -> tuple[Vector, Vector, Vector]:
    """Of a quaternion of any length."""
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
    return _arctan2(across[2], along[2]) * (180 / np.pi), scale * dot(gaia, along), scale * dot(gaia, across)


@_kernel
def _read(sheet: np.ndarray, at: int) -> Vector:
    return sheet[np.uint64(at)], sheet[np.uint64(at + _ROW)], sheet[np.uint64(at + 2 * _ROW)]


@_kernel
def _write(sheet: np.ndarray, at: int, values: Vector) -> None:
    sheet[np.uint64(at)], sheet[np.uint64(at + _ROW)], sheet[np.uint64(at + 2 * _ROW)] = values


@_kernel
def _arctan2(y: float, x: float) -> float:
    """The library's is a call, which no SIMD loop can hold."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y), 1e-300)
    past = 1.0 if small > 0.4142 * large else 0.0  # π/8
    tangent, series = (small - past * large) / (large + past * small), 0.0
    for coefficient in _ARCTAN:
        series = series * (tangent * tangent) + coefficient
    angle = tangent * series + past * (np.pi / 4)
    angle = np.pi / 2 - angle if abs(y) > abs(x) else angle
    return np.copysign(np.pi - angle if x < 0 else angle, y)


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
