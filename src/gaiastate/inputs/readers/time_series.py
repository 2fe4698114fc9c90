"""Tables of G or of offsets against time, and of windows of time. Each is for all stars or for each star."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.light_curve_columns import LightCurveSelector
from gaiastate.inputs.readers.light_curves import in_g_band
from gaiastate.inputs.readers.stars.labels import LEAST_GAIA_ID, SOURCE_ID_NAMES, SOURCE_ID_SPARE_BITS
from gaiastate.inputs.readers.stars.units import is_blank, parse_unit
from gaiastate.inputs.readers.times import column_times, with_plain_times
from gaiastate.inputs.tables.chunk import Chunk, Wanted, find_columns
from gaiastate.inputs.tables.header import Selector
from gaiastate.inputs.tables.reader import IN_MEMORY, TableSource, is_path, read_chunks, whole_tables

_LABELS: Wanted = {"source_id": SOURCE_ID_NAMES, "name": ("star", "object", "target")}
_JULIAN = [
    f"{date}_{scale}" for date in ("bjd", "hjd", "jd", "bmjd", "mjd") for scale in ("tcb", "tdb", "utc", "")
]
_CURVE: Wanted = {
    **_LABELS,
    "time": ("t_bary", "g_transit_time", "g_obs_time", "time", *_JULIAN, "t", "date", "year", "jyear"),
    "mag": ("g_transit_mag", "g_mag", "phot_g_mean_mag", "mag", "magnitude", "averagemag", "G"),
    "band": (),
}
_WINDOWS: Wanted = {
    **_LABELS,
    **{
        edge: [
            spelling
            for word in words
            for clock in ("", "t_bary", "t", "time", *_JULIAN, "date", "year")
            for spelling in (f"{word}_{clock}", f"{clock}_{word}")
        ]
        for edge, words in (("start", ("start", "begin", "from")), ("end", ("end", "stop", "to")))
    },
}
_OFFSETS: Wanted = {
    **_LABELS,
    "time": _CURVE["time"],
    "east": ("east_mas", "offset_east", "dra", "delta_ra", "ra_offset"),
    "north": ("north_mas", "offset_north", "ddec", "delta_dec", "dec_offset"),
}
_MAGNITUDES = (-5, 40)  # beyond these, a number such as 99.99 stands for a missing one


class RowsByStar(NamedTuple):
    """Some columns of numbers, divided among stars.

    Attributes:
        label: `source_id` or `name`, whichever says whose each row is; empty if the rows are for all stars.
        rows: For each value of that column, an array (column, row) in order of its first column.
    """

    file: str
    label: str
    rows: dict[int | str, np.ndarray]

    def of_stars(self, labels: Mapping[str, np.ndarray]) -> list[np.ndarray | None]:
        """Each star's rows, or None. The table of a single star also serves stars that are only numbered."""
        ids = labels["source_id"]
        own = labels[self.label].tolist() if self.label in labels else [""] * len(ids)
        found = [self.rows.get(key) for key in own]
        if len(self.rows) == 1:
            ((key, only),) = self.rows.items()
            gaia = self.label == "source_id" and int(key) >= LEAST_GAIA_ID
            if self.label not in labels or (gaia and (ids < LEAST_GAIA_ID).all()):
                return [only] * len(ids)
        elif self.label not in labels:
            raise InputError(f"{self.file}: has rows for each name, but the stars have no names")
        return found


def read_magnitudes(source: TableSource) -> RowsByStar:
    """Times (t_bary) and G. Rows without a G, and those of BP and RP, are left out. G may be infinite."""
    curves = _by_star(source, [_magnitudes(chunk) for chunk in _tables(source, _CurveSelector())])
    for key, (t, mag) in curves.rows.items():
        if (clash := (t[1:] == t[:-1]) & (mag[1:] != mag[:-1])).any():
            whose = f" for {key}" if curves.label else ""
            raise InputError(
                f"{curves.file}: has two magnitudes{whose} at t_bary = {t[1:][clash][0]:.6f}. Several stars "
                "need a source_id column, several bands a band column, and a step two times a moment apart"
            )
    return curves


def read_windows(source: TableSource) -> RowsByStar:
    """Starts and ends (t_bary). A blank leaves that side of a window open."""
    return _by_star(source, [_windows(chunk) for chunk in _tables(source, Selector(_WINDOWS))])


def read_offsets(source: TableSource) -> RowsByStar:
    """Times (t_bary), and shifts on the sky to the east and to the north, in mas."""
    offsets = _by_star(source, [_offsets(chunk) for chunk in _tables(source, Selector(_OFFSETS))])
    for rows in offsets.rows.values():
        if (clash := (np.diff(rows[0]) == 0) & np.diff(rows[1:]).any(axis=0)).any():
            raise InputError(
                f"{offsets.file}: has two offsets at t_bary = {rows[0, 1:][clash][0]:.6f}. Several stars "
                "need a source_id column"
            )
    return offsets


class _CurveSelector(LightCurveSelector):
    def __init__(self) -> None:
        self.wanted = _CURVE


def _tables(source: TableSource, selector: Selector) -> Iterator[Chunk]:
    return map(Chunk.exploded, whole_tables(read_chunks(with_plain_times(source), selector)))


def _headings(chunk: Chunk, wanted: Wanted, *columns: str) -> dict[str, str]:
    found = find_columns(chunk.header, wanted)
    return {column: chunk.header[found[column][0]] for column in columns}


def _magnitudes(chunk: Chunk) -> tuple[Chunk, np.ndarray]:
    chunk.require("a light curve", ["time"], ["mag"])
    if (unit := chunk.units.get("mag", "")) and not unit.lower().startswith(("mag", "g", "vega")):
        raise InputError(f"{chunk.file}: its magnitudes are in {unit}; give G in mag")
    chunk = chunk.where(in_g_band(chunk))
    chunk = chunk.where(chunk.text("mag") != "untrusted") if chunk.is_text("mag") else chunk
    mag = chunk.floats("mag")
    usable = ((mag > _MAGNITUDES[0]) & (mag < _MAGNITUDES[1])) | (mag == np.inf)
    if len(odd := mag[~usable & ~np.isnan(mag)]):
        chunk.refuse(~usable & ~np.isnan(mag) & (len(odd) > usable.sum()), "mag", "is not an apparent G")
        notice(f"{chunk.file}: rows with a G such as {odd[0]:g} are left out; for no light at all, write inf")
    chunk = chunk.where(usable)
    (t,) = column_times(chunk, _headings(chunk, _CURVE, "time"))
    chunk.refuse(~np.isfinite(t), "time", "is missing")
    return chunk, np.array([t, mag[usable]])


def _windows(chunk: Chunk) -> tuple[Chunk, np.ndarray]:
    chunk.require("a table of windows of time", ["start"], ["end"])
    start, end = column_times(chunk, _headings(chunk, _WINDOWS, "start", "end"))
    chunk.refuse(np.isnan(start) & np.isnan(end), "start", "is missing, and so is the end")
    chunk.refuse(end < start, "end", "is before the start")
    return chunk, np.array([np.fmax(start, -np.inf), np.fmin(end, np.inf)])


def _offsets(chunk: Chunk) -> tuple[Chunk, np.ndarray]:
    chunk.require("a table of offsets", ["time"], ["east"], ["north"])
    columns = {"time": column_times(chunk, _headings(chunk, _OFFSETS, "time"))[0]}
    for name in ("east", "north"):
        unit = parse_unit("mas" if is_blank(stated := chunk.units.get(name, "")) else stated, "mas")
        if unit is None:
            raise InputError(f"{chunk.file}: its offsets are in {stated}; give them as angles, such as mas")
        columns[name] = chunk.floats(name) * unit.scale
    for name, values in columns.items():
        chunk.refuse(~np.isfinite(values), name, "is missing")
    return chunk, np.array(list(columns.values()))


def _by_star(source: TableSource, tables: list[tuple[Chunk, np.ndarray]]) -> RowsByStar:
    file = str(source) if is_path(source) else IN_MEMORY
    labels = {next((label for label in _LABELS if label in chunk), "") for chunk, _ in tables}
    if len(labels) > 1 or (labels == {""} and len(tables) > 1):
        raise InputError(f"{file}: holds several tables, so each needs a source_id column")
    label, values = labels.pop(), np.hstack([values for _, values in tables])
    if not values.size:
        raise InputError(f"{file}: has no rows with values")
    keys, star = np.unique(np.concatenate([_keys(chunk, label) for chunk, _ in tables]), return_inverse=True)
    parts = np.split(values[:, np.lexsort([values[0], star])], np.cumsum(np.bincount(star))[:-1], axis=1)
    return RowsByStar(file, label, dict(zip(keys.tolist(), parts, strict=True)))


def _keys(chunk: Chunk, label: str) -> np.ndarray:
    if not label:
        return np.zeros(len(chunk), int)
    chunk.refuse(chunk.cells(label).is_null().to_numpy(zero_copy_only=False), label, "is missing")
    return chunk.ids(label, SOURCE_ID_SPARE_BITS) if label == "source_id" else chunk.text(label).astype(str)
