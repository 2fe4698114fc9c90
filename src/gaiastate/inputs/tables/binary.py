"""The tables of Parquet, FITS and VOTable files."""

import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiastate.errors import InputError, notice
from gaiastate.inputs.tables.chunk import Wanted
from gaiastate.inputs.tables.containers import seekable
from gaiastate.inputs.tables.encodings import wide_encoding
from gaiastate.inputs.tables.header import SAMPLE_ROWS, Batch, Header, Heading, RawTable, numbered
from gaiastate.inputs.tables.memory import memory_table, plain, to_arrow
from gaiastate.inputs.tables.nested import column_at, flat_fields, parquet_paths
from gaiastate.inputs.tables.parsing import parsing
from gaiastate.inputs.tables.saved_meta import with_saved_meta

MAX_VOTABLE_BYTES = 1 << 30  # the one format that must be read whole

_FITS_KEYS = ("TUNIT", "TCUNI", "TCOMM", "TUCD")


def parquet_tables(file: str, stream: io.BufferedReader, wanted: Wanted, size: int) -> Iterator[RawTable]:
    """Yield the file's one table, to be read `size` rows at a time."""
    with seekable(stream) as source:
        with _arrow_errors(file):
            parquet = pq.ParquetFile(source, pre_buffer=False)
            schema = parquet.schema_arrow
            fields = flat_fields(schema, wanted)
            headings = [
                Heading(f.name, *map(_text(f.metadata).get, ("unit", "description", "ucd"), [""] * 3))
                for f, _ in fields
            ]
        meta = _text(schema.metadata)
        headings, saved = with_saved_meta(headings, meta.pop("table_meta_yaml", ""))

        def batches(positions: Sequence[int], size: int = size) -> Iterator[Batch]:
            places, done = {i: fields[i][1] for i in positions}, 0
            if any(pa.types.is_nested(schema.field(top).type) for top, _ in places.values()):
                size = max(size // 100, 1)
            with _arrow_errors(file):
                names = parquet_paths(parquet, list(places.values()))
                parts = parquet.iter_batches(size, columns=names, use_threads=False)
                for part in parts if parquet.metadata.num_rows and names else [schema.empty_table()]:
                    columns = {i: plain(column_at(part, place)) for i, place in places.items()}
                    yield Batch(columns, numbered(done, len(part)))
                    done += len(part)

        def sample(position: int) -> pa.Array:
            return next(batches([position], SAMPLE_ROWS)).columns[position]

        yield RawTable(Header(file, headings, meta | saved), sample, batches)


def _text(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    return {
        k.decode(errors="replace").lower(): v.decode(errors="replace") for k, v in (metadata or {}).items()
    }


@contextmanager
def _arrow_errors(file: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, UnicodeError, KeyError) as error:
        raise InputError(f"{file}: is a truncated or damaged Parquet file ({str(error)[:120]})") from error


def fits_tables(file: str, stream: io.BufferedReader, size: int) -> Iterator[RawTable]:
    """Yield each table of the file, to be read `size` rows at a time."""
    from astropy.io import fits

    with seekable(stream) as source:
        length = source.seek(0, os.SEEK_END)
        source.seek(0)
        with parsing(file, "FITS"):
            hdus = fits.open(source, lazy_load_hdus=False)
            tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
            last = hdus[-1].fileinfo()
            if length < last["datLoc"] + hdus[-1].size or length > last["datLoc"] + last["datSpan"] + 2880:
                raise InputError(f"{file}: is a truncated FITS file; download or copy it again")
            if not tables:
                raise InputError(f"{file}: is a FITS file with no table, or is truncated")
            headers = [_fits_header(file, hdus[0].header, hdu) for hdu in tables]
        for header, hdu in zip(headers, tables, strict=True):
            yield RawTable(header, partial(_fits_sample, file, hdu), partial(_fits_batches, file, hdu, size))


def _fits_header(file: str, primary: Any, hdu: Any) -> Header:
    cards, headings = hdu.header, []
    for number, name in enumerate(hdu.columns.names, 1):
        unit, axis_unit, description, ucd = (str(cards.get(f"{key}{number}", "")) for key in _FITS_KEYS)
        keys = {"frame": f"RADE{number}", "equinox": f"EQUI{number}"}
        system = " ".join(f"{word} {cards[key]}" for word, key in keys.items() if key in cards)
        description = description or (cards.comments[f"TTYPE{number}"] if f"TTYPE{number}" in cards else "")
        headings.append(Heading(name or "", unit or axis_unit, description, ucd, system))
    comments = "\n".join(cards.get("COMMENT", ()))
    if saved := re.search(r"(?s)BEGIN-ASTROPY-SERIALIZED-COLUMNS--\n(.*)\n--END-ASTROPY", comments):
        headings, _ = with_saved_meta(headings, saved[1].replace("\\\n", ""))
    meta = {key.lower(): str(value) for header in (primary, cards) for key, value in header.items()}
    return Header(file, headings, meta, title=hdu.name)


def _fits_sample(file: str, hdu: Any, position: int) -> pa.Array:
    return next(_fits_batches(file, hdu, SAMPLE_ROWS, [position])).columns[position]


def _fits_batches(file: str, hdu: Any, size: int, positions: Sequence[int]) -> Iterator[Batch]:
    with parsing(file, "FITS"):
        count = hdu.header["NAXIS2"]
        # A slice of the table loses the heap, where cells of varying length are kept.
        varying = {i: hdu.data.field(i) for i in positions if re.search("[PQ]", str(hdu.columns[i].format))}
    for first in range(0, max(count, 1), size):
        with parsing(file, "FITS"):
            rows = slice(first, first + size)
            part = hdu.data[rows]
            cells = {i: varying[i][rows] if i in varying else part.field(i) for i in positions}
            columns = {i: to_arrow(_without_nulls(cells[i], hdu.columns[i].null)) for i in positions}
        yield Batch(columns, numbered(first, len(part)))


def _without_nulls(values: np.ndarray, null: Any) -> np.ndarray:
    return np.ma.masked_equal(values, null) if isinstance(null, int) and values.dtype.kind == "i" else values


def votable_tables(file: str, stream: io.BufferedReader, wanted: Wanted, size: int) -> Iterator[RawTable]:
    """Yield each table of the file, to be read `size` rows at a time."""
    from astropy.io import votable

    data = bytearray()
    while block := stream.read(1 << 24):
        data += block
        if len(data) > MAX_VOTABLE_BYTES:
            limit = f"{MAX_VOTABLE_BYTES >> 30} GB"
            raise InputError(f"{file}: a VOTable may be {limit} at most; use Parquet or FITS")
    with parsing(file, "VOTable"):
        markup = _as_utf8(bytes(data))
    if re.search(rb"<(\w+:)?STREAM[^>]*\shref\s*=|<!ENTITY", markup):
        raise InputError(f"{file}: refers to data kept elsewhere; save the VOTable with its data inside")
    with parsing(file, "VOTable"):
        document = votable.parse(io.BytesIO(markup), verify="ignore")
        systems = _coordinate_systems(markup)
        found = []
        for table in document.iter_tables():
            params = [*document.iter_fields_and_params(), *table.params]  # the table's own come last and win
            cells = table.to_table(use_names_over_ids=True)
            cells.meta = {p.name: p.value for p in params if isinstance(p, votable.tree.Param)}
            raw = memory_table(file, cells, wanted, size)
            only = next(iter(systems.values())) if len(systems) == 1 else ""
            headings = [
                replace(heading, system=systems.get(field.ref, ""), ucd=field.ucd or "")
                for heading, field in zip(raw.header.headings, table.fields, strict=True)
            ]
            meta = {**raw.header.meta, "coosys": "" if any(h.system for h in headings) else only}
            found.append(raw._replace(header=Header(file, headings, meta, title=table.name or "")))
    if re.search(rb"""<INFO[^>]*(value=["']OVERFLOW|truncated result)""", markup):
        notice(f"{file}: the service cut this table short; ask it for more rows")
    if not found:
        raise InputError(f"{file}: is XML with no table in it; the query or download probably failed")
    yield from found


def _coordinate_systems(markup: bytes) -> dict[str, str]:
    """Each COOSYS in words, by its ID. Astropy drops those in an old file's DEFINITIONS."""
    systems = {}
    for element in re.findall(rb"<(?:\w+:)?COOSYS\s([^>]*)", markup):
        stated = dict(re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", element.decode()))
        words = {"frame": "system", "equinox": "equinox", "epoch": "epoch"}
        systems[stated.get("ID", "")] = " ".join(
            f"{w} {stated[key]}" for w, key in words.items() if stated.get(key)
        )
    return systems


def _as_utf8(markup: bytes) -> bytes:
    """XML in the one encoding that Astropy always reads, from the one that it marks or declares."""
    if markup.lstrip().startswith(b"::"):  # SIMBAD puts its script and log first
        markup = markup[markup.index(b"<?xml") :]
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", markup)
    encoding = wide_encoding(markup[:4]) or (declared[1].decode() if declared else "utf-8-sig")
    return re.sub(
        r"^\s*(<\?xml[^>]*>)?\s*", '<?xml version="1.0"?>', markup.decode(encoding, "replace")
    ).encode()
