"""Lists of periods without data: ESA's, DR4's `gaia_gap` table, a run's gaps.ecsv, or a user's own.

Only the column names of `gaia_gap` are known, so its clock and its numbering of the fields are read from
the values, and refused where those allow two readings.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gaiastate.errors import InputError, notice
from gaiastate.inputs.tables.chunk import Chunk, find_columns
from gaiastate.inputs.tables.reader import TableSource, read_chunks, whole_tables
from gaiastate.spacecraft.clocks import DAY, JD_ZERO, NANOSECONDS_PER_REV, rev_to_t, t_to_rev
from gaiastate.spacecraft.releases import get_release


def _spellings(*words: str) -> list[str]:
    """Such as `tbeg`, `rev_start` and `gap_end`."""
    before, after = ("", "t", "time", "rev", "obmt", "gap"), ("", "rev", "obmt", "obmt_rev")
    return [f"{a}_{word}_{b}" for b in after for a in before for word in words]


_NARROWER = ("strip", "window_class", "gate")
_WANTED = {
    "start_rev": (
        "start",
        "obmt_start",
        "start_obmt",
        "begin",
        "start_time",
        *_spellings("start", "begin", "beg"),
        "from",
    ),
    "end_rev": ("end", "obmt_end", "end_obmt", "stop", "end_time", *_spellings("end", "stop"), "to"),
    "description": ("comment", "reason"),
    "instrument": ("processing_module",),
    **dict.fromkeys(("fov", "ccd_row", *_NARROWER), ()),
}
_EDGES = ("start_rev", "end_rev")
_CLOCKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # each to revolutions
    "rev": np.asarray,
    "d": t_to_rev,
    "jd": lambda jd: t_to_rev(jd - JD_ZERO),
    "obmt ns": lambda ns: ns / NANOSECONDS_PER_REV,
    "tcb ns": lambda ns: t_to_rev(ns / 1e9 / DAY),  # since 2010, as in DR4's epoch astrometry
}
_UNITS = {
    **dict.fromkeys(("", "revs", "revolution", "revolutions", "obmt", "obmt rev", "cycle"), ("rev",)),
    **{clock: (clock,) for clock in _CLOCKS},
    **dict.fromkeys(("d", "day", "days"), ("d", "jd")),
    "ns": ("obmt ns", "tcb ns"),
}
_EVERY = re.compile(r"(?i)|-1(\.0)?|all|any|both|null|nan|none|--|\*")
_FIELDS = {"preceding": 0, "p": 0, "pfov": 0, "fov1": 0, "following": 1, "f": 1, "ffov": 1, "fov2": 1}
_MARGIN = 400  # revolutions by which a list may overrun its release


def read_gap_list(source: TableSource) -> pd.DataFrame:
    """A gap list in order of start, with the columns of `spacecraft.esa_gaps.esa_gaps`.

    Edges are on-board revolutions, unless the heading or the column gives one of the units d (days at Gaia),
    jd, obmt ns or tcb ns.
    """
    gaps = pd.concat(map(_gaps, whole_tables(read_chunks(source, _WANTED))))
    return gaps.sort_values(list(gaps.columns), ignore_index=True)


def _gaps(chunk: Chunk) -> pd.DataFrame:
    chunk.require("a gap list", ["start_rev"], ["end_rev"])
    found = find_columns(chunk.header, {"start_rev": _WANTED["start_rev"], "start_time": ()})
    gaia_gap = found["start_rev"] == found.get("start_time")
    start, end = _revolutions(chunk, gaia_gap)
    heading = chunk.header[found["start_rev"][0]]
    if re.fullmatch(r"(?i)t(ime)?[\W_]*start", heading) and not chunk.units.get("start_rev"):
        notice(f"{chunk.file}: {heading} is read as on-board revolutions; for days, head it `{heading} (d)`")
    chunk.refuse(end < start, "end_rev", "is before the start")
    description, instrument = (_text(chunk, column) for column in ("description", "instrument"))
    fov = np.where(["preceding" in text.lower() for text in instrument], 0, _fields(chunk, gaia_gap))
    row = np.nan_to_num(_numbers(chunk, "ccd_row", _means_every(chunk, "ccd_row")))
    chunk.refuse(~np.isin(row, range(8)), "ccd_row", "is not 1 to 7, or 0 for all")
    gaps = pd.DataFrame(
        {
            "start_rev": start,
            "end_rev": end,
            "start": rev_to_t(start),
            "end": rev_to_t(end),
            "description": pd.array(description, str),
            "fov": fov.astype(int),
            "ccd_row": row.astype(int),
            "instrument": pd.array(instrument, str),
        }
    )
    return gaps[_of_whole_transits(chunk)] if gaia_gap else gaps


def _text(chunk: Chunk, column: str) -> np.ndarray:
    return chunk.text(column) if column in chunk else np.full(len(chunk), "")


def _means_every(chunk: Chunk, column: str) -> NDArray[np.bool_]:
    return np.array([bool(_EVERY.fullmatch(text)) for text in _text(chunk, column)], bool)


def _numbers(chunk: Chunk, column: str, skip: NDArray[np.bool_]) -> NDArray[np.float64]:
    values = np.full(len(chunk), np.nan)
    values[~skip] = chunk.where(~skip).floats(column)
    return values


def _revolutions(chunk: Chunk, gaia_gap: bool) -> list[np.ndarray]:
    """The starts and the ends."""
    edges = []
    for column in _EDGES:
        chunk.refuse(np.isnan(chunk.floats(column)), column, "is missing")
        values = _CLOCKS[_clock(chunk, column, gaia_gap)](chunk.floats(column))
        outside = (values < 0) | (values > t_to_rev(get_release("mission").end) + _MARGIN)
        chunk.refuse(outside, column, "is outside the mission; give on-board revolutions")
        edges.append(values)
    return edges


def _clock(chunk: Chunk, column: str, gaia_gap: bool) -> str:
    """The one clock, of those that the unit allows, that puts every edge within the mission or DR4."""
    unit = chunk.units.get(column, "").lower()
    if unit not in _UNITS:
        raise InputError(f"{chunk.file}: {column} is in {unit}; give one of {', '.join(_CLOCKS)}")
    allowed = tuple(_CLOCKS) if gaia_gap and not unit else _UNITS[unit]
    if len(allowed) == 1 or not len(chunk):
        return allowed[0]
    alike = np.concatenate([chunk.floats(x) for x in _EDGES if chunk.units.get(x, "").lower() == unit])
    spans = {clock: _CLOCKS[clock](np.array([np.nanmin(alike), np.nanmax(alike)])) for clock in allowed}
    for release in map(get_release, ("dr4", "mission")):
        first, last = t_to_rev(release.start) - _MARGIN, t_to_rev(release.end) + _MARGIN
        if fits := [clock for clock, (low, high) in spans.items() if low >= 0 and first < high <= last]:
            break
    if len(fits) > 1:
        raise InputError(
            f"{chunk.file}: its times could be in {' or '.join(fits)}; "
            f"put the unit in both headings, as in `start_time [{fits[0]}]`"
        )
    if fits and unit in ("", "ns") and column == _EDGES[0]:
        notice(f"{chunk.file}: its times are taken to be in {fits[0]}, the only clock that fits the mission")
    return (fits or allowed)[0]


def _fields(chunk: Chunk, gaia_gap: bool) -> NDArray[np.float64]:
    """0 for the preceding field, 1 for the following and -1 for both. ESA counts from 0 or from 1."""
    named = np.array([_FIELDS.get(re.sub(r"[ _]", "", x.lower()), np.nan) for x in _text(chunk, "fov")])
    numbers = _numbers(chunk, "fov", _means_every(chunk, "fov") | np.isfinite(named))
    used = set(numbers[np.isfinite(numbers)])
    if gaia_gap and used in ({1}, {0, 2}, {0, 1, 2}):
        raise InputError(
            f"{chunk.file}: its fov could count from 0 or from 1; write preceding, following or both"
        )
    fov = np.nan_to_num(np.fmax(named, numbers - (gaia_gap and 2 in used)), nan=-1)
    chunk.refuse(~np.isin(fov, (-1, 0, 1)), "fov", "is not 0 (preceding), 1 (following) or -1 (both)")
    return fov


def _of_whole_transits(chunk: Chunk) -> NDArray[np.bool_]:
    """The rows that are not confined to one CCD strip, window class or gate."""
    whole = np.all([_means_every(chunk, column) for column in _NARROWER], axis=0)
    if len(chunk) and not whole.any():
        raise InputError(
            f"{chunk.file}: every row names a strip, window_class or gate; empty those cells, or drop the "
            "columns, where a period takes whole transits"
        )
    if not whole.all():
        notice(
            f"{chunk.file}: {(~whole).sum():,} periods are skipped, as each concerns one strip, window "
            "class or gate and not whole transits"
        )
    return whole
