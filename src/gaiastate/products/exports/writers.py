"""Write a table as CSV, ECSV, FITS, Parquet or GOST's CSV, holding one piece of it at a time."""

import base64
import gzip
import io
import json
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from astropy.table import Column, Table

from gaiastate.errors import InputError
from gaiastate.products.exports.gost import is_folder, write_gost
from gaiastate.products.exports.healpix import healpix_layout
from gaiastate.storage.atomic import atomic_path
from gaiastate.storage.guard import check_outputs

_ENDINGS = {
    ".csv": "csv",
    ".ecsv": "ecsv",
    ".fits": "fits",
    ".fit": "fits",
    ".parquet": "parquet",
    ".pq": "parquet",
}
_FITS_BLOCK = 2880


def write_table(tables: Table | Iterable[Table], path: str | Path, format: str | None = None) -> int:
    """Write a prediction, or its pieces from `Predictor.chunks`, and return the number of rows written.

    Args:
        tables: A table, or pieces with the same columns.
        path: The file. It is replaced only once the new one is whole.
        format: csv, ecsv, fits, parquet or gost; by default, from the ending. A further .gz compresses.
            An orbit fitter takes one star from a file in GOST's layout, so several stars also go to a
            folder, `path` without its ending, with a file for each.
    """
    return write_output(tables, path, format)[0]


def write_output(
    tables: Table | Iterable[Table], path: str | Path, format: str | None, inputs: Sequence[Any] = ()
) -> tuple[int, list[Path]]:
    """`write_table`, which spares these `inputs`, and also returns the files or folders that it wrote."""
    format = table_format(path, format)
    if not (format == "gost" and is_folder(path)):
        check_outputs([path], inputs)
    pieces = iter([tables] if isinstance(tables, Table) else tables)
    first = next(pieces, None)
    if first is None:
        raise InputError(f"{path}: there is no table to write")
    if format == "gost":
        return write_gost(first, chain([first], pieces), path, inputs)
    writer = _WRITERS[format]
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if temporary.suffix.lower() != ".gz":
            return writer(file, first, chain([first], pieces)), [Path(path)]
        with gzip.GzipFile(Path(path).name, "wb", compresslevel=1, fileobj=file) as packed:
            return writer(packed, first, chain([first], pieces)), [Path(path)]


def table_format(path: str | Path, format: str | None) -> str:
    """The format that was asked for, or that the file's ending implies."""
    name = Path(path).name.lower()
    chosen = format.strip().lower() if format else _ENDINGS.get(Path(name.removesuffix(".gz")).suffix)
    if chosen is None or chosen not in _FORMATS:
        if not format and is_folder(path):
            raise InputError(f"{path}: is a folder, which only GOST's layout can fill; name a file")
        cause = f"unknown format {format!r}" if format else "its ending names no format"
        raise InputError(f"{path}: {cause}; choose from {', '.join(_FORMATS)}")
    if chosen == "parquet" and name.endswith(".gz"):
        raise InputError(f"{path}: Parquet is compressed already; leave out .gz")
    return chosen


def _csv(file: Any, first: Table, pieces: Iterator[Table]) -> int:
    file.write((",".join(_flat(first[:0]).colnames) + "\n").encode())
    return _write_rows(file, (_no_formulas(_arrow(_flat(piece))) for piece in pieces))


def _ecsv(file: Any, first: Table, pieces: Iterator[Table]) -> int:
    header = io.StringIO()
    _flat(first[:0]).write(header, format="ascii.ecsv", delimiter=",")
    file.write(header.getvalue().encode())
    return _write_rows(file, (_arrow(_flat(piece), bools_as_words=True) for piece in pieces))


def _write_rows(file: Any, pieces: Iterable[pa.Table]) -> int:
    count = 0
    for piece in pieces:
        pyarrow.csv.write_csv(piece, file, pyarrow.csv.WriteOptions(include_header=False))
        count += len(piece)
    return count


def _parquet(file: Any, first: Table, pieces: Iterator[Table]) -> int:
    fields = [
        field.with_metadata({"unit": str(column.unit or ""), "description": column.description or ""})
        for field, column in zip(_arrow(first[:0]).schema, first.itercols(), strict=True)
    ]
    schema = pa.schema(fields)
    repeated = [field.name for field in fields if not pa.types.is_floating(field.type)] + ["ra", "dec"]
    count, widths = 0, _text_widths(first)
    # The widest text is known only at the end, so the schema that records it is stored then.
    with pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=repeated, store_schema=False) as writer:
        for piece in pieces:
            widths = {name: max(width, widths[name]) for name, width in _text_widths(piece).items()}
            writer.write_table(_arrow(piece).cast(schema))
            count += len(piece)
        metadata = _parquet_metadata(first, widths)
        stored = base64.b64encode(schema.with_metadata(metadata).serialize()).decode()
        writer.add_key_value_metadata(metadata | {"ARROW:schema": stored})
    return count


def _parquet_metadata(table: Table, widths: dict[str, int]) -> dict[str, str]:
    """`meta` as JSON, and what lets `Table.read` restore it, the units and the text."""
    from astropy.table.meta import get_yaml_from_table

    return {f"table::len::{name}": str(width) for name, width in widths.items()} | {
        "gaiastate": json.dumps(dict(table.meta)),
        "table_meta_yaml": "\n".join(get_yaml_from_table(table[:0])),
    }


def _text_widths(table: Table) -> dict[str, int]:
    texts = (column for column in table.itercols() if column.dtype.kind in "SU")
    return {text.name: max(text.dtype.itemsize // (4 if text.dtype.kind == "U" else 1), 1) for text in texts}


def _fits(file: Any, first: Table, pieces: Iterator[Table]) -> int:
    """The header needs the number of rows and the longest text, so the pieces wait in a temporary file."""
    from astropy.io import fits

    count, n_pieces, (names, cards) = 0, 0, healpix_layout(first)
    types: dict[str, np.dtype] = {}
    with tempfile.TemporaryFile(dir=Path(getattr(file, "fileobj", file).name).parent) as spool:
        for piece in pieces:
            for name in names:
                values = _ascii(np.asarray(piece[name]))
                types[name] = np.promote_types(types.get(name, values.dtype), values.dtype)
                np.save(spool, values)
            count, n_pieces = count + len(piece), n_pieces + 1
        shapes = {name: first[name].shape[1:] for name in types}
        empty = [Column(np.empty((0, *shapes[n]), kind), n, unit=first[n].unit) for n, kind in types.items()]
        header = fits.table_to_hdu(Table(empty)).header
        header["NAXIS2"] = count
        header["LONGSTRN"] = ("OGIP 1.0", "long values go on in CONTINUE cards")
        header.update(cards)
        for key, value in first.meta.items():
            if key not in cards and key != "LONGSTRN":  # as read back from FITS
                text = _escaped(value) if isinstance(value, str) else _finite(value)
                header.append((f"HIERARCH {key}", text), end=True)
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
        layout = np.dtype(
            [(n, "S1" if k.kind == "b" else k.newbyteorder(">"), shapes[n]) for n, k in types.items()]
        )
        spool.seek(0)
        for _ in range(n_pieces):
            file.write(_fits_rows(spool, layout))
    file.write(bytes(-count * layout.itemsize % _FITS_BLOCK))
    return count


def _fits_rows(spool: IO[bytes], layout: np.dtype) -> bytes:
    columns = {name: np.load(spool) for name in layout.names or ()}
    rows = np.empty(len(next(iter(columns.values()))), layout)
    for name, values in columns.items():
        rows[name] = np.where(values, b"T", b"F") if values.dtype.kind == "b" else values
    return rows.tobytes()


def _ascii(values: np.ndarray) -> np.ndarray:
    """FITS has neither signed bytes nor text beyond printable ASCII."""
    if values.dtype.kind not in "SU":
        return values.astype(np.int16) if values.dtype == np.int8 else values
    coded = _text(values).dictionary_encode()
    words = np.array([_escaped(word) for word in coded.dictionary.to_pylist()], dtype=bytes)
    return words[coded.indices.to_numpy()]


def _escaped(text: str) -> str:
    return re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), text)


def _finite(value: Any) -> Any:
    return value if np.isfinite(value) else str(value)


def _flat(table: Table) -> Table:
    """The table with a column for each draw."""
    columns = []
    for column in table.itercols():
        parts = (
            [Column(part, f"{column.name}_{i}") for i, part in enumerate(column.T)]
            if column.ndim > 1
            else [column]
        )
        columns += parts
    return Table(columns, meta=table.meta, copy=False)


def _text(values: np.ndarray) -> pa.Array:
    array = pa.array(values).cast(pa.string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _arrow(table: Table, bools_as_words: bool = False) -> pa.Table:
    def convert(values: np.ndarray) -> pa.Array:
        if values.ndim > 1:
            return pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
        if values.dtype.kind == "b" and bools_as_words:
            return pc.if_else(values, "True", "False")
        return _text(values) if values.dtype.kind in "SU" else pa.array(values)

    return pa.table({name: convert(np.asarray(table[name])) for name in table.colnames})


def _no_formulas(table: pa.Table) -> pa.Table:
    """Put an apostrophe before users' text that a spreadsheet would run."""
    for name in {"name", "gap"} & set(table.column_names):
        text = pc.replace_substring_regex(table[name], r"^([-+=@\t\r])", r"'\1")
        table = table.set_column(table.column_names.index(name), name, text)
    return table


_WRITERS: dict[str, Callable[[Any, Table, Iterator[Table]], int]] = {
    "csv": _csv,
    "ecsv": _ecsv,
    "fits": _fits,
    "parquet": _parquet,
}
_FORMATS = (*_WRITERS, "gost")
