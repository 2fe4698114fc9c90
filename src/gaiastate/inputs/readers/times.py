"""Users' times, on whichever clock they keep, as t_bary = BJD(TCB) − 2455197.5.

The mission is at numbers that no two of the usual clocks share, so the values show the clock. Where they
could be on two, the heading decides, or the table is refused.
"""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.light_curve_columns import FIRST, LAST, ZEROS, clock_of
from gaiastate.inputs.tables.chunk import Chunk, matches
from gaiastate.inputs.tables.reader import TableSource
from gaiastate.spacecraft.clocks import JD_ZERO, t_to_tdb, t_to_utc, utc_to_t, year_to_t

_OURS = f"t_bary, BJD(TCB) - {JD_ZERO}"
_DATE = r"^\d{4}-\d\d"
_YEARS = (1990, 2040)  # also numbers of days in the summer of 2015
_UNITS = re.compile(r"(?i)((d|days?|yr|years?|[bhm]?jd|bmjd|tcb|tdb|utc|ut)[\W_]*)*")
_NEW_YEAR = np.datetime64("2010-01-01", "us")


def read_time(value: Any, name: str) -> float:
    """One time: an Astropy `Time`, a UTC date, or a number that is t_bary, a JD or an MJD."""
    if hasattr(value, "jyear") and value.isscalar:
        return float(_from_astropy(value) - JD_ZERO)
    try:
        dated = isinstance(value, np.datetime64) or hasattr(value, "isoformat") or re.match(_DATE, str(value))
        t = float(_from_dates(value) if dated else getattr(value, "value", value))
    except (TypeError, ValueError):
        t = np.nan
    if np.isnan(t):
        raise InputError(f"{name} must be a date such as 2016-03-01, a JD, an MJD or t_bary, not {value!r}")
    if dated:
        return t
    if 2014 <= t <= 2026 and round(t, 1) == t:
        day = np.datetime_as_string(t_to_utc(t), unit="D")
        notice(f"{name} = {t:g} is read as t_bary, which is {day}; for a year, write {int(t)}-01-01")
    clock = clock_of(t) or ("Julian dates" if t > 2e6 else "modified Julian dates" if t > 4e4 else "")
    return t - ZEROS.get(clock, 0)


def with_plain_times(source: TableSource) -> TableSource:
    """A table in memory, with its columns of Astropy's `Time` as Julian dates in TCB."""
    columns = source.columns if hasattr(source, "colnames") else source
    if not isinstance(columns, Mapping) or not any(hasattr(part, "jyear") for part in columns.values()):
        return source
    return {name: _from_astropy(part) if hasattr(part, "jyear") else part for name, part in columns.items()}


def column_times(chunk: Chunk, headings: Mapping[str, str]) -> list[np.ndarray]:
    """Columns that share a clock, from all the rows of one table. Missing times are NaN.

    Args:
        headings: The table's own name for each of those columns of `chunk`.
    """
    filled = [column for column in headings if chunk.cells(column).drop_null()]
    if any(_holds_dates(chunk, column) for column in filled):
        notice(f"{chunk.file}: its dates are read as UTC at the barycentre")
        return [_column_of_dates(chunk, column) for column in headings]
    values = np.array([chunk.floats(column) for column in headings])
    if not np.isfinite(values).any():
        return list(values)
    heading, unit = headings[filled[0]], chunk.units.get(filled[0], "")
    if not _UNITS.fullmatch(unit):
        raise InputError(f"{chunk.file}: {heading} is in {unit}; give {_OURS}, a JD, an MJD or a date")
    said = f"{heading} {unit}".lower()
    if re.search("year|yr", said):
        return list(year_to_t(values))
    clock = _clock(chunk.file, heading, said, values[np.isfinite(values)])
    if clock == _OURS:
        if not re.search("bary|transit|obs.?time", said):
            notice(f"{chunk.file}: {heading} is read as {_OURS}")
        return list(values)
    scale = next((scale for scale in ("TDB", "UTC") if scale.lower() in said), "TCB")
    notice(f"{chunk.file}: {heading} is read as {clock}, at the barycentre and in {scale}")
    return list(_to_tcb(values - ZEROS[clock], scale))


def _clock(file: str, heading: str, said: str, values: np.ndarray) -> str:
    """The one clock on which the span of the values meets the mission."""
    low, high = values.min(), values.max()
    zeros = ZEROS if "jd" in said else {_OURS: 0.0} | ZEROS
    fits = [clock for clock, zero in zeros.items() if low - zero < LAST and high - zero > FIRST]
    if _OURS in fits and re.search("bary|transit|obs.?time", said):
        return _OURS
    if fits == [_OURS] and _YEARS[0] <= low and high <= _YEARS[1]:
        raise InputError(f"{file}: {heading} could be years or days; put `year` or `t_bary` in its heading")
    if len(fits) > 1:
        raise InputError(
            f"{file}: {heading} runs from {low:.10g} to {high:.10g}, so it could be {' or '.join(fits)}; "
            "put `t_bary` in its heading, or give whole Julian dates"
        )
    if not fits:
        raise InputError(
            f"{file}: {heading} runs from {low:.10g} to {high:.10g}, which is outside the mission; give "
            f"{_OURS}, a JD, an MJD or a date, and not a phase or a time since some event"
        )
    return fits[0]


def _to_tcb(t: np.ndarray, scale: str) -> np.ndarray:
    """From Julian dates less 2455197.5. The scales differ by under two minutes, and that changes slowly."""
    near = np.nan_to_num(t).clip(FIRST, LAST)
    if scale == "UTC":
        return t + near - (t_to_utc(near) - _NEW_YEAR) / np.timedelta64(1, "D")
    return t + near - t_to_tdb(near) if scale == "TDB" else t


def _from_astropy(time: Any) -> np.ndarray:
    return time.tcb.jd


def _from_dates(dates: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # NumPy applies a time zone, and warns that it has
        return utc_to_t(dates)


def _holds_dates(chunk: Chunk, column: str) -> bool:
    return pa.types.is_temporal(chunk.columns[column].type) or any(matches(chunk.cells(column), _DATE))


def _column_of_dates(chunk: Chunk, column: str) -> np.ndarray:
    texts, t = chunk.cells(column).to_pylist(), np.full(len(chunk), np.nan)
    for row, text in enumerate(texts):
        if text is not None:
            try:
                t[row] = _from_dates(text) if re.match(_DATE, text) else np.inf
            except ValueError:
                t[row] = np.inf
    chunk.refuse(np.isinf(t), column, "is not a date such as 2016-03-01T12:00")
    return t
