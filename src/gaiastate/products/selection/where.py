"""The WHERE clause of an archive query, as an interval for each column. The text is parsed, never executed.

    clause    = [WHERE] conditions [";"]
    conditions = condition {AND condition}
    condition = "(" conditions ")" | column operator value | value operator column
              | column BETWEEN value AND value | column IS NOT NULL | flag

A column may have its table's name before it, and may be in double quotes. Comments are skipped.
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping

from gaiastate.errors import InputError
from gaiastate.models.catalogue.cuts import COLUMNS, Column, Cuts, Interval

_NAME = r'(?:[A-Za-z_]\w*|"[^"]*")'
_TOKEN = re.compile(
    rf"""\s+|--[^\n]*|/\*.*?\*/
    |(?P<token>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])|{_NAME}(?:\.{_NAME})*|'[^']*'|[<>!=]=|<>|[\w.]+|.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "≠": "!=", "‘": "'", "’": "'", "\ufeff": ""}
)
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "=", "==": "=", "!=": "!=", "<>": "!="}
_TRUTH = {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}
_KEYWORDS = {
    *("or", "not", "in", "like", "ilike", "exists", "case", "select", "from", "join", "on", "as"),
    *("order", "group", "having", "offset", "limit", "top", "union", "where", "null"),
}
_FORMS = "a clause joins comparisons of a column with a number, BETWEEN and IS NOT NULL by AND"
_ON_PLACE = "leave out cuts on position, and give only the stars that pass them"
_ADVICE = {
    **dict.fromkeys(("ra", "dec", "l", "b", "ecl_lon", "ecl_lat"), _ON_PLACE),
    **dict.fromkeys(("contains", "distance", "point", "circle", "gaia_healpix_index"), _ON_PLACE),
    "astrometric_params_solved": "for a solution of five or six parameters, write parallax IS NOT NULL",
    "random_index": "leave it out, and multiply by the fraction of rows that it keeps",
}


def parse_where(text: str, columns: Mapping[str, Column] = COLUMNS) -> Cuts:
    """The cuts of some ADQL conditions. Text with no condition keeps every published row."""
    if not isinstance(text, str):
        raise InputError(f"where must be text, such as 'ruwe < 1.4', not {type(text).__name__}")
    cuts: dict[str, Interval] = {}
    for name, interval in _Parser(text, columns).clause():
        cuts[name] = low, high = interval.within(cuts.get(name, Interval()))
        if low > high or (low == high and columns[name].kind == "real"):
            raise _refusal(f"no row can pass the conditions on {name}")
    return cuts


def _refusal(cause: str) -> InputError:
    return InputError(f"where: {cause}")


def _shown(token: str) -> str:
    return repr(token[:40]) if token else "the end of the text"


class _Parser:
    """Recursive descent, with a method for each rule of the grammar. An empty token ends the text."""

    def __init__(self, text: str, columns: Mapping[str, Column]) -> None:
        plain = re.sub(r"\s", lambda blank: "\n" if blank[0] in "\r\n" else " ", text.translate(_TYPESET))
        found = (match["token"] for match in _TOKEN.finditer(unicodedata.normalize("NFC", plain)))
        self._tokens = ["", "", *reversed([token for token in found if token])]
        self._columns = columns
        self._tables: set[str] = set()

    def clause(self) -> Iterator[tuple[str, Interval]]:
        self._takes("where")
        depth = 0  # AND is associative, so brackets need only balance
        while self._next not in ("", ";") or depth:
            while self._takes("("):
                depth += 1
            yield self._condition()
            while depth and self._takes(")"):
                depth -= 1
            if not self._takes("and"):
                break
            if self._next in ("", ";"):
                raise self._unexpected("a condition after AND")
        if depth:
            raise self._unexpected("AND or a closing bracket")
        self._takes(";")
        if self._next:
            raise self._unexpected("AND")

    @property
    def _next(self) -> str:
        return self._tokens[-1].lower()

    def _takes(self, *words: str) -> str:
        """The next token, which is used up, if it is one of these."""
        return self._tokens.pop().lower() if self._next in words else ""

    def _condition(self) -> tuple[str, Interval]:
        if (value := self._value_if_any()) is not None:
            operator = self._takes(*_MIRRORED)
            if not operator:
                raise self._unexpected("a comparison")
            name = self._column()
            return name, self._compared(name, _MIRRORED[operator], value)
        name = self._column()
        if self._takes("is"):
            if self._next == "null":
                raise _refusal(f"IS NULL is not supported; {_FORMS}")
            if not (self._takes("not") and self._takes("null")):
                raise self._unexpected(f"IS NOT NULL after {name}")
            return name, Interval()
        if self._takes("between"):
            low = self._compared(name, ">=", self._value(name))
            if not self._takes("and"):
                raise self._unexpected("the AND of BETWEEN")
            return name, low.within(self._compared(name, "<=", self._value(name)))
        if operator := self._takes(*_MIRRORED):
            return name, self._compared(name, _MIRRORED[_MIRRORED[operator]], self._value(name))
        if self._columns[name].kind != "flag":
            raise self._unexpected(f"a comparison, BETWEEN or IS NOT NULL after {name}")
        return name, Interval(1, 1)

    def _column(self) -> str:
        if self._next in _KEYWORDS | {"and"} or not re.fullmatch(rf"{_NAME}(\.{_NAME})*", self._next):
            raise self._unexpected("a column")
        *table, name = self._tokens.pop().lower().replace('"', "").split(".")
        if self._next == "(":
            raise _refusal(f"the function {_shown(name)} is not supported; {_ADVICE.get(name, _FORMS)}")
        if name not in self._columns:
            near = difflib.get_close_matches(name, self._columns, 1, 0.85)
            known = f"did you mean {near[0]}?" if near else f"those that are: {', '.join(self._columns)}"
            raise _refusal(f"the column {_shown(name)} is not modelled; {_ADVICE.get(name, known)}")
        self._tables |= {".".join(table)} - {""}
        if len(self._tables) > 1:
            first, second = map(_shown, sorted(self._tables))
            raise _refusal(f"names columns of {first} and of {second}; only one gaia_source is modelled")
        return name

    def _value(self, name: str) -> float:
        if (value := self._value_if_any()) is None:
            raise self._unexpected(f"a number to compare {name} with")
        return value

    def _value_if_any(self) -> float | None:
        """A number, or true or false. Some services want either in quotes."""
        sign = self._takes("-", "+")
        word = self._next.strip("'")
        if word in _TRUTH and not sign and (len(word) > 1 or word != self._next):
            self._tokens.pop()
            return _TRUTH[word]
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", word, re.ASCII) and math.isfinite(float(word)):
            self._tokens.pop()
            return -float(word) if sign == "-" else float(word)
        if sign:
            raise self._unexpected(f"a number after {sign}")
        return None

    def _compared(self, name: str, operator: str, value: float) -> Interval:
        kind = self._columns[name].kind
        if kind == "presence":
            raise _refusal(f"the value of {name} is not modelled; it can only be tested with IS NOT NULL")
        if kind == "flag":
            if operator not in ("=", "!=") or value not in (0, 1):
                raise _refusal(f"{name} is a flag; write {name} = 'true' or {name} = 'false'")
            return Interval(*[value if operator == "=" else 1 - value] * 2)
        if operator == "!=" or (operator == "=" and kind == "real"):
            raise _refusal(f"{operator} is not supported for {name}; give a range of values")
        low, high = value, value
        if kind == "whole":
            low = math.floor(value) + 1 if operator == ">" else math.ceil(value)
            high = math.ceil(value) - 1 if operator == "<" else math.floor(value)
        return Interval(-math.inf if "<" in operator else low, math.inf if ">" in operator else high)

    def _unexpected(self, wanted: str) -> InputError:
        token = self._next
        if token in _KEYWORDS:
            whole_query = "; give only what follows WHERE" * (token in ("select", "order", "group", "from"))
            return _refusal(f"{token.upper()} is not supported here{whole_query or f'; {_FORMS}'}")
        if token in ("+", "-", "*", "/"):
            ratio = "for parallax / parallax_error write parallax_over_error" if token == "/" else _FORMS
            return _refusal(f"arithmetic ({token}) is not supported; {ratio}")
        if self._tokens[-2] == "(" and token[:1].isalpha():
            return _refusal(f"the function {_shown(token)} is not supported; {_ADVICE.get(token, _FORMS)}")
        return _refusal(f"expected {wanted}, but found {_shown(self._tokens[-1])}")
