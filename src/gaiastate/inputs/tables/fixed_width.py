"""Text whose columns are known by their places: IPAC, CDS and MRT tables, and tables ruled with dashes.

Astropy reads the description of the columns. The rows are cut here, a block at a time, since its readers
hold a whole file as Python strings.
"""

import fnmatch
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiastate.errors import InputError
from gaiastate.inputs.tables.chunk import matches
from gaiastate.inputs.tables.header import Heading
from gaiastate.inputs.tables.parsing import parsing
from gaiastate.inputs.tables.words import inked

MAX_README_BYTES = 4 << 20

_BYTE_BY_BYTE = re.compile(r"(?i)byte-by-byte description(?: of file:?)?(.*)")
_SECTION = re.compile(r"(-{6,}|={7,})\s*")
_IPAC_KEYWORD = re.compile(r"\\(\w+)\s*=\s*['\"]?(.*?)['\"]?\s*")


class Span(NamedTuple):
    """The characters of a column, how it spells a missing value, and whether blanks must flank it."""

    start: int
    end: int
    nulls: tuple[str, ...] = ()
    apart: bool = True


class Described(NamedTuple):
    """A table's columns and keywords, and how many lines come before its rows."""

    headings: list[Heading]
    spans: list[Span]
    meta: dict[str, str]
    length: int


def described(file: str, lines: Sequence[str]) -> Described | None:
    """The columns of an IPAC or MRT table, or of a CDS table that has its ReadMe beside it."""
    start = next((i for i, line in enumerate(lines) if line.strip() and line[0] not in "\\#"), 0)
    if lines and lines[start].startswith("|"):
        end = next((i for i in range(start, len(lines)) if not lines[i].startswith("|")), len(lines))
        rows = [line for line in lines[end : end + 3] if line.strip()]
        typed = end > start + 1 and re.fullmatch(r"(?i)(\|[ -]*[cdfilr][a-z]*[ -]*)+\|\s*", lines[start + 1])
        if end - start <= 4 and (rows[0].startswith(" ") if rows else typed):
            return _ipac(file, lines, end)
    if any(_BYTE_BY_BYTE.match(line) for line in lines[:2000]):
        if (
            any(line.startswith("File Summary") for line in lines)
            and lines[-1 if lines[-1] else -2][:5] == "(End)"
        ):
            raise InputError(f"{file}: is a CDS ReadMe; give the data file, and keep the ReadMe beside it")
        last = max(i for i, line in enumerate(lines) if line.strip() and not _SECTION.fullmatch(line))
        length = max((i + 1 for i, line in enumerate(lines[:last]) if _SECTION.fullmatch(line)), default=0)
        return _cds(file, lines[:length], length)
    return _cds(file, section, 0) if (section := _in_readme(file)) else None


def ruled(file: str, rule: str) -> list[Span]:
    """The columns that a line of dashes marks."""
    marks = re.sub(r"[^-=]", " ", rule).replace("=", "-")
    return _spans(_astropy_header(file, "FixedWidthTwoLine", [marks, marks]), apart=True)


def aligned(header: str, rows: Sequence[str]) -> list[Span] | None:
    """The columns of padded text with no rule, if the blanks common to all its lines show them."""
    width = max(map(len, [header, *rows]))
    lines = [inked(header, True), *(inked(row, False) for row in rows)]
    filled = np.array([np.array(list(line.ljust(width))) != " " for line in lines])
    flush = filled.all(axis=0)
    ink = "".join(np.where(filled.any(axis=0), "x", " "))
    spans: list[Span] = []
    for group in re.finditer(r"x+(?: x+)*", ink):  # runs of ink with single blanks between
        runs = [
            (group.start() + run.start(), group.start() + run.end()) for run in re.finditer("x+", group[0])
        ]
        headed = [(start, end) for start, end in runs if header[start:end].strip()]
        index = not spans and not headed  # pandas prints the rows' numbers under no heading
        if len(headed) == 1 or index or (headed and headed[0] == runs[0] and header[runs[0][0]] != " "):
            starts = [group.start()]  # a word under no heading goes left, unless columns are set right
            for (first, stop), (start, end) in pairwise(headed):
                right = flush[stop - 1] and flush[end - 1] and not (flush[first] and flush[start])
                starts.append(stop + 1 if right else start)
        elif headed and headed[-1] == runs[-1]:
            starts = [group.start(), *(end + 1 for _, end in headed[:-1])]
        else:
            return None
        ends = [*(start - 1 for start in starts[1:]), group.end()]
        spans += [Span(start, end) for start, end in zip(starts, ends, strict=True)]
    return [*spans[:-1], spans[-1]._replace(end=1 << 20)]


def cells_at(line: str, spans: Sequence[Span]) -> list[str]:
    """The trimmed text in each span."""
    return [line[span.start : span.end].strip() for span in spans]


def placed(line: str, spans: Sequence[Span]) -> list[str] | None:
    """The cells of a line if each word touches one span alone, or closely follows a word that does."""
    cells, column, end = [""] * len(spans), -1, -2
    for word in re.finditer(r"\S+", line):
        touched = [i for i, span in enumerate(spans) if word.start() < span.end and span.start < word.end()]
        if len(touched) > 1 or not (touched or word.start() == end + 1):
            return None
        column, end = touched[0] if touched else column, word.end()
        cells[column] = f"{cells[column]} {word[0]}".lstrip()
    return cells


def cut(
    block: bytes, spans: Sequence[Span], positions: Sequence[int]
) -> tuple[dict[int, pa.Array], pa.Array, list[int]]:
    """The cells of a block's lines in some columns; the lines; and the indices of those out of line."""
    lines = pc.split_pattern(pa.array([block.decode()]), "\n").flatten()
    lines = lines.filter(pa.array(~matches(lines, r"^\s*$")))
    cutter = _cut_bytes if block.isascii() else pc.utf8_slice_codeunits
    columns, gaps = {}, set()
    for position in positions:
        span = spans[position]
        cells = pc.utf8_trim_whitespace(cutter(lines, span.start, span.end))
        columns[position] = pc.if_else(pc.is_in(cells, pa.array(["", *span.nulls])), None, cells)
        if span.apart:
            gaps.add((spans[position - 1].end if position else max(span.start - 1, 0), span.start))
            gaps.add((span.end, spans[position + 1].start if position + 1 < len(spans) else span.end + 1))
    astray = np.zeros(len(lines), bool)
    for start, end in gaps:
        astray |= matches(cutter(lines, start, end), r"[^\s|]")
    return columns, lines, np.flatnonzero(astray).tolist()


def _cut_bytes(lines: pa.Array, start: int, end: int) -> pa.Array:
    return pc.binary_slice(lines.view(pa.binary()), start, end).view(pa.string())


def _ipac(file: str, lines: Sequence[str], length: int) -> Described:
    reader = _astropy_header(file, "Ipac", lines[:length])
    keywords = filter(None, map(_IPAC_KEYWORD.fullmatch, lines[:length]))
    notes = "\n".join(lines[:length])  # IRSA writes `\ name (unit)` and then `\ ___ description`
    notes_by_name = dict(re.findall(r"(?m)^\\ +(\S+).*\n\\ +___ (.*)", notes))
    headings = [
        Heading(column.name, getattr(column, "unit", None) or "", notes_by_name.get(column.name, ""))
        for column in reader.header.cols
    ]
    meta = {keyword[1].lower(): keyword[2] for keyword in keywords}
    return Described(headings, _spans(reader, apart=True), meta, length)


def _cds(file: str, lines: Sequence[str], length: int) -> Described:
    reader = _astropy_header(file, "Cds", lines)
    headings = [
        Heading(column.name, "" if column.unit is None else str(column.unit), column.description)
        for column in reader.header.cols
    ]
    return Described(headings, _spans(reader, apart=False), {}, length)


def _in_readme(file: str) -> list[str]:
    """The lines of a neighbouring ReadMe, from those that describe this file."""
    path = Path(file)
    name = path.name.removesuffix(".gz")
    for readme in (path.with_name("ReadMe"), path.with_name("ReadMe.txt")) if path.is_file() else ():
        if readme.is_file() and readme.stat().st_size <= MAX_README_BYTES:
            lines = readme.read_text("utf-8", "replace").splitlines()
            for index, line in enumerate(lines):
                files = re.split(r"[,\s]+", found[1]) if (found := _BYTE_BY_BYTE.match(line)) else ()
                if any(fnmatch.fnmatchcase(name, pattern) for pattern in files):
                    return lines[index:]
    return []


def _astropy_header(file: str, kind: str, lines: Sequence[str]) -> Any:
    from astropy.io import ascii

    with parsing(file, "fixed-width" if kind.startswith("Fixed") else kind.upper()):
        reader = ascii.get_reader(reader_cls=getattr(ascii, kind))
        reader.data.fill_values = []
        reader.header.get_cols(list(lines))
    return reader


def _spans(reader: Any, apart: bool) -> list[Span]:
    nulls = reader.data.fill_values
    return [
        Span(column.start, column.end, tuple(text for text, _, name in nulls if name == column.name), apart)
        for column in reader.header.cols
    ]
