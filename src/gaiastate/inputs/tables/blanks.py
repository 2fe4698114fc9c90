"""Rows whose cells are separated by blanks, and what a table's first rows prove of how to split the rest.

A row with as many words as headings is split at its blanks. Any other row is refused, unless:

- its extra words make up a sexagesimal position, or a remark that follows ` #`;
- they make up a leading name, since its first decimal number or angle then falls in the column that has
  the first of every other row;
- the table has exactly one blank between cells, so that two blanks enclose an empty cell;
- or the table's columns line up, and each of the row's words stands in one of them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from gaiastate.errors import notice
from gaiastate.inputs.tables.fixed_width import Span, aligned, cells_at, placed
from gaiastate.inputs.tables.words import TWO_WORDS, first_measure, split, split_headings, with_angles_joined

_NAME = re.compile(r"(?i).*(name|star|obj|target|source|desig|ident|id$)")
_MEASURE = re.compile(r"(?i)_?(ra(?!n)|r\.a|alpha|right|glon|coo|pos)|.*mag|[lgv]$")
_WIDEST = 5000  # characters; wider rows are not examined for alignment


@dataclass(frozen=True)
class Blanks:
    """How to split rows into `width` cells. By default, only at their blanks.

    Attributes:
        strict: The format declares that blanks alone separate its cells.
        measure: The column of every row's first decimal number or angle, if the first column is of names.
        long_names: Some of the first rows have a name of several words.
        single: The first rows have no padding.
        places: Where the words of each column lie, if the first rows line up.
        least_ends: For each of those, the leftmost end of a word. A row that stops short of it was cut off.
    """

    width: int
    strict: bool = False
    measure: int | None = None
    long_names: bool = False
    single: bool = False
    places: Sequence[Span] = ()
    least_ends: Sequence[int] = ()

    def cells(self, line: str) -> list[str]:
        """The row's cells. They number `width` only if the split is proved."""
        words = split(line, " ")
        if self.strict or not words:
            return words
        if len(words) < self.width:
            return self._with_empty_cells(line) or words
        if len(words) > self.width:
            words = split(line := line.partition(" #")[0], " ")
        if len(words) == self.width and not self.long_names:
            return words
        joined = with_angles_joined(line)
        words = joined if len(joined) >= self.width else words
        extra = len(words) - self.width
        if self.measure is None or extra < 0 or '"' in line:
            return words
        first = first_measure(joined)
        if first - extra != self.measure:  # a row that fits by chance has a long name and lacks a cell
            return words[:-1] if extra == 0 and first > self.measure else words
        if not extra or all(word.lstrip("+-").isdecimal() for word in words[extra + 1 : first]):
            return [" ".join(words[: extra + 1]), *words[extra + 1 :]]
        return words

    def fits(self, rows: Sequence[str]) -> bool:
        """Whether the split of every row is proved."""
        return all(len(self.cells(row)) == self.width for row in rows)

    def unconfirmed_name(self, rows: Sequence[str]) -> str:
        """The first name, if all have several words, so that no row confirms the header by itself."""
        plain = any(len(with_angles_joined(row)) == self.width for row in rows)
        return self.cells(rows[0])[0] if self.long_names and not plain and self.fits(rows) else ""

    def _with_empty_cells(self, line: str) -> list[str] | None:
        if self.single and len(cells := split(line, " ", padded=False)) == self.width:
            return cells
        if not self.places or (self.single and "  " not in line) or not (found := placed(line, self.places)):
            return None
        last = max(i for i, cell in enumerate(found) if cell)
        whole = len(line.rstrip()) >= self.least_ends[last]
        return found if whole and not any(" " in cell for cell in found) else None


def headings_over(file: str, top: str, rows: Sequence[str]) -> tuple[list[str], Blanks]:
    """The headings of a header line, and how to split the rows under it."""
    index = [""] * _has_index(top, rows)
    top = re.sub(r"^#+", lambda marks: " " * len(marks[0]), top)
    names, parted = (index + split_headings(top, " ", doubtful) for doubtful in (True, False))
    blanks = _learn(names, top, rows)
    if parted != names and not blanks.fits(rows) and Blanks(len(parted)).fits(rows):
        own = next(name for name in parted if name not in names and name[0] in "([")
        notice(f"{file}: {own} is taken as a heading and not a unit, since every row has a cell for it")
        return parted, _learn(parted, top, rows)
    return names, blanks


def _has_index(top: str, rows: Sequence[str]) -> bool:
    """Whether the rows start with labels that have no heading, as pandas saves and prints them."""
    indent = len(top) - len(top.lstrip(" "))
    if not indent or not rows or any(row[0] == " " for row in rows):
        return False
    labels = [row.partition(" ")[0] for row in rows]
    if indent > 1:
        return all(label.isdecimal() and len(label) < indent for label in labels)
    width = len(split(top, " "))
    saved = all(len(split(row, " ", padded=False)) == width + 1 for row in rows)
    return saved and (labels[0] == "0" or not Blanks(len(split_headings(top, " "))).fits(rows))


def _learn(names: Sequence[str], top: str, rows: Sequence[str]) -> Blanks:
    width = len(names)
    full = [row for row in rows if len(split(row, " ")) == width]
    single = not any(re.search(r"\s\s|\t", line) for line in (top.lstrip(), *full))
    blanks = Blanks(width, single=single and all(row == row.strip() for row in full))
    if 2 * len(full) > len(rows) > 2 and not any(mark in row for row in full for mark in '\t"'):
        columns = list(
            zip(*([word.span() for word in re.finditer("[^ ]+", row)] for row in full), strict=False)
        )
        places = [Span(min(start for start, _ in spans), max(end for _, end in spans)) for spans in columns]
        if len(places) == width and all(a.end < b.start for a, b in pairwise(places)):
            ends = [min(end for _, end in spans) for spans in columns]
            blanks = replace(blanks, places=places, least_ends=ends)
    if width < 2 or not _NAME.match(names[0]):
        return blanks
    joined = [with_angles_joined(row.partition(" #")[0]) for row in rows]
    long = [words for words in joined if len(words) > width]
    seen = {first_measure(words) for words in joined if len(words) == width}
    headed = next((i for i, name in enumerate(names) if i and _MEASURE.match(name)), -1)
    measure = seen.pop() if len(seen) == 1 and not (0 < headed < min(seen)) else headed
    numbered = bool(long) and all(words[0].isdecimal() for words in long) and len(long) == len(rows)
    if measure < 1 or (len(long) == len(rows) and measure > 1) or numbered:
        return blanks
    return replace(blanks, measure=measure, long_names=bool(long))


def padded_columns(top: str, names: Sequence[str], blanks: Blanks, rows: Sequence[str]) -> list[Span] | None:
    """The places of the columns, where rows line up with the header and their words alone would mislead."""
    lines = (top, *rows)
    if not rows or any("\t" in line for line in lines) or max(map(len, lines)) > _WIDEST:
        return None
    fit = blanks.fits(rows)
    if not (all if fit else any)("  " in line for line in lines):
        return None
    if (spans := aligned(top if names[0] else f"#{top[1:]}", rows)) is None or len(spans) < 2:
        return None
    table = [cells_at(line, spans) for line in lines]
    cells = [cell for row in table[1:] for cell in row]
    if any(cell.startswith('"') for cell in (*table[0], *cells)):
        return None
    if not fit:
        return spans
    if any("  " in cell for cell in cells):
        return None
    if not all(cells):
        return spans if len(spans) == blanks.width else None
    # The words may fit by chance, as when `log g` heads one column and `HD 1` stands in another.
    if table[0] == list(names) or any(re.search(r"\.\d+ +[-+]?\d+\.", cell) for cell in cells):
        return None
    wide = table == [re.split(" {2,}", line.strip()) for line in lines]
    wide &= all(first_measure(cell.split()) < 0 for cell in cells if " " in cell)
    counts = [len(split_headings(table[0][i], " ")) or 1 for i in range(len(spans))]
    wide |= any(map(TWO_WORDS.fullmatch, table[0]))
    return spans if wide or any(counts != [len(cell.split()) for cell in row] for row in table[1:]) else None
