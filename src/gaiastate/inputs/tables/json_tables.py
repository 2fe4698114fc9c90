"""The table of a JSON file: the archive's and other services', pandas' layouts, and JSON Lines.

Python's `json` decodes every value, so that long ids stay exact. Rows are decoded one at a time. Only a
layout that is written column by column must be held whole.
"""

import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from gaiastate.errors import InputError
from gaiastate.inputs.tables import encodings
from gaiastate.inputs.tables.containers import seekable
from gaiastate.inputs.tables.header import SAMPLE_ROWS, Batch, Header, Heading, RawTable, Selector, numbered
from gaiastate.inputs.tables.memory import plain, to_arrow

MAX_WHOLE_CHARACTERS = 128 << 20  # of all that is not rows; as Python objects it takes several times more

_ROWS, _COLUMNS = ("data", "results", "rows"), ("metadata", "columns", "fields", "info")
_STRETCH = 1 << 16
_BLANKS = re.compile(r"\s*")
_DECODER = json.JSONDecoder()

type _Rows = Callable[[], Iterator[tuple[Any, int]]]
"""Starts at the first row, and yields each with its length in characters."""


class _Scanner:
    """Walks through the outer brackets of a JSON text, from its start."""

    def __init__(self, file: str, source: IO[bytes]) -> None:
        source.seek(0)
        encoding = encodings.wide_encoding(source.read(4)) or "utf-8-sig"
        self._decode = encodings.decoder_for(encoding)
        self._file, self._source, self._read = file, source, 0
        self._text, self._at, self._ended = "", 0, False

    def _fill(self, size: int) -> None:
        self._source.seek(self._read)
        data = self._source.read(size)
        self._read, self._ended = self._read + len(data), not data
        self._text, self._at = self._text[self._at :] + self._decode(data, self._ended), 0

    def peek(self) -> str:
        """The next character that is not blank, or "" at the end."""
        while True:
            self._at = _BLANKS.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or self._ended:
                return self._text[self._at : self._at + 1]
            self._fill(encodings.BLOCK_BYTES)

    def take(self, marks: str) -> str:
        """Pass the next character, which must be one of `marks`."""
        if not (mark := self.peek()) or mark not in marks:
            raise ValueError(f"expected {' or '.join(marks)}")
        self._at += 1
        return mark

    def value(self, room: int | None = None) -> tuple[Any, int]:
        """The next value and its length, which may be `room` at most; by default, that of a row."""
        most = encodings.MAX_ROW_BYTES if room is None else room
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError:
                if self._ended:
                    raise
                end = len(self._text)
            if (length := end - self._at) > most:
                raise InputError(f"{self._file}: {_too_long(room is None)}")
            if end + 8 < len(self._text) or self._ended:  # otherwise a number may go on
                self._at = end
                return value, length
            self._fill(max(encodings.BLOCK_BYTES, min(3 * length, most)))

    def members(self, brackets: str) -> Iterator[str]:
        """Stop before each value of an array, `[]`, or of an object, `{}`, and yield any key that it has."""
        self.take(brackets[0])
        mark = self.take(brackets[1]) if self.peek() == brackets[1] else ","
        while mark == ",":
            key = ""
            if brackets == "{}":
                key = str(self.value()[0])
                self.take(":")
            yield key
            mark = self.take("," + brackets[1])

    def elements(self) -> Iterator[tuple[Any, int]]:
        """The values of an array."""
        pause = 0
        for _ in self.members("[]"):
            if pause or not (values := self._several()):
                pause = pause - 1 if pause else 1000
                values = [self.value()]
            yield from values

    def _several(self) -> list[tuple[Any, int]]:
        """The next rows in one call, which is quicker; none if the chosen comma is not between two rows."""
        text = self._text[self._at : self._at + _STRETCH]
        end = max(text.rfind("],"), text.rfind("},")) + 1
        try:
            rows = json.loads(f"[{text[:end]}]")
        except (ValueError, RecursionError):
            return []
        self._at += end
        return [(row, end // len(rows)) for row in rows]

    def lines(self) -> Iterator[tuple[Any, int]]:
        """All the values that are left."""
        while self.peek():
            yield self.value()


def _too_long(row: bool) -> str:
    if row:
        return f"has a row longer than {encodings.MAX_ROW_BYTES >> 20} MB, or is damaged JSON"
    return f"JSON that is not written row by row may be {MAX_WHOLE_CHARACTERS >> 20} MB at most; use Parquet"


@contextmanager
def _json_errors(file: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", str(error)[:100])
        raise InputError(f"{file}: is a truncated or damaged JSON file ({cause})") from error


def json_tables(file: str, stream: io.BufferedReader, selector: Selector, size: int) -> Iterator[RawTable]:
    """Yield the file's one table, to be read `size` rows at a time."""
    with seekable(stream) as source:
        with _json_errors(file):
            described, rows, meta = _layout(file, source, selector)
            headings = _headings(file, described, rows)
        names = [heading.name for heading in headings]

        def batches(positions: Sequence[int], count: int | None = None) -> Iterator[Batch]:
            done = 0
            with _json_errors(file):
                for part in _parts(islice(rows(), count), max(size // 10, 1)):
                    for number, row in enumerate(part, done + 1):
                        if not isinstance(row, dict) and not (
                            isinstance(row, list) and len(row) == len(names)
                        ):
                            raise InputError(
                                f"{file}: row {number} does not have {len(names)} cells, one a column"
                            )
                    cells = {
                        i: [r.get(names[i]) if isinstance(r, dict) else r[i] for r in part] for i in positions
                    }
                    yield Batch({i: _as_arrow(c) for i, c in cells.items()}, numbered(done, len(part)))
                    done += len(part)

        def sample(position: int) -> pa.Array:
            return next(batches([position], SAMPLE_ROWS)).columns[position]

        yield RawTable(Header(file, headings, meta), sample, batches)


def _parts(rows: Iterator[tuple[Any, int]], size: int) -> Iterator[list[Any]]:
    """At most `size` rows at a time, and not much over a block of text; at least one list."""
    part: list[Any] = []
    held = 0
    for row, length in rows:
        if len(part) == size or held > encodings.BLOCK_BYTES:
            yield part
            part, held = [], 0
        part.append(row)
        held += length
    yield part


def _layout(file: str, source: IO[bytes], selector: Selector) -> tuple[list[Any], _Rows, dict[str, str]]:
    """The declared columns, if any; the rows; and the table's keywords."""
    scanner = _Scanner(file, source)
    if scanner.peek() == "[":
        return [], lambda: _whole_file(_Scanner(file, source)), {}
    outer: dict[str, Any] = {}
    room, rows_key = MAX_WHOLE_CHARACTERS, None
    for key in scanner.members("{}"):
        if key in _ROWS and rows_key is None and scanner.peek() == "[":
            rows_key = key
            if _declared(outer):
                break
            for _ in scanner.elements():  # the columns may be declared after the rows
                pass
        else:
            outer[key], length = scanner.value(room)
            room -= length
    else:
        if scanner.peek():
            return [], lambda: _Scanner(file, source).lines(), {}
    if rows_key is None:
        return _held_whole(outer, selector)
    meta = {key.lower(): str(value) for key, value in outer.items() if isinstance(value, str | int | float)}
    return _declared(outer), lambda: _under_key(_Scanner(file, source), rows_key), meta


def _whole_file(scanner: _Scanner) -> Iterator[tuple[Any, int]]:
    while scanner.peek():  # several files may have been joined end to end
        yield from scanner.elements()


def _under_key(scanner: _Scanner, wanted: str) -> Iterator[tuple[Any, int]]:
    for key in scanner.members("{}"):
        if key == wanted:
            yield from scanner.elements()
        else:
            scanner.value(MAX_WHOLE_CHARACTERS)
    if scanner.peek():
        raise ValueError("more follows its end")


def _declared(outer: dict[str, Any]) -> list[Any]:
    holder = outer["schema"] if isinstance(outer.get("schema"), dict) else outer
    lists = (holder[key] for key in _COLUMNS if isinstance(holder.get(key), list))
    named = (
        c for c in lists if c and all(isinstance(x, str) or (isinstance(x, dict) and "name" in x) for x in c)
    )
    return next(named, [])


def _held_whole(outer: dict[str, Any], selector: Selector) -> tuple[list[Any], _Rows, dict[str, str]]:
    """A mapping of columns, each a list or a mapping by row; or a mapping of rows; or one row."""
    lists = {key: value for key, value in outer.items() if isinstance(value, list)}
    first = next(iter(outer.values()), None)
    names = list(outer)
    if outer and all(isinstance(value, dict) for value in outer.values()):
        if selector.score(list(first or ())[:1000]) > selector.score(names[:1000]):
            return [], lambda: ((row, 0) for row in outer.values()), {}
        labels = list(dict.fromkeys(label for column in outer.values() for label in column))
        return names, lambda: (([c.get(label) for c in outer.values()], 0) for label in labels), {}
    records = [value for value in lists.values() if value and isinstance(value[0], dict)]
    if len(records) == 1 and selector.score(list(records[0][0])) > selector.score(names):
        return [], lambda: ((row, 0) for row in records[0]), {}
    if len({len(value) for value in lists.values()}) == 1 and selector.score(list(lists)):
        count = len(next(iter(lists.values())))
        return (
            names,
            lambda: (([v[i] if k in lists else v for k, v in outer.items()], 0) for i in range(count)),
            {},
        )
    return names, lambda: iter([(outer, 0)]), {}


def _headings(file: str, described: list[Any], rows: _Rows) -> list[Heading]:
    if described:
        columns = [column if isinstance(column, dict) else {"name": column} for column in described]
        return [
            Heading(*(str(c.get(key) or "") for key in ("name", "unit", "description", "ucd")))
            for c in columns
        ]
    names: dict[str, None] = {}
    for row, _ in rows():  # a row may leave out the cells that it lacks
        if not isinstance(row, dict):
            raise InputError(f"{file}: is JSON that does not name its columns")
        if not row.keys() <= names.keys():
            names |= dict.fromkeys(row)
        if len(names) > 100_000:
            raise InputError(f"{file}: is JSON with over 100,000 different keys in its rows; is it a table?")
    return [Heading(name) for name in names]


def _as_arrow(cells: list[Any]) -> pa.Array:
    try:
        return plain(pa.array(cells, from_pandas=True))
    except (pa.ArrowException, OverflowError):  # cells of several kinds are left to be judged as text
        return to_arrow([cell if cell is None else str(cell) for cell in cells])
