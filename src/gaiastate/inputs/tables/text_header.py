"""The header of a text table, found among titles, comments, rows of units and rules."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gaiastate.errors import InputError
from gaiastate.inputs.tables import fixed_width
from gaiastate.inputs.tables.fixed_width import Span
from gaiastate.inputs.tables.header import Header, Heading, Selector
from gaiastate.inputs.tables.parsing import parsing
from gaiastate.inputs.tables.saved_meta import with_saved_meta
from gaiastate.inputs.tables.words import fitted_words, named_words, split, split_headings

MAX_TITLE_LINES = 50
MAX_HEADER_LINES = 5000
RULE = re.compile(r"[-=\s,;|+:#]*(---|==|--[|+])[-=\s,;|+:]*")

_DELIMITERS = (",", ";", "\t", "|", " ")
_ROWS_TO_JUDGE = 200
_UNIT = re.compile(
    r"(?i)[(\[\"]*(deg(ree)?s?|°|rad(ians?)?|mas(\W+(yr|a)\S*)?|arcsec|d|dd|days?|mag|rev|hh?|hrs?|hours?|hourangle|"
    r"h+[: ]?m+[: ]?s+[.s]*|[+-]?d+[: ]?m+[: ]?s+[.s]*|[JB](19|20)\d\d\S*|icrs|fk[45])([ ,].*)?[)\]\"]*"
)
_TYPE = re.compile(
    r"(?i)|(u?int|float|str|bytes)\d*|string|double|long|bool(ean)?|char|object|date|ra|dec"
    r"|(?-i:\d*[SN])"
)
_NUMBER = re.compile(r"[-+−.]?\d")
_KEYWORD = re.compile(r"[#\s\\]*([A-Za-z][\w -]{0,30}?)\s*[=:]\s*['\"]?([^'\"]*?)['\"]?[\s,;]*")
_REMARK = re.compile(r"#\s*(\w+\s?[:=]|(Table|Column|INFO|Coosys)\t|COLUMN )")
_VIZIER_COLUMN = re.compile(r"#Column\t(?P<name>[^\t]+)\t\S*\t(?P<text>[^\t]*)(\t\[ucd=(?P<ucd>.*)\])?.*")
_IPAC_COLUMN = re.compile(r"# COLUMN (?P<name>\S+):\s*(?P<text>.*?)\s*(\[(?P<unit>[^\[\]]*)\])?[\s,]*")
_SEXTRACTOR_COLUMN = re.compile(r"# +\d+ [A-Z][A-Z0-9_]*( .*)?")
_OTHER_FORMATS = {
    r"\A\s*(\{\s*\"|\[\s*[\[{])": "JSON",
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


def find_layout(file: str, lines: Sequence[str], selector: Selector) -> TextLayout:
    """The layout of a table, from its first lines."""
    filled = [i for i, line in enumerate(lines) if line.strip(" \t,;")]
    if not filled:
        raise InputError(f"{file}: is empty")
    start = "\n".join(line[:200] for line in lines[:MAX_TITLE_LINES])
    for pattern, kind in _OTHER_FORMATS.items():
        if re.search(pattern, start):
            raise InputError(f"{file}: is {kind}, which is not read; save it as CSV, FITS or VOTable")
    if found := fixed_width.described(file, lines):
        return TextLayout(Header(file, found.headings, found.meta), found.length, found.spans)
    plain = [i for i in filled if not lines[i].startswith(("#", "```")) and not RULE.fullmatch(lines[i])]
    first = plain[0] if plain else len(lines)
    if (declared := _sextractor(file, lines[:first])) is not None:
        return TextLayout(Header(file, declared, delimiter=" "), first)
    score, index, delimiter = _best_line(lines, filled, plain, selector)
    if score < 4 and plain and (bare := _without_header(file, lines, plain, selector)):
        width = len(bare.header.headings)
        above = index < first and len(split_headings(lines[index].lstrip("#"), delimiter)) == width
        if (width > 1 or not score) and (not above or width == 1 or ":" in lines[first]):
            return bare
    return _with_header(file, lines, index, delimiter, plain)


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
            over_numbers = any(map(_NUMBER.match, below)) and not any(map(_NUMBER.match, names))
            units = not score and all(_UNIT.fullmatch(name) for name in names if name)
            preferred = not commented if score else over_numbers
            rank = (score, even and not units, delimiter != " ", preferred, not commented)
            if names and rank > best[0]:
                best = (rank, index, delimiter)
    return best[0][0], best[1], best[2]


def _with_header(file: str, lines: Sequence[str], index: int, delimiter: str, plain: list[int]) -> TextLayout:
    top = re.sub(r"^#+", lambda marks: " " * len(marks[0]), lines[index])
    rule = next((i for i in range(index + 1, min(index + 4, len(lines))) if _is_rule(lines, index, i)), None)
    spans = None
    if rule and delimiter in " ," and "," not in lines[rule] and re.search(r"[-=] +[-=]", lines[rule]):
        spans, delimiter = fixed_width.ruled(file, lines[rule]), " "
    names = _cells(top, spans) if spans else split_headings(top, delimiter)
    units, length = [""] * len(names), index + 1
    while length < min(index + 4, len(lines)) and length != rule:
        line = re.sub(r"^#@?", lambda marks: " " * len(marks[0]), lines[length])
        cells = _cells(line, spans) if spans else split(line, delimiter)
        if not (any(cells) and all(map(_TYPE.fullmatch, cells)) and cells != names):
            if not rule and not _are_units(cells, lines[length].startswith("#") and delimiter == " "):
                break
            cells = cells if spans or delimiter != " " else _under(top, names, line)
            below = [*cells, *[""] * len(names)]
            units = [f"{old} {new}".strip() for old, new in zip(units, below, strict=False)]
        length += 1
    length += length == rule
    rows = [lines[i] for i in plain if i >= length][:_ROWS_TO_JUDGE]
    padded = _padded(top, len(names), rows) if delimiter == " " and not spans else None
    if padded and (len(padded) == len(names) or not any(units)):
        spans, names, units = padded, _cells(top, padded), [*units, *[""] * len(padded)][: len(padded)]
    for position, word in enumerate(units):  # under a merged heading, the others may stand in the second row
        if not names[position] and len(word) > 3 and word.isalpha() and not _UNIT.fullmatch(word):
            names[position], units[position] = word, ""
    headings = [
        Heading(name, re.sub(r"^[(\[](.*)[)\]]$", r"\1", u)) for name, u in zip(names, units, strict=True)
    ]
    return TextLayout(_annotated(file, headings, lines[:index], delimiter), length, spans)


def _is_rule(lines: Sequence[str], header: int, index: int) -> bool:
    """Whether a line underlines the header. One under a row of numbers ends the table instead."""
    between = " ".join(lines[header + 1 : index])
    return bool(RULE.fullmatch(lines[index])) and not re.search(
        r"(?<![^\s,;|])[-+]?\d+[.:]?\d*(?![^\s,;|:])", between
    )


def _are_units(cells: Sequence[str], comment: bool) -> bool:
    if "-" in cells and set(cells) <= {"", "-"}:
        return True
    if comment:  # or else it is prose
        return any(map(_UNIT.fullmatch, cells)) and all(_UNIT.fullmatch(c) or not c.isalpha() for c in cells)
    return any(map(_UNIT.fullmatch, cells)) and not any(map(_NUMBER.match, cells))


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


def _cells(line: str, spans: Sequence[Span]) -> list[str]:
    return [line[span.start : span.end].strip() for span in spans]


def _padded(top: str, width: int, rows: Sequence[str]) -> list[Span] | None:
    """The places of the columns, where rows line up and splitting them at blanks would go wrong."""
    if not rows or any(mark in line for line in (top, *rows) for mark in '\t"') or len(top) > 5000:
        return None
    words = [fitted_words(row, width) for row in rows]
    fit = all(len(row) == width for row in words)
    if not (all if fit else any)("  " in line for line in (top, *rows)):
        return None
    spans = fixed_width.aligned(top, rows)
    if spans is None or len(spans) < 2:
        return None
    cells = [_cells(row, spans) for row in rows]
    if fit and top[: spans[0].end].strip():
        same = all([bool(cell) for cell in row] == [True] * width for row in cells)
        return (
            None
            if same or len(spans) != width or any("  " in cell for row in cells for cell in row)
            else spans
        )
    return spans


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
            header = _annotated(file, [Heading(name) for name in names], lines[: plain[0]], delimiter)
            return TextLayout(replace(header, guessed=True), plain[0], leading_names=named)
    return None


def _sextractor(file: str, lines: Sequence[str]) -> list[Heading] | None:
    if len(lines) < 2 or not all(map(_SEXTRACTOR_COLUMN.fullmatch, lines)):
        return None
    from astropy.io import ascii

    with parsing(file, "SExtractor"):
        columns = ascii.read(list(lines), format="sextractor", guess=False).itercols()
        return [Heading(c.name, str(c.unit or ""), c.description or "") for c in columns]


def _annotated(file: str, headings: list[Heading], above: Sequence[str], delimiter: str) -> Header:
    """The header, with what the lines above it say of the columns and of the table."""
    if above and above[0].startswith("# %ECSV"):
        text = "\n".join(line[2:] for line in above[1:] if line.startswith("# "))
        return Header(file, *with_saved_meta(headings, text), delimiter=delimiter)
    notes, meta, comments = {}, {}, []
    for line in (line[:2000] for line in above if line.strip()):
        if column := _VIZIER_COLUMN.fullmatch(line) or _IPAC_COLUMN.fullmatch(line):
            notes[column["name"]] = column.groupdict("")
        else:
            comments.append(line)
            if keyword := _KEYWORD.fullmatch(line):
                meta[re.sub(r"[ -]", "_", keyword[1].lower())] = keyword[2]
    for position, heading in enumerate(headings):
        if note := notes.get(heading.name):
            unit = heading.unit or note.get("unit", "")
            headings[position] = Heading(heading.name, unit, note["text"], note.get("ucd", ""))
    titles = [line.split()[1].rstrip(":") for line in comments if re.match(r"#Table\t\S", line)]
    return Header(file, headings, meta, comments, delimiter, titles[-1] if titles else "")
