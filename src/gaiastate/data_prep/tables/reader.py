"""One reader for every table that users supply, whatever its format or wrapping.

    for chunk in read_chunks("stars.csv.gz", {"ra": ["RA_ICRS"], "dec": ["DE_ICRS"]}):
        chunk.require("a star list", ["ra"], ["dec"])
        ra = chunk.floats("ra")

Formats are told from the first bytes, never from the name. Only the wanted columns are decoded.
"""

import io
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiastate.data_prep.tables.chunk import Chunk, Wanted, choose_columns, unit_in_name
from gaiastate.data_prep.tables.containers import list_files, reading, seekable, unpack
from gaiastate.data_prep.tables.nested import column_at, flat_fields, parquet_paths, unnested
from gaiastate.data_prep.tables.text import read_text, wide_encoding
from gaiastate.errors import InputError

CHUNK_ROWS = 100_000
MAX_VOTABLE_BYTES = 1 << 30  # the one format that must be read whole

type TableSource = Any
"""A path, a folder, an Astropy, pandas or Arrow table, or a mapping of names to arrays."""

_ASTROPY = Lock()  # warning filters are global, so only one thread may change them


@dataclass(frozen=True)
class FileBytes:
    """A file's contents, which can travel to a worker that has no access to the file."""

    name: str
    data: bytes


def is_path(source: TableSource) -> bool:
    """Whether `source` names a file or folder, rather than being a table."""
    return isinstance(source, str | os.PathLike)


def read_chunks(source: TableSource, wanted: Wanted) -> Iterator[Chunk]:
    """Yield the wanted columns of every table in `source`, some rows at a time; at least one chunk a table.

    Args:
        wanted: Our name for each column, and its other names. Case, punctuation and a trailing unit in
            brackets do not matter. Columns that a table lacks are absent from its chunks.
    """
    if isinstance(source, FileBytes):
        yield from _read_file(
            source.name, io.BufferedReader(io.BytesIO(source.data)), len(source.data), wanted
        )
    elif is_path(source):
        for path in list_files([source]):
            with reading(str(path)), path.open("rb") as stream:
                yield from _read_file(str(path), stream, path.stat().st_size, wanted)
    else:
        yield from _read_memory("the table in memory", source, wanted)


def _read_file(name: str, packed: io.BufferedReader, size: int, wanted: Wanted) -> Iterator[Chunk]:
    with reading(name):
        for file, stream in unpack(name, packed, size):
            start = stream.peek(512)[:512]
            markup = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
            if start.startswith(b"PAR1"):
                yield from _read_parquet(file, stream, wanted)
            elif start.startswith(b"SIMPLE  ="):
                yield from _read_fits(file, stream, wanted)
            elif markup.startswith((b"<!doctype html", b"<html")):
                raise InputError(f"{file}: is a web page, not a table; the download probably failed")
            elif markup.startswith((b"<?xml", b"<votable", b"<!")):
                yield from _read_votable(file, stream, wanted)
            else:
                yield from read_text(file, stream, wanted)


@contextmanager
def _parsing(file: str, kind: str) -> Iterator[None]:
    """The libraries report a malformed file through many exception types, and harmless quirks as warnings."""
    try:
        with _ASTROPY, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        detail = str(error).partition("\n")[0][:120]
        raise InputError(f"{file}: is a truncated or damaged {kind} file ({detail})") from error


def _read_parquet(file: str, stream: io.BufferedReader, wanted: Wanted) -> Iterator[Chunk]:
    try:
        with seekable(stream) as source, pq.ParquetFile(source, pre_buffer=False) as parquet:
            schema = parquet.schema_arrow
            fields = flat_fields(schema, wanted)
            header = [field.name for field, _ in fields]
            found = choose_columns(file, header, wanted)
            chosen = {k: fields[i][0] for k, i in found.items()}
            places = {k: fields[i][1] for k, i in found.items()}
            units = {k: (f.metadata or {}).get(b"unit", b"").decode() for k, f in chosen.items()}
            units = {k: unit or unit_in_name(chosen[k].name) for k, unit in units.items()}
            meta = {
                k.decode().lower(): v.decode(errors="replace") for k, v in (schema.metadata or {}).items()
            }
            arrays = any(pa.types.is_nested(schema.field(top).type) for top, _ in places.values())
            size, names = CHUNK_ROWS // (100 if arrays else 1), parquet_paths(parquet, list(places.values()))
            batches = parquet.iter_batches(size, columns=names, use_threads=False)
            done = 0
            for batch in batches if parquet.metadata.num_rows and names else [schema.empty_table()]:
                columns = {k: _plain(column_at(batch, place)) for k, place in places.items()}
                yield Chunk(file, columns, np.arange(len(batch)) + done + 1, header, units, meta)
                done += len(batch)
    except pa.ArrowException as error:
        raise InputError(f"{file}: is a truncated or damaged Parquet file ({str(error)[:120]})") from error


def _read_fits(file: str, stream: io.BufferedReader, wanted: Wanted) -> Iterator[Chunk]:
    from astropy.io import fits

    with seekable(stream) as source:
        size = source.seek(0, os.SEEK_END)
        source.seek(0)
        with _parsing(file, "FITS"):
            hdus = fits.open(source, lazy_load_hdus=False)
            tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
            last = hdus[-1].fileinfo()
            if size < last["datLoc"] + hdus[-1].size or size > last["datLoc"] + last["datSpan"] + 2880:
                raise InputError(f"{file}: is a truncated FITS file; download or copy it again")
            if not tables:
                raise InputError(f"{file}: is a FITS file with no table, or is truncated")
            useful = [hdu for hdu in tables if choose_columns(file, hdu.columns.names, wanted)]
        for hdu in useful or tables[:1]:
            names = hdu.columns.names
            chosen = {k: hdu.columns[i] for k, i in choose_columns(file, names, wanted).items()}
            units = {k: column.unit or "" for k, column in chosen.items()}
            meta = {k.lower(): str(v) for header in (hdus[0].header, hdu.header) for k, v in header.items()}
            for first in range(0, max(hdu.header["NAXIS2"], 1), CHUNK_ROWS):
                with _parsing(file, "FITS"):
                    part = hdu.data[first : first + CHUNK_ROWS]
                    columns = {k: _to_arrow(_without_nulls(part[c.name], c.null)) for k, c in chosen.items()}
                yield Chunk(file, columns, np.arange(len(part)) + first + 1, names, units, meta)


def _without_nulls(values: np.ndarray, null: Any) -> np.ndarray:
    return np.ma.masked_equal(values, null) if isinstance(null, int) and values.dtype.kind == "i" else values


def _as_utf8(markup: bytes) -> bytes:
    """XML in the one encoding that Astropy always reads, from the one that it marks or declares."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", markup)
    encoding = wide_encoding(markup[:4]) or (declared[1].decode() if declared else "utf-8-sig")
    return re.sub(
        r"^\s*(<\?xml[^>]*>)?\s*", '<?xml version="1.0"?>', markup.decode(encoding, "replace")
    ).encode()


def _read_votable(file: str, stream: io.BufferedReader, wanted: Wanted) -> Iterator[Chunk]:
    from astropy.io import votable

    data = bytearray()
    while block := stream.read(1 << 24):
        data += block
        if len(data) > MAX_VOTABLE_BYTES:
            raise InputError(
                f"{file}: a VOTable may be {MAX_VOTABLE_BYTES >> 30} GB at most; use Parquet or FITS"
            )
    with _parsing(file, "VOTable"):
        markup = _as_utf8(bytes(data))
    if re.search(rb"<(\w+:)?STREAM[^>]*\shref\s*=|<!ENTITY", markup):
        raise InputError(f"{file}: refers to data kept elsewhere; save the VOTable with its data inside")
    with _parsing(file, "VOTable"):
        document = votable.parse(io.BytesIO(markup), verify="ignore")
        found = []
        for table in document.iter_tables():
            params = [*document.iter_fields_and_params(), *table.params]  # the table's own come last and win
            meta = {p.name: p.value for p in params if isinstance(p, votable.tree.Param)}
            found.append(table.to_table(use_names_over_ids=True))
            found[-1].meta = meta
    if not found:
        raise InputError(f"{file}: is XML with no table in it; the query or download probably failed")
    for table in [t for t in found if choose_columns(file, t.colnames, wanted)] or found[:1]:
        yield from _read_memory(file, table, wanted)


def _read_memory(file: str, table: Any, wanted: Wanted) -> Iterator[Chunk]:
    if hasattr(table, "reset_index") and any(table.index.names):
        table = table.reset_index(drop=all(name in table.columns for name in table.index.names))
    table = unnested(table, wanted)
    labels = getattr(table, "column_names", None) or getattr(table, "colnames", None)
    if labels is None and not (isinstance(table, Mapping) or hasattr(table, "columns")):
        labels = getattr(getattr(table, "dtype", None), "names", None)
        if labels is None:
            raise InputError(f"expected a path or a table, not {type(table).__name__}")
    labels = list(table.keys() if labels is None else labels)
    names = [str(label) for label in labels]
    chosen = choose_columns(file, names, wanted)
    units = {
        k: str(getattr(table[labels[i]], "unit", None) or unit_in_name(names[i])) for k, i in chosen.items()
    }
    columns = {k: _to_arrow(table[labels[i]]) for k, i in chosen.items()}
    lengths = {len(column) for column in columns.values()} or {0}
    if len(lengths) > 1:
        raise InputError(f"{file}: its columns differ in length")
    stated = getattr(table, "meta", None) if hasattr(table, "colnames") else getattr(table, "attrs", None)
    meta = {str(k).lower(): str(v) for k, v in (stated or {}).items()}
    rows = np.arange(lengths.pop()) + 1
    for first in range(0, max(len(rows), 1), CHUNK_ROWS):
        part = slice(first, first + CHUNK_ROWS)
        yield Chunk(file, {k: v[part] for k, v in columns.items()}, rows[part], names, units, meta)


def _plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    return (
        cells.cast(pa.string()) if pa.types.is_binary(cells.type) or pa.types.is_null(cells.type) else cells
    )


def _to_arrow(column: Any) -> pa.Array:
    """Any column as Arrow, masked cells as nulls, and never with integers passing through floats."""
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return _plain(column)
    if hasattr(column, "iloc") and column.dtype != object:
        return _plain(pa.array(column, from_pandas=True))
    values = np.asarray(column, dtype=object if isinstance(column, list | tuple) else None)
    mask = None if hasattr(column, "iloc") else getattr(column, "mask", None)
    mask = np.broadcast_to(False if mask is None else np.asarray(mask), values.shape)
    if values.ndim > 1 or (values.dtype == object and any(np.ndim(cell) for cell in values[:100])):
        cells = (
            [np.ma.array(v, mask=m) for v, m in zip(values, mask, strict=True)] if values.ndim > 1 else values
        )
        parts = [_to_arrow(cell) if np.ndim(cell) and len(cell) else None for cell in cells]
        offsets = np.cumsum([0] + [len(part or ()) for part in parts])
        return pa.LargeListArray.from_arrays(
            offsets, pa.concat_arrays([p for p in parts if p] or [pa.nulls(0)])
        )
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind not in "biuf":
        missing = mask | np.array([cell is None or str(cell) in ("nan", "<NA>") for cell in values], bool)
        text = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in values]
        return pa.array(text, pa.string(), mask=missing)
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False), mask=np.array(mask))
