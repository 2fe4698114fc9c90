"""What every format is reduced to before its columns are chosen, and the choosing of them by name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gaiastate.inputs.tables.chunk import Wanted, choose_columns, find_columns

SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Heading:
    """A column's name, and whatever else the table says of it."""

    name: str
    unit: str = ""
    description: str = ""
    ucd: str = ""
    system: str = ""
    """Frame, equinox and epoch in words, from a VOTable's COOSYS or a saved SkyCoord."""


@dataclass(frozen=True)
class Header:
    """All that a table says of itself."""

    file: str
    headings: Sequence[Heading]
    meta: Mapping[str, str] = field(default_factory=dict)
    """Parameters, keywords or metadata, under lower-case names."""
    comments: Sequence[str] = ()
    delimiter: str = ""
    title: str = ""
    """The table's name among several in its file."""
    guessed: bool = False
    """The file has no header, and the selector named its columns."""

    @property
    def names(self) -> list[str]:
        """The headings' names."""
        return [heading.name for heading in self.headings]


class Batch(NamedTuple):
    """Some rows: cells by the column's position, the rows' numbers from 1, and why any has no cells."""

    columns: dict[int, pa.Array]
    rows: NDArray[np.int64]
    faults: Mapping[int, str] = {}


class RawTable(NamedTuple):
    """One table of a file. `sample` gives the first cells of a column; `batches` reads columns, once."""

    header: Header
    sample: Callable[[int], pa.Array]
    batches: Callable[[Sequence[int]], Iterator[Batch]]


class Selector:
    """Chooses a table's columns by their names. A reader that needs more evidence overrides the methods.

    Attributes:
        keeps_blank_rows: Whether chunks hold the rows of text in which every chosen cell is blank.
        skips_bad_rows: Whether rows that cannot be cut into cells go to `Chunk.faults`, or are refused.
    """

    keeps_blank_rows = False
    skips_bad_rows = False

    def __init__(self, wanted: Wanted) -> None:
        self.wanted = wanted

    def score(self, names: Sequence[str]) -> int:
        """How much a line of text looks like the header: 0 for not at all, 2 or more for clearly."""
        return len(find_columns(names, self.wanted))

    def name_columns(self, rows: Sequence[Sequence[str]]) -> list[str] | None:
        """Headings for the first rows of text that has none, or None if the cells do not show them."""
        ids = len(self.wanted) == 1 and len(rows[0]) == 1 and _is_id(rows[0][0])
        return list(self.wanted) if ids else None

    def accepts(self, table: RawTable) -> bool:
        """Whether to read this table, in a file that may have others."""
        return bool(find_columns(table.header.names, self.wanted))

    def finished(self, read: Sequence[Header], others: Sequence[Header]) -> None:
        """Hear which tables of a file were read, and which were not accepted."""

    def choose(self, table: RawTable) -> dict[str, int]:
        """The position of each column to read, under our name. Called just before the table's chunks."""
        return choose_columns(table.header.file, table.header.names, self.wanted)


def numbered(first: int, count: int) -> NDArray[np.int64]:
    """The numbers of `count` rows that follow `first` others."""
    return np.arange(first + 1, first + count + 1)


def _is_id(cell: str) -> bool:
    words = cell.lower().split()
    return bool(words) and words[-1].isdecimal() and (len(words) == 1 or words[0] == "gaia")
