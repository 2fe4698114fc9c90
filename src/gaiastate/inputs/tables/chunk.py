"""Some rows of a user's table, and their cells as numbers, ids, booleans or text.

Every format arrives here as Arrow columns, typed or as text, so each spelling is understood in one place.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gaiastate.errors import InputError

type Wanted = Mapping[str, Sequence[str]]
"""The columns to read: our name for each, and the other names that it may have, best first.

Our name is the best of all, unless it is listed among the others.
"""

_MISSING = [
    *("", "null", "nan", "-nan", "none", "na", "n/a", "#n/a", "<na>", "?", "\\n", "masked"),
    *("-", "--", "---", "–", "—", "~", "...", "…", "no coord."),
]
_TRUE = ["true", "t", "1", "1.0", "yes", "y", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro"]
_FALSE = ["false", "f", "0", "0.0", "no", "n", "falsch", "faux", "falso", "onwaar"]
_NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)$"
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_ROUNDED = "which destroys the last digits; get the file again and keep ids as 64-bit integers or text"


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", _UNIT.sub("", name.strip()).lower())


def find_columns(names: Iterable[str], wanted: Wanted) -> dict[str, list[int]]:
    """The positions in `names` of each wanted column, ignoring case, punctuation and a unit in brackets."""
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(_key(name), []).append(position)
    found = {}
    for ours, others in wanted.items():
        if key := next(
            (key for key in map(_key, others if ours in others else (ours, *others)) if key in positions),
            None,
        ):
            found[ours] = positions[key]
    return found


def choose_columns(file: str, names: Sequence[str], wanted: Wanted) -> dict[str, int]:
    """`find_columns`, refusing a table in which two columns have a wanted name."""
    chosen = {}
    for ours, positions in find_columns(names, wanted).items():
        exact = [position for position in positions if names[position] in (ours, *wanted[ours])]
        if len(positions) > 1 and len(exact) != 1:
            raise InputError(f"{file}: has {len(positions)} columns named {names[positions[0]]}; keep one")
        chosen[ours] = (exact or positions)[0]
    return chosen


def unit_in_name(name: str) -> str:
    """The unit of a heading such as `start [rev]`, or an empty string."""
    match = _UNIT.search(name.strip())
    return match[1].strip() if match else ""


def listing(names: Sequence[str], most: int = 8) -> str:
    """The first few of a table's headings, for a message."""
    return ", ".join(name[:30] for name in names[:most]) + ", …" * (len(names) > most)


class BadRows(InputError):
    """Some rows of a chunk fail a check. A reader that skips rows may drop those marked, and try again."""

    def __init__(self, message: str, bad: NDArray[np.bool_] | None = None, cause: str = "") -> None:
        super().__init__(message)
        self.bad, self.cause = bad, cause


def matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Which cells hold a regular expression; none that is null."""
    return _mask(pc.match_substring_regex(cells, pattern))


def _mask(values: pa.Array) -> NDArray[np.bool_]:
    return values.fill_null(False).to_numpy(zero_copy_only=False)


def tidy(cells: pa.Array) -> pa.Array:
    """Trimmed text, null wherever it spells a missing value."""
    cells = pc.utf8_trim(cells.cast(pa.string()), " \t\r\n\u00a0\u202f\u200b\ufeff\"'")
    return pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(_MISSING)), None, cells)


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of one table, with the wanted columns under our names."""

    file: str
    columns: dict[str, pa.Array]
    rows: NDArray[np.int64]
    """The number of each row among the table's data rows, from 1."""
    header: Sequence[str] = ()
    """All the table's own column names."""
    units: Mapping[str, str] = field(default_factory=dict)
    meta: Mapping[str, str] = field(default_factory=dict)
    """VOTable parameters, FITS keywords or table metadata, under lower-case names."""
    delimiter: str = ""
    faults: Mapping[int, str] = field(default_factory=dict)
    """The rows, by number, that could not be cut into cells, and why. Only if the selector skips bad rows."""

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def require(self, kind: str, *choices: Sequence[str]) -> None:
        """Refuse the table unless it has one column from each of `choices`."""
        for choice in choices:
            if not any(column in self for column in choice):
                lacking = f"it has no {' or '.join(choice)} column (found: {listing(self.header)})"
                raise InputError(f"{self.file}: is not {kind}: {lacking}")

    def refuse(self, bad: NDArray[np.bool_], column: str, cause: str) -> None:
        """Raise an error that shows the first bad cell, if there is one."""
        if bad.any():
            index = int(np.argmax(bad))
            value = self.columns[column][index].as_py()
            shown = "" if value in (None, "") else f" {str(value)[:40]!r}"
            message = f"{self.file}: row {self.rows[index]}: {column}{shown} {cause}"
            raise BadRows(message, bad, f"{column} {cause}")

    def where(self, keep: NDArray[np.bool_]) -> "Chunk":
        """Only the rows marked."""
        if keep.all():
            return self
        mask = pa.array(keep)
        return replace(
            self, columns={k: v.filter(mask) for k, v in self.columns.items()}, rows=self.rows[keep]
        )

    def with_column(self, column: str, cells: pa.Array) -> "Chunk":
        """The same rows with one column set."""
        return replace(self, columns=self.columns | {column: cells})

    def is_text(self, column: str) -> bool:
        """Whether the column's cells are text, as all are in a CSV file."""
        kind = self.columns[column].type
        return pa.types.is_string(kind) or pa.types.is_large_string(kind)

    def cells(self, column: str) -> pa.Array:
        """The column as trimmed Arrow text, null where missing."""
        return tidy(self._scalars(column))

    def text(self, column: str) -> NDArray[np.object_]:
        """The column as one-line strings with no control characters, empty where missing."""
        cells = self._scalars(column).cast(pa.string())
        if (
            not pc.all(pc.ascii_is_printable(cells)).as_py()
            or pc.any(pc.match_substring(cells, "  ")).as_py()
        ):
            cells = pc.utf8_normalize(pc.replace_substring_regex(cells, r"[\pZ\p{Cc}]+", " "), "NFC")
        return pc.utf8_trim_whitespace(cells).fill_null("").to_numpy(zero_copy_only=False)

    def floats(self, column: str) -> NDArray[np.float64]:
        """The column as numbers: NaN where a cell, or the whole column, is missing."""
        if column not in self:
            return np.full(len(self), np.nan)
        cells = self._scalars(column)
        try:
            values = cells.cast(pa.float64(), safe=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            cells = tidy(cells)
            try:
                values = cells.cast(pa.float64())
            except pa.ArrowInvalid:
                values = self._respelled(column, cells).cast(pa.float64())
        return values.to_numpy(zero_copy_only=False, writable=True)

    def numbers(self, column: str) -> NDArray[np.float64]:
        """The column as finite numbers, with true and false as 1 and 0; NaN where missing."""
        if pa.types.is_temporal(self.columns[column].type):
            raise InputError(f"{self.file}: {column} holds dates where numbers are expected")
        if self.is_text(column):
            words = pc.utf8_lower(self.cells(column))
            if pc.all(pc.is_in(words.drop_null(), pa.array(_TRUE + _FALSE))).as_py():
                return np.where(_mask(words.is_valid()), self.bools(column), np.nan)
        values = self.floats(column)
        self.refuse(np.isinf(values), column, "is infinite")
        return values

    def _respelled(self, column: str, cells: pa.Array) -> pa.Array:
        """Numbers written with decimal commas, grouped digits or typographic signs, in the plain form."""
        cells = pc.replace_substring_regex(cells, "^[−–]", "-")
        cells = pc.replace_substring_regex(cells, "[ \u00a0\u202f\u2009'’](\\d{3})", r"\1")
        commas, points = matches(cells, ","), matches(cells, r"\.")
        grouped = matches(cells, r"^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$")
        if (commas & ~grouped).any() or (commas.any() and not points.any() and self.delimiter == ";"):
            stray = points & ~matches(cells, r"^[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?$")
            self.refuse(stray & commas, column, "is not a number")
            self.refuse(commas & stray.any(), column, "has a decimal comma, but other rows have a point")
            cells = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        else:
            self.refuse(commas & ~points.any(), column, "is ambiguous; write it with a decimal point")
            cells = pc.replace_substring(cells, ",", "")
        self.refuse(_mask(cells.is_valid()) & ~matches(cells, _NUMBER), column, "is not a number")
        return cells

    def ids(self, column: str, spare_bits: int = 0) -> NDArray[np.int64]:
        """The column as exact 64-bit ids, 0 where missing. Ids that were once rounded are refused.

        Args:
            spare_bits: How many of the lowest bits may be zero in every true id.
        """
        cells = self._scalars(column)
        if pa.types.is_floating(cells.type):
            values = np.nan_to_num(self.floats(column), posinf=0.5, neginf=0.5)
            exact = 2.0 ** (53 if cells.type == pa.float64() else 24)
            self.refuse(np.abs(values) >= exact, column, f"is stored as floating point, {_ROUNDED}")
            self.refuse(values % 1 != 0, column, "is not a whole number")
            cells = pa.array(values.astype(np.int64))
        try:
            cells = cells.cast(pa.int64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            cells = self._respelled_ids(column, tidy(cells))
        ids = cells.fill_null(0).to_numpy(zero_copy_only=False, writable=True)
        ids[ids == np.iinfo(np.int64).min] = 0  # the archive's null
        self.refuse(ids < 0, column, "is negative")
        if _look_rounded(ids, spare_bits):
            self.refuse(
                ids >= 10**15, column, f"has been through floating point or a spreadsheet, {_ROUNDED}"
            )
        return ids

    def _respelled_ids(self, column: str, cells: pa.Array) -> pa.Array:
        cells = pc.replace_substring_regex(cells, r'(?i)^(="|\+|gaia[ _]*e?dr\d[ _]*)', "")
        cells = pc.replace_substring_regex(cells, r"^([1-8]?\d{1,15})[.,]0{1,2}$", r"\1")
        grouped = pa.array(matches(cells, "^\\d{1,3}([,. \u00a0\u202f'’]\\d{3}){2,}$"))
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, r"\D", ""), cells)
        rounded = matches(cells, r"(?i)^(\d([.,]\d+)?e\+?\d+|\d{16,}[.,]\d*)$")
        self.refuse(rounded, column, f"has been through floating point or a spreadsheet, {_ROUNDED}")
        whole = matches(cells, r"^0*(\d{1,18}|[1-8]\d{18})$")
        self.refuse(_mask(cells.is_valid()) & ~whole, column, "is not a Gaia id")
        return cells.cast(pa.int64())

    def bools(self, column: str) -> NDArray[np.bool_]:
        """The column as booleans: false where a cell, or the whole column, is missing."""
        if column not in self:
            return np.zeros(len(self), bool)
        cells = self._scalars(column)
        if pa.types.is_boolean(cells.type):
            return _mask(cells)
        encoded = cells.dictionary_encode()
        words = pc.utf8_lower(tidy(encoded.dictionary))
        unknown = pc.and_(words.is_valid(), pc.invert(pc.is_in(words, pa.array(_TRUE + _FALSE))))
        self.refuse(_mask(unknown.take(encoded.indices)), column, "is neither true nor false")
        return _mask(pc.is_in(words, pa.array(_TRUE)).take(encoded.indices))

    def _scalars(self, column: str) -> pa.Array:
        cells = self.columns[column]
        if pa.types.is_nested(cells.type):
            raise InputError(f"{self.file}: {column} holds arrays where single values are expected")
        return cells

    def exploded(self) -> "Chunk":
        """One row per element, if cells hold arrays, typed or written as `[1, 2]`; otherwise unchanged."""
        arrays = {k: found for k in self.columns if (found := self._as_arrays(k)) is not None}
        if not arrays:
            return self
        lengths = {k: pc.list_value_length(v).fill_null(0).to_numpy() for k, v in arrays.items()}
        longest = np.max(list(lengths.values()), axis=0)
        parents = np.repeat(np.arange(len(self)), longest)
        columns = {k: v.take(parents) for k, v in self.columns.items() if k not in arrays}
        for column, length in lengths.items():
            self.refuse((length != longest) & (length > 0), column, "is shorter than the row's other arrays")
            present = length[parents] > 0
            columns[column] = arrays[column].flatten().take(pa.array(np.cumsum(present) - 1, mask=~present))
        return replace(self, columns=columns, rows=self.rows[parents])

    def _as_arrays(self, column: str) -> pa.Array | None:
        cells = self.columns[column]
        if pa.types.is_nested(cells.type):
            return cells
        if not self.is_text(column) or not matches(cells[:100], r"^\s*[\[(]").any():
            return None
        cells = tidy(cells)
        self.refuse(_mask(cells.is_valid()) & ~matches(cells, r"[\])]$"), column, "is an unfinished array")
        cells = pc.utf8_trim(cells, "[]() ")
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
        return pc.split_pattern(cells, ",") if matches(cells, ",").any() else pc.utf8_split_whitespace(cells)


def _look_rounded(ids: NDArray[np.int64], spare_bits: int) -> bool:
    """Whether all long ids fit a float64, or 15 digits, where chance would do that under once in 10⁹."""
    if any(x >= 10**15 and x % 10 and int(float(x)) != x for x in ids[:20].tolist()):
        return False
    long = ids[ids >= 10**15]
    exact = (long.astype(float).astype(np.uint64) == long.astype(np.uint64)).all()
    if not exact and (long % 10).any():
        return False
    long = np.unique(long)
    if exact and np.maximum(np.floor(np.log2(long)) - 52 - spare_bits, 0).sum() > 30:
        return True
    digits = np.floor(np.log10(long)).astype(np.int64) - 14
    chance = np.log2(5 if spare_bits else 10) * digits.sum()
    return bool((long % 10**digits == 0).all() and chance > 30)
