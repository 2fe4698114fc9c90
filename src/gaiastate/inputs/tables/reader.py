"""One reader for every table that users supply, whatever its format or wrapping.

    for chunk in read_chunks("stars.csv.gz", {"ra": ["RA_ICRS"], "dec": ["DE_ICRS"]}):
        chunk.require("a star list", ["ra"], ["dec"])
        ra = chunk.floats("ra")

Formats are told from the first bytes, never from the name. Only the wanted columns are decoded.
"""

import io
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiastate.errors import InputError
from gaiastate.inputs.tables.binary import fits_tables, parquet_tables, votable_tables
from gaiastate.inputs.tables.chunk import Chunk, Wanted, unit_in_name
from gaiastate.inputs.tables.containers import reading, unpack
from gaiastate.inputs.tables.folders import list_files
from gaiastate.inputs.tables.hdf5_tables import hdf5_tables
from gaiastate.inputs.tables.header import Batch, RawTable, Selector, numbered
from gaiastate.inputs.tables.json_tables import json_tables
from gaiastate.inputs.tables.memory import memory_table
from gaiastate.inputs.tables.text import text_tables

CHUNK_ROWS = 100_000
IN_MEMORY = "the table in memory"

type TableSource = Any
"""A path, a folder, an Astropy, pandas or Arrow table or a row of one, or a mapping of names to arrays."""


@dataclass(frozen=True)
class FileBytes:
    """A file's contents, which can travel to a worker that has no access to the file."""

    name: str
    data: bytes


def is_path(source: TableSource) -> bool:
    """Whether `source` names a file or folder, rather than being a table."""
    return isinstance(source, str | os.PathLike)


def read_chunks(source: TableSource, wanted: Wanted | Selector, name: str = IN_MEMORY) -> Iterator[Chunk]:
    """Yield the wanted columns of every table in `source`, some rows at a time; at least one chunk a file.

    Args:
        wanted: Our name for each column, and its other names. Case, punctuation and a trailing unit in
            brackets do not matter. Columns that a table lacks are absent from its chunks.
        name: What messages call a table that is not in a file.
    """
    selector = wanted if isinstance(wanted, Selector) else Selector(wanted)
    if isinstance(source, FileBytes):
        yield from _read_file(
            source.name, io.BufferedReader(io.BytesIO(source.data)), len(source.data), selector
        )
    elif is_path(source):
        for path in list_files([source]):
            with reading(str(path)), path.open("rb") as stream:
                yield from _read_file(str(path), stream, path.stat().st_size, selector)
    else:
        yield from _read_table(memory_table(name, source, selector.wanted, CHUNK_ROWS), selector)


def whole_tables(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """The chunks of each table joined into one, for a reader that must see all its rows at once."""
    for _, group in groupby(chunks, lambda chunk: (chunk.file, list(chunk.header))):
        parts = list(group)
        columns = {
            name: pa.concat_arrays([part.columns[name] for part in parts]) for name in parts[0].columns
        }
        yield replace(parts[0], columns=columns, rows=np.concatenate([part.rows for part in parts]))


def _read_file(name: str, packed: io.BufferedReader, size: int, selector: Selector) -> Iterator[Chunk]:
    with reading(name):
        for file, stream in unpack(name, packed, size):
            yield from _read_tables(_tables(file, stream, selector), selector)


def _tables(file: str, stream: io.BufferedReader, selector: Selector) -> Iterator[RawTable]:
    start = stream.peek(4096)[:4096]
    markup = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    if start.startswith(b"PAR1"):
        return parquet_tables(file, stream, selector.wanted, CHUNK_ROWS)
    if start.startswith(b"SIMPLE  ="):
        return fits_tables(file, stream, CHUNK_ROWS)
    if any(start.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048)):
        return hdf5_tables(file, stream, CHUNK_ROWS)
    if re.match(rb'\{\s*["}]|\[\s*[\[{\]]', markup):
        return json_tables(file, stream, selector, CHUNK_ROWS)
    if markup.startswith((b"<!doctype html", b"<html", b"<table")):
        raise InputError(f"{file}: is a web page, not a table; the download probably failed")
    if markup.startswith((b"<?xml", b"<votable", b"<!")) or (markup.startswith(b"::") and b"<?xml" in markup):
        return votable_tables(file, stream, selector.wanted, CHUNK_ROWS)
    return text_tables(file, stream, selector)


def _read_tables(tables: Iterable[RawTable], selector: Selector) -> Iterator[Chunk]:
    """Those that the selector accepts. If there are none, the first is given with no rows, to be refused."""
    others, accepted = [], []
    for table in tables:
        if selector.accepts(table):
            accepted.append(table.header)
            yield from _read_table(table, selector)
        else:
            others.append(table.header)
    if not accepted:
        nothing = pa.array([], pa.string())
        empty = RawTable(
            others[0], lambda _: nothing, lambda at: iter([Batch(dict.fromkeys(at, nothing), numbered(0, 0))])
        )
        yield from _read_table(empty, selector)
    else:
        selector.finished(accepted, others)


def _read_table(table: RawTable, selector: Selector) -> Iterator[Chunk]:
    header, chosen = table.header, selector.choose(table)
    names = header.names
    units = {ours: header.headings[i].unit or unit_in_name(names[i]) for ours, i in chosen.items()}
    # Astropy may save a masked column as two.
    masks = {i: names.index(f"{names[i]}.mask") for i in chosen.values() if f"{names[i]}.mask" in names}
    for columns, rows, faults in table.batches(sorted({*chosen.values(), *masks.values()})):
        if faults and not selector.skips_bad_rows:
            raise InputError(f"{header.file}: row {min(faults)}: {faults[min(faults)]}")
        for position, mask in masks.items():
            masked = Chunk(header.file, {"mask": columns[mask]}, rows).bools("mask")
            columns[position] = pc.if_else(masked, None, columns[position])
        cells = {ours: columns[i] for ours, i in chosen.items()}
        yield Chunk(header.file, cells, rows, names, units, header.meta, header.delimiter, faults)
