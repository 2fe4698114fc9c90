"""Cells as angles: decimal, sexagesimal, packed, split over columns, or two in one."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gaiastate.inputs.readers.stars.units import Unit
from gaiastate.inputs.tables.chunk import Chunk, matches

_SEXAGESIMAL = (
    r"^(?P<sign>[-+−–]?)\s*(?P<whole>\d{1,3})(?P<mark>\s*[:hHdD°ºʰ]\s*|\s+)(?P<minutes>\d{1,2}(?:[.,]\d*)?)"
    r"(?:(?:\s*[:mM'′’ᵐ]\s*|\s+)(?P<seconds>\d{1,2}(?:[.,]\d*)?))?\s*[smSM′″”’ˢ]*$"
)
_PAIRS = (
    r"^(?P<ra>.*?[\dsm°])[\s,;]*(?P<dec>[-+−–].*)$",
    r"^(?P<ra>[^,;]+)(?:,\s|;)\s*(?P<dec>[^,;]+)$",
    r"^(?P<ra>\S+\s+\S+\s+\S+)\s+(?P<dec>\S+\s+\S+\s+\S+)$",
    r"^(?P<ra>[^\s,]+)[\s,]+(?P<dec>[^\s,]+)$",
)
_MINUS = "[-−–]"


class Axis(NamedTuple):
    """How one coordinate is written.

    Attributes:
        unit: As stated, or None.
        hours: Whether sexagesimal cells are in hours, unless they are marked otherwise.
        written: The unit in words, for the user.
    """

    unit: Unit | None
    hours: bool
    written: str


def halves(chunk: Chunk, column: str, first: str, second: str) -> Chunk:
    """The chunk with a column of pairs, such as `10 30 15 -20 45 30`, made into two."""
    cells = chunk.cells(column)
    pairs = pc.coalesce(*(pc.extract_regex(cells, pattern) for pattern in _PAIRS))
    chunk.refuse(
        matches(cells, ".") & pairs.is_null().to_numpy(False), column, "is not two numbers or angles"
    )
    left, right = pairs.flatten()
    return chunk.with_column(first, left).with_column(second, right)


def degrees(chunk: Chunk, column: str, axis: Axis) -> NDArray[np.float64]:
    """A coordinate in degrees, NaN where it is missing. Its other parts are the columns `ra minutes` etc."""
    if f"{column} minutes" in chunk:
        return _from_parts(chunk, column, axis)
    if chunk.is_text(column):
        try:
            chunk.columns[column][:20].cast(pa.float64())  # a cast is slow to fail on a whole column
            chunk = chunk.with_column(column, chunk.columns[column].cast(pa.float64()))
        except pa.ArrowInvalid:
            return _from_text(chunk, column, axis)
    return _from_numbers(chunk, column, axis, chunk.floats(column))


def _from_numbers(chunk: Chunk, column: str, axis: Axis, values: NDArray[np.float64]) -> NDArray[np.float64]:
    chunk.refuse(np.isinf(values), column, "is infinite")
    unit = axis.unit
    if unit is None:
        return values
    if unit.form == "packed":
        whole, rest = np.divmod(np.abs(values), 10_000)
        return _joined(
            chunk, column, values < 0, (whole, *np.divmod(rest, 100)), np.full(len(chunk), axis.hours)
        )
    if unit.form:
        cause = f"is a plain number, but its unit is {unit.name}; say which with --unit {column}=UNIT"
        chunk.refuse(values % 1 > 0, column, cause)
    if unit.scale == 15:
        chunk.refuse((values < 0) | (values > 24), column, "is not 0 to 24 hours, as its unit says")
    return values * unit.scale


def _from_text(chunk: Chunk, column: str, axis: Axis) -> NDArray[np.float64]:
    cells = chunk.cells(column)
    if column == "dec" and any(pc.any(pc.ends_with(cells, letter)).as_py() for letter in "NS"):
        cells = pc.replace_substring_regex(cells, r"^(\d(?:[^dD]*?|.*s))\s*S$", r"-\1")  # south, not seconds
        cells = pc.replace_substring_regex(cells, r"^(\d.*?)\s*N$", r"\1")
    parts = pc.extract_regex(cells, _SEXAGESIMAL)
    sexagesimal = parts.is_valid().to_numpy(zero_copy_only=False)
    values = np.full(len(chunk), np.nan)
    if not sexagesimal.all():
        decimal = pc.if_else(parts.is_valid(), None, cells)
        in_hours, in_degrees = matches(decimal, r"\d\s*h$"), matches(decimal, r"\d\s*(°|d|deg)$")
        chunk.refuse(in_hours & (column == "dec"), column, "is in hours; are ra and dec swapped?")
        numbers = chunk.with_column(column, pc.replace_substring_regex(decimal, r"\s*(°|d|deg|h)$", ""))
        marked = numbers.floats(column)
        values = _from_numbers(chunk, column, axis, np.where(in_hours | in_degrees, np.nan, marked))
        values = np.where(in_hours, 15 * marked, np.where(in_degrees, marked, values))
    if not sexagesimal.any():
        return values
    text = dict(zip((f.name for f in parts.type), parts.flatten(), strict=True))
    whole, minutes, seconds = (
        pc.if_else(pc.equal(text[part], ""), None, pc.replace_substring(text[part], ",", "."))
        .cast(pa.float64())
        .fill_null(0)
        .to_numpy()
        for part in ("whole", "minutes", "seconds")
    )
    hours = _few_matches(text["mark"], "[hHʰ]") | (
        sexagesimal & axis.hours & ~_few_matches(text["mark"], "[dD°º]")
    )
    angles = _joined(chunk, column, _few_matches(text["sign"], _MINUS), (whole, minutes, seconds), hours)
    return np.where(sexagesimal, angles, values)


def _few_matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """`matches`, for cells with few different values."""
    coded = cells.dictionary_encode(null_encoding="encode")
    return matches(coded.dictionary, pattern)[coded.indices.to_numpy()]


def _from_parts(chunk: Chunk, column: str, axis: Axis) -> NDArray[np.float64]:
    whole, minutes, seconds = (chunk.floats(f"{column}{part}") for part in ("", " minutes", " seconds"))
    chunk.refuse(np.isnan(whole) != np.isnan(minutes), column, "lacks one of its parts")
    chunk.refuse(whole % 1 > 0, column, "has a fraction, and also minutes")
    chunk.refuse(
        (whole != 0) & ((minutes < 0) | (seconds < 0)) & ~(whole < 0), column, "has negative minutes"
    )
    negative = np.signbit(whole) | (minutes < 0) | (seconds < 0)
    if (sign := f"{column} sign") in chunk:
        signs = chunk.columns[sign].cast(pa.string())
        chunk.refuse(matches(signs, r"(?i)[^-−–+ns1\s]"), sign, "is neither + nor -")
        negative |= matches(signs, f"(?i){_MINUS}|s")
    parts = (np.abs(whole), np.abs(minutes), np.abs(np.nan_to_num(seconds)))
    return _joined(chunk, column, negative & ~np.isnan(whole), parts, np.full(len(chunk), axis.hours))


def _joined(
    chunk: Chunk,
    column: str,
    negative: NDArray[np.bool_],
    parts: tuple[np.ndarray, ...],
    hours: NDArray[np.bool_],
) -> NDArray[np.float64]:
    whole, minutes, seconds = parts
    swapped = "are ra and dec swapped?"
    chunk.refuse((minutes >= 60) | (seconds > 60), column, "has 60 or more minutes or seconds")
    chunk.refuse(hours & (column == "dec"), column, f"is in hours; {swapped}")
    chunk.refuse(hours & ((whole >= 24) | negative), column, f"is not 0 to 24 hours; {swapped}")
    return (whole + minutes / 60 + seconds / 3600) * np.where(hours, 15, 1) * np.where(negative, -1, 1)
