"""Delimited text, ECSV included, as people save it: any encoding, delimiter, title lines or blank rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import yaml

from gaiastate.data_prep.tables.chunk import Chunk, Wanted, choose_columns, find_columns, unit_in_name
from gaiastate.errors import InputError
from gaiastate.progress import say

BLOCK_BYTES = 4 << 20
MAX_ROW_BYTES = 16 << 20  # a row of the DR3 bulk files, a whole star, is under 0.3 MB
MAX_TITLE_LINES = 50

_DELIMITERS = (",", ";", "\t", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(rb"^(?:#(?!N/A|[A-Z/0]+[!?])|```).*\n", re.MULTILINE)
_BARE_ID = re.compile(r"(?i)\s*(gaia e?dr\d\s+)?\d+\s*")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_UNIT = re.compile(r"(?i)[(\[]?(deg(rees?)?|rad|mas(/yr)?|arcsec|d|days?|mag|rev|h|h:m:s|hh:mm:ss)[)\]]?")
_RULE = re.compile(r"[-=\s,;|+:]*--[-=\s,;|+:]*")


@dataclass(frozen=True)
class _Header:
    names: list[str]
    delimiter: str
    units: list[str]
    meta: dict[str, str]
    length: int  # bytes before the first data row


def read_text(file: str, stream: io.BufferedReader, wanted: Wanted) -> Iterator[Chunk]:
    """Yield the table in chunks of text cells: at least one, which may be empty."""
    blocks = _blocks(file, stream)
    first = next(blocks, b"")
    header = _find_header(file, first, wanted)
    chosen = choose_columns(file, header.names, wanted)
    units = {ours: header.units[i] or unit_in_name(header.names[i]) for ours, i in chosen.items()}
    done = 0
    for block in chain([first[header.length :]], blocks):
        table = _parse(file, block, header, sorted(set(chosen.values()))) if chosen else pa.table({})
        columns = {ours: table[str(i)].combine_chunks() for ours, i in chosen.items()}
        rows = np.arange(done + 1, done + 1 + len(table))
        done += len(table)
        chunk = Chunk(file, columns, rows, header.names, units, header.meta, header.delimiter)
        yield chunk.where(_holds_data(chunk, {ours: header.names[i] for ours, i in chosen.items()}))


def _holds_data(chunk: Chunk, headings: dict[str, str]) -> np.ndarray:
    """False for blank rows, and for the repeated headers of files that were joined end to end."""
    keep = np.zeros(len(chunk), bool)
    for column, cells in chunk.columns.items():
        filler = pc.is_in(pc.utf8_trim(cells, " \t\ufeff"), pa.array(["", headings[column]]))
        keep |= ~filler.fill_null(True).to_numpy(zero_copy_only=False) & cells.is_valid().to_numpy(False)
        if keep.all():
            break
    return keep


def wide_encoding(start: bytes) -> str | None:
    """The wide encoding that the first bytes show, if any."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if len(start) >= 4 and (start[0] == start[2] == 0) != (start[1] == start[3] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def _blocks(file: str, stream: io.BufferedReader) -> Iterator[bytes]:
    """The text as UTF-8 with plain line ends, in blocks of whole rows."""
    encoding = wide_encoding(stream.peek(4))
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    rest, warned, more = b"", False, True
    while more:
        data = stream.read(BLOCK_BYTES)
        more = len(data) == BLOCK_BYTES
        try:
            data = decoder.decode(data, not more).encode() if decoder else data
        except UnicodeError as error:
            raise InputError(f"{file}: is truncated, or not the {encoding} text that it starts as") from error
        if b"\0" in data:
            raise InputError(f"{file}: is damaged, or not CSV, ECSV, FITS, VOTable or Parquet")
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        data = rest + data if more else (rest + data).rstrip(b"\x1a") + b"\n"
        end = _last_row_end(data) if more else len(data)
        block, rest = data[:end].removeprefix(codecs.BOM_UTF8), data[end:]
        if len(rest) > MAX_ROW_BYTES:
            raise InputError(f"{file}: has a row longer than {MAX_ROW_BYTES >> 20} MB; is it a table?")
        if not block.isascii():
            try:
                block.decode()
            except UnicodeDecodeError:
                block = _STRAY_BYTE.sub(_as_windows, block.decode(errors="surrogateescape")).encode()
                if not warned:
                    say(f"{file}: is not UTF-8; it is read as Windows-1252, so check any names in it")
                warned = True
        if block:
            yield block


def _as_windows(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace")


def _last_row_end(data: bytes) -> int:
    """The end of the last line that does not stop inside a quoted cell."""
    end = last = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, end)
    for _ in range(100):
        if quotes % 2 == 0 and end:
            return end
        previous = data.rfind(b"\n", 0, max(end - 1, 0)) + 1
        quotes -= data.count(b'"', previous, end)
        end = previous
    return last  # a stray quote, such as an arcsecond sign


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _find_header(file: str, block: bytes, wanted: Wanted) -> _Header:
    """Take the line, and the delimiter, that give the most wanted names."""
    lines = [line.decode() for line in block.split(b"\n", 5000)[:-1]]
    filled = [i for i, line in enumerate(lines) if line.strip(" \t,;")]
    plain = [i for i in filled if not lines[i].startswith("#")][:MAX_TITLE_LINES]
    if not filled:
        raise InputError(f"{file}: is empty")
    if len(wanted) == 1 and plain and _BARE_ID.fullmatch(lines[plain[0]]):  # a list of ids needs no heading
        return _Header(list(wanted), ",", [""], {}, 0)
    last_comment = [i for i in filled if not plain or i < plain[0]][-1:]  # as numpy.savetxt writes a header
    best = (-1, 0, 0, ",")
    for index in plain + last_comment:
        line = lines[index][:100_000].lstrip("#")
        following = next((lines[i] for i in plain if i > index), line)
        for delimiter in _DELIMITERS:
            if delimiter in line or delimiter == ",":
                names = _split(line, delimiter)
                fits = delimiter != " " or len(names) == len(_split(following, " "))
                score = (len(find_columns(names, wanted)) if fits else 0, int(delimiter != " "))
                if score > best[:2]:
                    best = (*score, index, delimiter)
    index, delimiter = best[2:]
    names = _split(lines[index].lstrip("#"), delimiter)
    units, meta = _ecsv_header(lines[:index])
    column_units = [units.get(name, "") for name in names]
    below = _split(lines[index + 1], delimiter) if index + 1 < len(lines) else []
    if any(map(_UNIT.fullmatch, below)) and not any(re.match(r"[-+.]?\d", cell) for cell in below):
        index += 1  # a row of units
        column_units = [cell.strip("()[]") for cell in below] if len(below) == len(names) else column_units
    if index + 1 < len(lines) and _RULE.fullmatch(lines[index + 1]):
        index += 1
    return _Header(names, delimiter, column_units, meta, sum(len(x.encode()) + 1 for x in lines[: index + 1]))


def _ecsv_header(lines: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Units by column, and metadata. A header that does not parse is only a comment."""
    if not lines or not lines[0].startswith("# %ECSV"):
        return {}, {}
    try:
        text = "\n".join(line[2:] for line in lines[1:] if line.startswith("# "))
        header = yaml.load(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        units = {c["name"]: c["unit"] for c in header["datatype"] if isinstance(c.get("unit"), str)}
        meta = header.get("meta", {})
        pairs = [pair for item in (meta if isinstance(meta, list) else [meta]) for pair in item.items()]
        return units, {key.lower(): value for key, value in pairs if isinstance(value, str)}
    except (yaml.YAMLError, KeyError, TypeError, AttributeError):
        return {}, {}


def _parse(file: str, block: bytes, header: _Header, positions: list[int]) -> pa.Table:
    """The cells at `positions` of every row, as text columns named by their position."""
    if b"#" in block or b"`" in block:
        separators = header.delimiter.encode(), len(header.names) - 1
        if hidden := sum(line.count(separators[0]) == separators[1] for line in _COMMENT.findall(block)):
            say(f"{file}: {hidden} of its rows start with #, and are skipped as comments")
        block = _COMMENT.sub(b"", block)
    delimiter, include = header.delimiter, [str(i) for i in positions]
    if delimiter == " ":
        block = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]{2,}|\t", b" ", block))
    if (delimiter + ' "').encode() not in block:
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=[str(i) for i in range(len(header.names))],
                    use_threads=False,
                    block_size=len(block) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    include_columns=include,
                    column_types=dict.fromkeys(include, pa.string()),
                    null_values=["", "null"],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            pass
    rows = list(_uneven_rows(file, block.decode(), header))
    return pa.table({str(i): pa.array([row[i] for row in rows], pa.string()) for i in positions})


def _uneven_rows(file: str, text: str, header: _Header) -> Iterator[list[str]]:
    """The slow way, for blocks with padding, stray delimiters at the ends of rows, or a row that is wrong."""
    width = len(header.names)
    named = max(i for i, name in enumerate(header.names) if name) + 1
    try:
        for row in csv.reader(io.StringIO(text), delimiter=header.delimiter, skipinitialspace=True):
            if not any(cell.strip() for cell in row):
                continue
            if len(row) < named or any(cell.strip() for cell in row[width:]):
                cause = "is it truncated?" if len(row) < named else "does a cell hold the delimiter?"
                raise InputError(
                    f"{file}: the row starting {header.delimiter.join(row)[:50]!r} has {len(row)} cells "
                    f"under {width} headings; {cause}"
                )
            yield row
    except csv.Error as error:
        raise InputError(f"{file}: is truncated or has an unclosed quote ({error})") from error
