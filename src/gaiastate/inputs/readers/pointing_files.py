"""Pointing files: the sky positions of both fields' centres through time, in ESA's two layouts.

A field's centre lies on the scanned great circle, half a degree along scan from AF1. The two centres fix the
attitude, so scan angles and barycentric times are written but not read.

The fields really lie about 12″ from their nominal places. ESA's commanded files leave that out, and inferred
attitudes, the paper's and ours, hold it as a constant tilt. The reader takes such a tilt out again, so a
Pointing from any file goes with the measured geometry.
"""

from pathlib import Path

import numpy as np

from gaiastate.errors import InputError, notice
from gaiastate.inputs.tables.chunk import Chunk
from gaiastate.inputs.tables.reader import read_chunks
from gaiastate.progress import say
from gaiastate.spacecraft import orbit
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.clocks import JD_ZERO
from gaiastate.spacecraft.directions import unit_vectors
from gaiastate.spacecraft.focal_plane import (
    ACROSS_PER_TILT,
    ARCSEC,
    FIELD_ANGLE,
    FIELD_CENTRE_LAG,
    MEASURED,
    NOMINAL,
)
from gaiastate.spacecraft.inferred import INFERRED_FILE, read_compact
from gaiastate.spacecraft.pointing import Pointing, commanded, despin, is_smooth

TIME_COLUMN = "JulianDayNumberRefEpoch2010TCB@Gaia"
_COLUMNS = {
    "jd_time": (TIME_COLUMN, "tcb_at_gaia", "t_gaia"),
    **{f"{angle}_fov{field}": () for field in (1, 2) for angle in ("ra", "dec")},
}
_TOLERANCE = 0.02 * ARCSEC  # rows that interpolation reproduces to within this are dropped
_FLIGHT = (1448.0, 5844.0)  # the launch, and the end of 2025: the commanded law runs on to that June
FIELD_TILT = np.append(np.linalg.solve(ACROSS_PER_TILT, np.subtract(MEASURED.centres, NOMINAL.centres)), 0)


def read_pointing(path: str | Path) -> Pointing:
    """The attitude in a pointing file, whose rows may be in any order; or the shipped attitude's own file."""
    if Path(path).name == INFERRED_FILE.name:
        return read_compact(path, "inferred")
    parts = [_attitudes(chunk) for chunk in read_chunks(path, _COLUMNS)]
    t, q = (np.concatenate(column) for column in zip(*parts, strict=True))
    del parts
    if (beyond := (t < orbit.pieces()[0][0]) | (t > orbit.pieces()[0][-1])).any():
        notice(f"{path}: {beyond.sum():,} of its rows are skipped, as Gaia was not observing at their dates")
        t, q = t[~beyond], q[~beyond]
    if np.any(np.diff(t) <= 0):
        order = np.argsort(t, kind="stable")
        t, q = t[order], q[order]
        repeat = np.flatnonzero(np.diff(t) == 0)
        differs = np.abs(np.sum(q[repeat] * q[repeat + 1], axis=1)) < np.cos(ARCSEC)
        if differs.any():
            raise InputError(f"{path}: gives two different pointings at time {t[repeat[differs][0]]}")
        t, q = np.delete(t, repeat), np.delete(q, repeat, axis=0)
    if len(t) < 2:
        raise InputError(f"{path}: a pointing file needs at least two rows")
    keep = _needed_rows(t, q)
    t, q = t[keep], q[keep]
    if _holds_field_tilt(t, q):
        say(f"{path}: already holds the measured offsets of the two fields; they are not applied twice")
        q = quat.multiply(q, quat.from_rotation_vector(-FIELD_TILT * ARCSEC))
    return Pointing.from_samples(t, q, str(path))


def _attitudes(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    chunk.require("a pointing file", *([name] for name in _COLUMNS))
    values = {name: chunk.floats(name) for name in _COLUMNS}
    for name, column in values.items():
        chunk.refuse(~np.isfinite(column), name, "is missing or not finite")
    t = np.where(values["jd_time"] > JD_ZERO, values["jd_time"] - JD_ZERO, values["jd_time"])
    outside = (t < _FLIGHT[0]) | (t > _FLIGHT[1])
    chunk.refuse(outside, "jd_time", "is outside the mission; give JD(TCB), or that minus 2455197.5")
    first, second = (unit_vectors(values[f"ra_fov{n}"], values[f"dec_fov{n}"]) for n in (1, 2))
    apart = np.abs(np.sum(first * second, axis=1) - np.cos(2 * FIELD_ANGLE)) > 1e-3
    chunk.refuse(apart, "ra_fov2", "does not put the fields 106.5° apart; the angles must be in degrees")
    x, z = quat.normalise(first + second), quat.normalise(np.cross(second, first))
    between_centres = quat.from_axes(np.stack([x, np.cross(z, x), z], axis=1))
    return t, quat.multiply(between_centres, quat.about_axis(2, FIELD_CENTRE_LAG))


def _needed_rows(t: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Mark a row every ten minutes and on both sides of each jump, then halve intervals that are too long."""
    slow = quat.without_sign_flips(despin(t, q))
    edge = ~is_smooth(np.diff(t), np.diff(slow, axis=0)) | (np.diff(t) > 1 / 144)
    keep = np.append(True, edge | (np.diff(np.floor(t * 144)) > 0)) | np.append(edge, True)
    while True:
        rows = np.flatnonzero(keep)
        error = sum((np.interp(t, t[rows], part[rows]) - part) ** 2 for part in slow.T)
        split = np.maximum.reduceat(error, rows[:-1]) > (_TOLERANCE / 2) ** 2
        if not split.any():
            return keep
        keep[(rows[:-1] + rows[1:])[split] // 2] = True


def _holds_field_tilt(t: np.ndarray, q: np.ndarray) -> bool:
    """Whether the attitude lies, in the median, closer to the tilted commanded law than to the law itself."""
    known = commanded().covers(t)
    if not known.any():
        return False
    turns = quat.multiply(quat.inverse(commanded().quaternions(t[known])), q[known])
    tilt = np.median(quat.to_rotation_vector(turns)[:, :2], axis=0) / ARCSEC
    return bool(np.linalg.norm(tilt - FIELD_TILT[:2]) < np.linalg.norm(FIELD_TILT) / 2)
