"""Tables and rows held in Python: Astropy's, pandas', Arrow's, NumPy's, and plain mappings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gaiastate.errors import InputError
from gaiastate.inputs.tables.chunk import Wanted
from gaiastate.inputs.tables.coordinates import are_coordinates, coordinate_columns
from gaiastate.inputs.tables.header import SAMPLE_ROWS, Batch, Header, Heading, RawTable, numbered
from gaiastate.inputs.tables.nested import unnested

_COORDINATE_UNITS = {"ra": "deg", "dec": "deg", "parallax": "mas", "pmra": "mas/yr", "pmdec": "mas/yr"}


def memory_table(file: str, table: Any, wanted: Wanted, size: int) -> RawTable:
    """A table, or one row of one, to be read `size` rows at a time."""
    table = _as_table(table)
    stated = getattr(table, "meta", None) if hasattr(table, "colnames") else getattr(table, "attrs", None)
    meta = {str(key).lower(): _keyword(value) for key, value in _keywords(stated).items()}
    pairs = [
        pair for name, column in _named(unnested(table, wanted)) for pair in _described(file, name, column)
    ]
    if schema := getattr(table, "schema", None) if isinstance(table, pa.Table | pa.RecordBatch) else None:
        units = {field.name: (field.metadata or {}).get(b"unit", b"").decode() for field in schema}
        pairs = [(replace(heading, unit=units.get(heading.name, "")), column) for heading, column in pairs]

    def sample(position: int) -> pa.Array:
        column = pairs[position][1]
        return to_arrow(getattr(column, "iloc", column)[:SAMPLE_ROWS])

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        columns = {i: to_arrow(pairs[i][1]) for i in positions}
        lengths = {len(column) for column in columns.values()} or {0}
        if len(lengths) > 1:
            raise InputError(f"{file}: its columns differ in length")
        count = lengths.pop()
        for first in range(0, max(count, 1), size):
            part = {i: column[first : first + size] for i, column in columns.items()}
            yield Batch(part, numbered(first, min(size, count - first)))

    return RawTable(Header(file, [heading for heading, _ in pairs], meta), sample, batches)


def _as_table(table: Any) -> Any:
    """A row, a list of rows or a service's result as a table; any other as it is."""
    if hasattr(table, "colnames") and hasattr(table, "table"):  # Astropy's Row
        return table.table[[table.index]]
    if hasattr(table, "iloc") and not hasattr(table, "columns"):
        return {name: [value] for name, value in table.items()}
    if hasattr(table, "reset_index") and any(table.index.names):
        return table.reset_index(drop=all(name in table.columns for name in table.index.names))
    if isinstance(table, np.void | np.ma.mvoid):
        return np.ma.atleast_1d(table)
    if hasattr(table, "_asdict"):
        table = table._asdict()
    if isinstance(table, Mapping) and not any(_is_column(value) for value in table.values()):
        return {name: [value] for name, value in table.items()}
    if isinstance(table, list | tuple) and table and all(hasattr(row, "keys") for row in table):
        if all(hasattr(row, "table") for row in table):
            from astropy.table import vstack

            return vstack([_as_table(row) for row in table])
        names = {name: None for row in table for name in row.keys()}  # noqa: SIM118 (a Row iterates its values)
        return {name: [row[name] if name in list(row.keys()) else None for row in table] for name in names}
    for method in ("to_table", "to_arrow"):  # pyvo's results, and Polars
        if hasattr(table, method) and not hasattr(table, "iloc"):
            return getattr(table, method)()
    return table


def _is_column(value: Any) -> bool:
    return isinstance(value, list | tuple | range | pa.Array | pa.ChunkedArray) or bool(
        getattr(value, "shape", ())
    )


def _named(table: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(table, pa.Table | pa.RecordBatch):
        return zip(table.column_names, table.columns, strict=True)
    if isinstance(table, Mapping) or hasattr(table, "iloc"):
        count = max((len(value) for _, value in table.items() if _is_column(value)), default=1)
        return ((str(name), value if _is_column(value) else [value] * count) for name, value in table.items())
    names = getattr(table, "colnames", None)
    if names is None and (names := getattr(getattr(table, "dtype", None), "names", None)) is None:
        raise InputError(f"expected a path or a table, not {type(table).__name__}")
    return ((str(name), table[name]) for name in names)


def _described(file: str, name: str, column: Any) -> Iterator[tuple[Heading, Any]]:
    """A column with its heading. A column of coordinates becomes several, named as Astropy saves them."""
    if are_coordinates(column):
        for part, values in coordinate_columns(column).items():
            yield Heading(f"{name}.{part}", _COORDINATE_UNITS.get(part, ""), system="ICRS"), values
        return
    cells = (
        column
        if isinstance(column, list | tuple) or getattr(column, "dtype", None) == np.dtype(object)
        else ()
    )
    first: Any = next((cell for cell in cells if hasattr(cell, "unit") or hasattr(cell, "jyear")), None)
    if hasattr(first, "jyear"):
        column = [cell and cell.jyear for cell in column]
    elif hasattr(first, "unit") and not np.ndim(first):
        column = _one_quantity(file, name, column, first.unit)
    elif hasattr(column, "jyear"):
        column = column.jyear
    info = getattr(column, "info", None) if not hasattr(column, "iloc") else None
    meta = getattr(info, "meta", None) or {}
    unit = getattr(column, "unit", None) or getattr(column, "attrs", {}).get("units")
    yield (
        Heading(name, str(unit or ""), getattr(info, "description", None) or "", str(meta.get("ucd", ""))),
        column,
    )


def _one_quantity(file: str, name: str, cells: Any, unit: Any) -> Any:
    """Cells that each have a unit of their own, in the first one's."""
    try:
        absent = [cell is None or np.any(getattr(cell, "mask", False)) for cell in cells]
        values = [
            np.nan if no else float(cell.to_value(unit)) for no, cell in zip(absent, cells, strict=True)
        ]
    except (AttributeError, ValueError, TypeError) as error:
        raise InputError(f"{file}: the values of {name} are not all in units like {unit}") from error
    return np.array(values) * unit


def _keywords(meta: Any) -> dict[str, Any]:
    """Metadata, with the keywords of an IPAC table that Astropy has read among the rest."""
    meta = dict(meta or {})
    keywords = meta.get("keywords")
    pairs = keywords.items() if isinstance(keywords, Mapping) else ()
    return meta | {key: value.get("value") for key, value in pairs if isinstance(value, Mapping)}


def _keyword(value: Any) -> str:
    timed = hasattr(value, "jyear") and value.isscalar and not value.format.endswith("year_str")
    return str(value.jyear if timed else value)


def plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One Arrow array of ordinary values."""
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    kinds = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_null, pa.types.is_string_view)
    return cells.cast(pa.string()) if any(kind(cells.type) for kind in kinds) else cells


def to_arrow(column: Any) -> pa.Array:
    """Any column as Arrow, masked cells as nulls, and never with integers passing through floats."""
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return plain(column)
    if hasattr(column, "iloc") and column.dtype != object:
        return plain(pa.array(column, from_pandas=True))
    if isinstance(column, list | tuple):
        column = np.fromiter(column, object, len(column))
    values = np.asarray(getattr(column, "unmasked", column))
    mask = None if hasattr(column, "iloc") else getattr(column, "mask", None)
    mask = np.broadcast_to(False if mask is None else np.asarray(mask), values.shape)
    if values.dtype == object and any(
        getattr(cell, "dtype", np.dtype(int)).kind in "SU" for cell in values[:100]
    ):
        values = np.array([_joined(cell) for cell in values], object)
    if values.ndim > 1 or (values.dtype == object and any(np.ndim(cell) for cell in values[:100])):
        cells = (
            [np.ma.array(v, mask=m) for v, m in zip(values, mask, strict=True)] if values.ndim > 1 else values
        )
        parts = [to_arrow(cell) if np.ndim(cell) and len(cell) else None for cell in cells]
        offsets = np.cumsum([0] + [len(part or ()) for part in parts])
        return pa.LargeListArray.from_arrays(
            offsets, pa.concat_arrays([p for p in parts if p] or [pa.nulls(0)])
        )
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind == "U":
        return plain(pa.array(values.astype(values.dtype.newbyteorder("="), copy=False), mask=np.array(mask)))
    if values.dtype.kind not in "biuf":
        text = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in values]
        missing = [cell is None or cell is np.ma.masked for cell in values]
        missing = mask | np.array(missing, bool) | np.isin(np.array(text, object), ("nan", "<NA>"))
        return pa.array(text, pa.string(), mask=missing)
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False), mask=np.array(mask))


def _joined(cell: Any) -> Any:
    """FITS keeps text of varying length as arrays of single letters."""
    if not isinstance(cell, np.ndarray) or cell.dtype.kind not in "SU" or cell.ndim != 1:
        return cell
    letters = np.asarray(cell).astype("U").tolist()
    return "".join(letter or " " for letter in letters) if all(len(x) <= 1 for x in letters) else letters
