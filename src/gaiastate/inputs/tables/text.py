"""Text tables as people and services save them, cut into cells a block at a time."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, groupby
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from gaiastate.errors import InputError, notice
from gaiastate.inputs.tables import fixed_width
from gaiastate.inputs.tables.encodings import text_blocks
from gaiastate.inputs.tables.fixed_width import Span
from gaiastate.inputs.tables.header import SAMPLE_ROWS, Batch, RawTable, Selector, numbered
from gaiastate.inputs.tables.text_header import MAX_HEADER_LINES, TextLayout, find_layout
from gaiastate.inputs.tables.words import first_measure, named_words

_COMMENT = re.compile(rb"^(?:#(?!N/A|[A-Z/0]+[!?])|```).*\n", re.MULTILINE)
_RULE = re.compile(rb"^(?:[= ]*={4}[= ]*|[+|][-=+|]*-{3}[-=+|]*|-{6,}|\(\d+ rows?\))\n", re.MULTILINE)
_NEXT_TABLE = re.compile(rb"^#(?:RESOURCE=|Table[\t\d])", re.MULTILINE)
_ROW = re.compile(rb"^[^#\s]|^[ \t]+\S", re.MULTILINE)
_CUT_SHORT = re.compile(rb"^#INFO.*(?:truncated result|OVERFLOW)", re.MULTILINE)
_UNEVEN_CELLS = ("is it truncated?", "does a cell hold the delimiter?")
_UNEVEN_WORDS = (
    "is a cell blank, or the file truncated? Write a missing value as nan",
    "put quotes around any cell or heading that holds a blank, and give each column a heading",
)

type _Cells = tuple[dict[int, pa.Array], int, dict[int, str]]
"""Cells by the column's position, the number of rows, and what is wrong with any row, by its index."""


def text_tables(file: str, stream: io.BufferedReader, selector: Selector) -> Iterator[RawTable]:
    """Yield each table of the text. One must be read, or left, before the next is asked for."""
    for number, parts in groupby(_by_table(file, text_blocks(file, stream)), itemgetter(0)):
        blocks = map(itemgetter(1), parts)
        first = next(blocks)
        while first.count(b"\n", 0, 1 << 16) < 100 and len(first) < 1 << 16 and (more := next(blocks, None)):
            first += more
        if number and not _ROW.search(first):
            continue
        *lines, rest = first.split(b"\n", MAX_HEADER_LINES)
        layout = find_layout(file, [line.decode() for line in lines], selector)
        body = b"\n".join([*lines[layout.length :], rest])
        sample = partial(_sample, layout, body[: body.find(b"\n", 100 * SAMPLE_ROWS) + 1 or None])
        yield RawTable(layout.header, sample, partial(_batches, layout, chain([body], blocks), selector))


def _by_table(file: str, blocks: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    """Blocks, each with the number of its table. VizieR starts every table with comments that name it."""
    number, has_rows = 0, False
    yield number, b""
    for block in blocks:
        starts = [found.start() for found in _NEXT_TABLE.finditer(block)] if b"#" in block else []
        if b"#" in block and _CUT_SHORT.search(block):
            notice(f"{file}: the service cut this table short; ask it for more rows")
        for index, (start, end) in enumerate(zip([0, *starts], [*starts, len(block)], strict=True)):
            if index and has_rows:
                number, has_rows = number + 1, False
            if part := block[start:end]:
                has_rows = has_rows or bool(_ROW.search(part))
                yield number, part


def _sample(layout: TextLayout, block: bytes, position: int) -> pa.Array:
    columns, count, _ = _cells(layout, _COMMENT.sub(b"", block) if b"#" in block else block, [position])
    return columns[position].filter(pa.array(~_are_headings(layout, columns, count)))[:SAMPLE_ROWS]


def _batches(
    layout: TextLayout, blocks: Iterable[bytes], selector: Selector, positions: Sequence[int]
) -> Iterator[Batch]:
    done, header = 0, layout.header
    for block in blocks:
        if (b"#" in block or b"`" in block) and (header.delimiter or not layout.spans):
            mark, cells = header.delimiter.encode(), len(header.headings)
            comments = (line for line in _COMMENT.findall(block) if not line.startswith(b"#INFO"))
            if hidden := sum(len(line.split(None if mark == b" " else mark)) == cells for line in comments):
                notice(f"{header.file}: {hidden} of its rows start with #, and are skipped as comments")
            block = _COMMENT.sub(b"", block)
        columns, count, faults = _cells(layout, block, positions)
        counted = ~_are_headings(layout, columns, count)
        rows = numbered(done, count) if counted.all() else done + np.cumsum(counted)
        done += int(counted.sum())
        keep = counted if selector.keeps_blank_rows else counted & ~_are_blank(columns, count)
        keep[list(faults)] = False
        numbered_faults = {int(rows[index]): cause for index, cause in faults.items()}
        if not keep.all():
            columns, rows = {i: cells.filter(pa.array(keep)) for i, cells in columns.items()}, rows[keep]
        yield Batch(columns, rows, numbered_faults)


def _are_headings(layout: TextLayout, columns: dict[int, pa.Array], count: int) -> NDArray[np.bool_]:
    """Which rows repeat the header, as in files that were joined end to end."""
    same = np.full(count, bool(columns) and not layout.header.guessed)
    for position, cells in columns.items():
        if same.any() and (name := layout.header.headings[position].name):
            same &= _among(cells, name, missing=False)
    return same & any(layout.header.headings[position].name for position in columns)


def _are_blank(columns: dict[int, pa.Array], count: int) -> NDArray[np.bool_]:
    blank = np.ones(count, bool)
    for cells in columns.values():
        if blank.any():
            blank &= _among(cells, "", missing=True)
    return blank


def _among(cells: pa.Array, text: str, missing: bool) -> NDArray[np.bool_]:
    return pc.equal(pc.utf8_trim(cells, " \t\ufeff"), text).fill_null(missing).to_numpy(zero_copy_only=False)


def _cells(layout: TextLayout, block: bytes, positions: Sequence[int]) -> _Cells:
    if not positions:
        return {}, 0, {}
    delimiter = layout.header.delimiter
    if layout.spans:
        ruled = b"---" in block or b"=" in block or b"(" in block
        return _cut_cells(layout, layout.spans, _RULE.sub(b"", block) if ruled else block, positions)
    if delimiter == "|" or len(layout.header.headings) == 1:
        block = _RULE.sub(b"", block)
    even = _with_single_blanks(block) if delimiter == " " else block
    quoted = b'"' in block
    named = layout.leading_names or (layout.blanks and layout.blanks.long_names)
    if not named and not (quoted and (delimiter + ' "').encode() in even):
        try:
            table = _read_csv(even, delimiter, len(layout.header.headings), positions)
        except pa.ArrowInvalid:
            pass
        else:
            if not quoted or len(table) == even.count(b"\n"):
                return {i: table[str(i)].combine_chunks() for i in positions}, len(table), {}
    return _uneven_cells(layout, _RULE.sub(b"", block).decode(), positions)


def _cut_cells(layout: TextLayout, spans: Sequence[Span], block: bytes, positions: Sequence[int]) -> _Cells:
    """Cells by their places. Where those were inferred from the first rows, later cells may be wider."""
    columns, lines, astray = fixed_width.cut(block, spans, positions)
    faults, mended = {}, {}
    for index, line in zip(astray, lines.take(pa.array(astray, pa.int64())).to_pylist(), strict=True):
        cells = layout.blanks and (fixed_width.placed(line, spans) or layout.blanks.cells(line))
        if cells and len(cells) == len(spans):
            mended[index] = cells
        else:
            faults[index] = f"{line.strip()[:50]!r} does not line up with the headings"
    if mended:
        where = pa.array(np.isin(np.arange(len(lines)), list(mended)))
        for i in positions:
            column = pa.array([cells[i] or None for cells in mended.values()], pa.string())
            columns[i] = pc.replace_with_mask(columns[i], where, column)
    return columns, len(lines), faults


def _with_single_blanks(block: bytes) -> bytes:
    """The lines with one space between their words, and none at their ends."""
    codes = np.frombuffer(b"\n" + block.replace(b"\t", b" "), np.uint8)
    blank, line_end = codes == ord(" "), codes == ord("\n")
    if (extra := blank[1:] & (blank | line_end)[:-1]).any():
        return codes[1:][~extra].tobytes().replace(b" \n", b"\n")
    plain = codes[1:].tobytes()
    return plain.replace(b" \n", b"\n") if (blank[:-1] & line_end[1:]).any() else plain


def _read_csv(block: bytes, delimiter: str, width: int, positions: Sequence[int]) -> pa.Table:
    include = [str(i) for i in positions]
    return pyarrow.csv.read_csv(
        pa.BufferReader(block),
        pyarrow.csv.ReadOptions(
            column_names=[str(i) for i in range(width)], use_threads=False, block_size=len(block) + 1
        ),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            include_columns=include,
            column_types=dict.fromkeys(include, pa.string()),
            null_values=["", "null"],
            strings_can_be_null=True,
        ),
    )


def _uneven_cells(layout: TextLayout, text: str, positions: Sequence[int]) -> _Cells:
    """The slow way, for blocks with padding, stray delimiters at the ends of rows, or a row that is wrong."""
    names, delimiter = layout.header.names, layout.header.delimiter
    width = len(names)
    named = max([*positions, *(i for i, name in enumerate(names) if name)]) + 1
    least = width if delimiter == "|" and not names[0] else named  # a frame of bars closes every row
    rows: list[list[str]] = []
    faults = {}
    for row in _split_rows(layout, text):
        if len(row) <= 1 and not "".join(row).strip():
            continue
        if any("\n" in cell and cell.count(delimiter) >= width - 1 > 0 for cell in row):
            start = delimiter.join(row).partition("\n")[0][:50]
            raise InputError(f"{layout.header.file}: the row starting {start!r} has an unclosed quote")
        if any(map(str.strip, row)) and (len(row) < least or _overflows(layout, row, named)):
            causes = _UNEVEN_WORDS if delimiter == " " else _UNEVEN_CELLS
            cause = causes[len(row) >= least]
            faults[len(rows)] = (
                f"{delimiter.join(row)[:50]!r} has {len(row)} cells under {width} headings; {cause}"
            )
            row = []
        rows.append([row[i] if i < len(row) else "" for i in positions])
    columns = {i: pa.array([row[k] or None for row in rows], pa.string()) for k, i in enumerate(positions)}
    return columns, len(rows), faults


def _overflows(layout: TextLayout, row: list[str], named: int) -> bool:
    """Whether a row has too many cells. Stray delimiters may end it, if its cells are not shifted."""
    width, usual = len(layout.header.headings), layout.usual
    if len(row) <= width:
        return False
    if any(map(str.strip, row[named:])) or (layout.blanks and layout.blanks.strict):
        return True
    return len(usual) not in (0, len(row)) and first_measure([x.strip() for x in row]) != first_measure(usual)


def _split_rows(layout: TextLayout, text: str) -> Iterator[list[str]]:
    width, delimiter = len(layout.header.headings), layout.header.delimiter
    if layout.leading_names:  # whatever follows the named columns is remarks
        yield from ([*named_words(line), *[""] * width][:width] for line in text.split("\n") if line)
    elif delimiter == " " and layout.blanks and not (layout.blanks.strict and '"' in text):
        yield from map(layout.blanks.cells, text.split("\n"))
    else:
        if delimiter == " ":
            text = _with_single_blanks(text.encode()).decode()
        try:
            yield from csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        except csv.Error as error:
            limit = f"the limit of {csv.field_size_limit():,} characters"
            raise InputError(
                f"{layout.header.file}: has an unclosed quote, or a cell over {limit}"
            ) from error
