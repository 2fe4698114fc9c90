"""The header of a text table, found among titles, comments, rows of units and rules."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import mode

from gaiastate.errors import InputError, notice
from gaiastate.inputs.tables import declared, fixed_width
from gaiastate.inputs.tables.blanks import Blanks, headings_over, padded_columns
from gaiastate.inputs.tables.fixed_width import Span, cells_at
from gaiastate.inputs.tables.header import Header, Heading, Selector
from gaiastate.inputs.tables.words import UNIT, named_words, split, split_headings

MAX_TITLE_LINES = 50
MAX_HEADER_LINES = 5000
RULE = re.compile(r"[-=\s,;|+:#]*(---|==|--[|+])[-=\s,;|+:]*")

_DELIMITERS = (",", ";", "\t", "|", " ")
_ROWS_TO_JUDGE = 200
_TYPE = re.compile(
    r"(?i)|(u?int|float|str|bytes)\d*|string|double|long|bool(ean)?|char|object|date|ra|dec"
    r"|(?-i:\d*[SN])"
)
_NUMBER = re.compile(r"[-+−.]?\d")
_REMARK = re.compile(r"#\s*(\w+\s?[:=]|(Table|Column|INFO|Coosys)\t|COLUMN )")
_NUMERIC_CELL = re.compile(r"(?<![^\s,;|])[-+]?\d+[.:]?\d*(?![^\s,;|:])")
_OTHER_FORMATS = {
    r'\A(//|/\*|```).*\n\s*(\{\s*"|\[\s*[\[{])': "JSON after a line of other text",
    r"(?m)^\s*\\begin\{(tabular|deluxetable|longtable)": "a LaTeX table",
    r"\A# Region file format": "a DS9 region file",
    r"\A\s*<HEADER>": "a HEASARC TDAT file",
    r"(?m)^Coordinates\(ICRS": "SIMBAD's page for one object",
}


@dataclass(frozen=True)
class TextLayout:
    """A header, the number of lines before the rows, and how to cut those if not at a delimiter."""

    header: Header
    length: int
    spans: Sequence[Span] | None = None
    leading_names: bool = False
    """The rows have no header, and start with a name of any number of words."""
    blanks: Blanks | None = None
    """How to split rows at blanks. With `spans`, which were then inferred, it serves rows out of line."""
    usual: Sequence[str] = ()
    """A row with the commonest number of cells among the first, if a mark delimits them."""


def find_layout(file: str, lines: Sequence[str], selector: Selector) -> TextLayout:
    """The layout of a table, from its first lines."""
    filled = [i for i, line in enumerate(lines) if line.strip(" \t,;")]
    if not filled:
        raise InputError(f"{file}: is empty")
    if found_ecsv := declared.ecsv(file, lines):
        header, length = found_ecsv
        return TextLayout(header, length, blanks=Blanks(len(header.headings), strict=True))
    start = "\n".join(line[:200] for line in lines[:MAX_TITLE_LINES])
    for pattern, kind in _OTHER_FORMATS.items():
        if re.search(pattern, start):
            raise InputError(f"{file}: is {kind}, which is not read; save it as CSV, FITS or VOTable")
    if found := fixed_width.described(file, lines):
        return TextLayout(Header(file, found.headings, found.meta), found.length, found.spans)
    plain = [i for i in filled if not lines[i].startswith(("#", "```")) and not RULE.fullmatch(lines[i])]
    first = plain[0] if plain else len(lines)
    if (headings := declared.sextractor(file, lines[:first])) is not None:
        return TextLayout(Header(file, headings, delimiter=" "), first, blanks=Blanks(len(headings), True))
    score, index, delimiter = _best_line(lines, filled, plain, selector)
    if score < 2:
        _refuse_long_titles(file, lines, plain, selector, score)
    if score < 4 and plain and (bare := _without_header(file, lines, plain, selector)):
        width = len(bare.header.headings)
        above = index < first and len(split_headings(lines[index].lstrip("#"), delimiter)) == width
        if (width > 1 or not score) and (not above or width == 1 or ":" in lines[first]):
            return bare
    return _with_header(file, lines, index, delimiter, plain)


def _refuse_long_titles(
    file: str, lines: Sequence[str], plain: list[int], selector: Selector, score: int
) -> None:
    """Name the limit, if it is what hides the header."""
    if not plain and len(lines) >= MAX_HEADER_LINES:
        raise InputError(
            f"{file}: starts with {MAX_HEADER_LINES:,} lines of comment or more, which is the limit"
        )
    for index, below in pairwise(plain[MAX_TITLE_LINES:]):
        line = lines[index][:10_000]
        heads = _NUMERIC_CELL.search(lines[below][:10_000]) and not _NUMERIC_CELL.search(line)
        if heads and any(selector.score(split_headings(line, mark)) > score for mark in _DELIMITERS):
            raise InputError(
                f"{file}: its header, in line {index + 1}, follows more than the limit of "
                f"{MAX_TITLE_LINES} lines of title; delete them, or start each with #"
            )


def _best_line(
    lines: Sequence[str], filled: list[int], plain: list[int], selector: Selector
) -> tuple[int, int, str]:
    """The score, index and delimiter of the likeliest header. It may be a comment, as NumPy writes it."""
    candidates = plain[:MAX_TITLE_LINES]
    comments = [i for i in filled if not plain or i < plain[0]][-3:]
    later = filled[: filled.index(candidates[-1])] if candidates else []
    comments += [i for i in later if i > plain[0] and lines[i].startswith("#")][:MAX_TITLE_LINES]
    best: tuple[tuple[int, ...], int, str] = ((-1,), filled[0], ",")
    for index in sorted({*candidates, *(i for i in comments if not _REMARK.match(lines[i]))}):
        if best[0][0] >= 2 and best[0][1] and index > best[1] + 4 and best[2] in lines[index]:
            break
        line, commented = lines[index][:100_000].lstrip("#"), lines[index].startswith("#")
        following = next((lines[i][:100_000] for i in plain if i > index), line)
        for delimiter in _DELIMITERS:
            present = delimiter == "," or delimiter in line.replace("\t", "\t ")
            if not present or (delimiter == " " and best[1] == index and all(best[0][:2])):
                continue
            names, below = split_headings(line, delimiter), split(following, delimiter)
            score, even = selector.score(names), len(names) == len(below) > 1
            if delimiter == " " and not even and (len(below) < 2 or selector.score(below) >= 2):
                score = 0  # a title
            if score == 1 and not commented and index - 1 in candidates and _is_row(lines[index - 1], line):
                score = 0  # a cell that happens to start as a heading might, such as `2MASS J0001+0101`
            over_numbers = any(map(_NUMBER.match, below)) and not any(map(_NUMBER.match, names))
            units = not score and all(UNIT.fullmatch(name) for name in names if name)
            preferred = not commented if score else over_numbers
            rank = (score, even and not units, delimiter != " ", preferred, not commented)
            if names and rank > best[0]:
                best = (rank, index, delimiter)
    return best[0][0], best[1], best[2]


def _is_row(above: str, line: str) -> bool:
    """Whether a line holds a number, or has as many cells as the full line above it."""
    pairs = ((split(above, delimiter), split(line, delimiter)) for delimiter in _DELIMITERS[:-1])
    return bool(_NUMERIC_CELL.search(line)) or any(len(a) == len(b) > 1 and all(a) for a, b in pairs)


def _with_header(file: str, lines: Sequence[str], index: int, delimiter: str, plain: list[int]) -> TextLayout:
    top = re.sub(r"^#+", lambda marks: " " * len(marks[0]), lines[index])
    rule = next((i for i in range(index + 1, min(index + 4, len(lines))) if _is_rule(lines, index, i)), None)
    spans = None
    if rule and delimiter in " ," and "," not in lines[rule] and re.search(r"[-=] +[-=]", lines[rule]):
        spans, delimiter = fixed_width.ruled(file, lines[rule]), " "
    below, length = [], index + 1
    while length < min(index + 4, len(lines)) and length != rule:
        line = re.sub(r"^#@?", lambda marks: " " * len(marks[0]), lines[length])
        cells = cells_at(line, spans) if spans else split(line, delimiter)
        if not (any(cells) and all(map(_TYPE.fullmatch, cells)) and cells != split(top, delimiter)):
            if not rule and not _are_units(cells, lines[length].startswith("#") and delimiter == " "):
                break
            below.append((line, cells))
        length += 1
    length += length == rule
    rows = [lines[i] for i in plain if i >= length][:_ROWS_TO_JUDGE]
    names, blanks = cells_at(top, spans) if spans else split(top, delimiter), None
    if delimiter == " " and not spans:
        names, blanks = headings_over(file, lines[index], rows)
    units = [""] * len(names)
    for line, cells in below:
        cells = [*(_under(top, names, line) if blanks else cells), *[""] * len(names)]
        units = [f"{old} {new}".strip() for old, new in zip(units, cells, strict=False)]
    padded = blanks and padded_columns(top, names, blanks, rows)
    if padded and (len(padded) == len(names) or not any(units)):
        blanks = blanks if len(padded) == len(names) else Blanks(len(padded))
        spans, names, units = padded, cells_at(top, padded), [*units, *[""] * len(padded)][: len(padded)]
    elif blanks and (name := blanks.unconfirmed_name(rows)):
        notice(f"{file}: its rows have more words than headings, so {name!r} is taken as one name")
    for position, word in enumerate(units):  # under a merged heading, the others may stand in the second row
        if not names[position] and len(word) > 3 and word.isalpha() and not UNIT.fullmatch(word):
            names[position], units[position] = word, ""
    headings = [
        Heading(name, re.sub(r"^[(\[](.*)[)\]]$", r"\1", u)) for name, u in zip(names, units, strict=True)
    ]
    header = declared.annotated(file, headings, lines[:index], delimiter)
    return TextLayout(header, length, spans, blanks=blanks, usual=_usual(rows, delimiter))


def _usual(rows: Sequence[str], delimiter: str) -> list[str]:
    counts = [row.count(delimiter) for row in rows]
    return split(rows[counts.index(mode(counts))], delimiter) if rows and delimiter != " " else []


def _is_rule(lines: Sequence[str], header: int, index: int) -> bool:
    """Whether a line underlines the header. One under a row of numbers ends the table instead."""
    between = " ".join(lines[header + 1 : index])
    return bool(RULE.fullmatch(lines[index])) and not _NUMERIC_CELL.search(between)


def _are_units(cells: Sequence[str], comment: bool) -> bool:
    if "-" in cells and set(cells) <= {"", "-"}:
        return True
    if comment:  # or else it is prose
        return any(map(UNIT.fullmatch, cells)) and all(UNIT.fullmatch(c) or not c.isalpha() for c in cells)
    return any(map(UNIT.fullmatch, cells)) and not any(map(_NUMBER.match, cells))


def _under(top: str, names: Sequence[str], line: str) -> list[str]:
    """The words of a row of units, each given to the nearest heading if some headings have none."""
    words = list(re.finditer(r"[(\[][^()\[\]]*[)\]]|\S+", line))
    if len(words) == len(names):
        return [word[0] for word in words]
    middles, cells, done = [], [""] * len(names), 0
    for name in names:
        done = max(top.find(name, done), done) + len(name)
        middles.append(done - len(name) / 2)
    for word in words:
        distances = [abs(middle - sum(word.span()) / 2) for middle in middles]
        nearest = distances.index(min(distances))
        cells[nearest] = f"{cells[nearest]} {word[0]}".strip()
    return cells


def _without_header(
    file: str, lines: Sequence[str], plain: list[int], selector: Selector
) -> TextLayout | None:
    rows = [lines[i][:100_000] for i in plain[:20]]
    for delimiter in (";", "\t", "|", ",", " ", "\x1f"):  # the last is in no text, and leaves one column
        if re.search(r"[,;|\t]", "".join(rows)) if delimiter == "\x1f" else delimiter not in rows[0]:
            continue
        cells = [split(row, delimiter) for row in rows]
        named = delimiter == " " and not all(_NUMBER.match(word) for row in cells for word in row[:1])
        cells = [named_words(row) for row in rows] if named else cells
        width = max(map(len, cells)) if named else len(cells[0])
        even = [[*row, *[""] * width][:width] for row in cells if named or len(row) == width]
        if width and (names := selector.name_columns(even)):
            header = declared.annotated(file, [Heading(name) for name in names], lines[: plain[0]], delimiter)
            return TextLayout(
                replace(header, guessed=True), plain[0], leading_names=named, blanks=Blanks(width)
            )
    return None
