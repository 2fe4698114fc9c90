"""Headings for a star list that has none, where its cells leave little doubt."""

import re
from collections.abc import Sequence

from gaiastate.inputs.readers.stars.labels import LEAST_GAIA_ID

_SECONDS = r"\d\d?([.,]\d*)?"
_RA = rf"\d{{1,3}}\s*[:hd°\s]\s*\d\d?(\s*[:m'′\s]\s*{_SECONDS}|\.\d+)?[sm\"″]?"
_DEC = rf"[-+−–]?\s?\d\d?\s*[:d°\s]\s*\d\d?(\s*[:m'′\s]\s*{_SECONDS}|\.\d+)?[sm\"″'′]*"
_NUMBER = r"[-+−]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?"
_EQUINOX = r"[JB](18|19|20)\d\d(\.\d*)?|(1855|1875|1900|1950|2000)(\.0*)?|APP"
_SPLIT = {
    **{"RAh": r"[01]?\d|2[0-3]", "RAm": r"[0-5]?\d", "RAs": r"[0-5]?\d([.,]\d*)?"},
    **{"DEd": r"[-+−]?([0-8]?\d|90)", "DEm": r"[0-5]?\d", "DEs": r"[0-5]?\d([.,]\d*)?"},
}
_PAIR = rf"({_RA})[\s,]+({_DEC})|\d+\.\d+[\s,]+[-+−]?\d+\.\d+"


def guess_headings(rows: Sequence[Sequence[str]], named: Sequence[str | int | None]) -> list[str] | None:
    """A heading for each column, or None if the first row may be a header or the rest show no position.

    Args:
        named: The columns that the user gives as ra and dec. If by number, nothing more is guessed.
    """
    columns = [list(column) for column in zip(*rows, strict=True)]
    names = [f"col{i + 1}" for i in range(len(columns))]
    if numbers := [int(n) for n in (str(given).removeprefix("col") for given in named) if n.isdecimal()]:
        cells = [columns[n - 1][0] if 0 < n <= len(columns) else "" for n in numbers]
        return names if all(re.match(r"[-+−–.]?\d", cell) for cell in cells) else None
    if any(named):
        return None
    start, found = _position(columns)
    if not found:
        return [_label(columns[0])] if len(columns) == 1 else None
    end = start + len(found)
    names[start:end] = found
    if start:
        texts = [i for i in range(start) if not _all(columns[i], _NUMBER)]
        names[texts[0] if texts else 0] = _label(columns[texts[0] if texts else 0])
    if end < len(columns) and _all(columns[end], _EQUINOX):
        names[end] = "equinox"
    return names


def _position(columns: list[list[str]]) -> tuple[int, list[str]]:
    """Where the position starts, and the headings of its columns."""
    for layout in ({"ra": _RA, "dec": _DEC}, {"position": _PAIR}, _SPLIT):
        for start in range(min(4, len(columns) - len(layout) + 1)):
            if all(map(_all, columns[start:], layout.values())):
                return start, list(layout)
    numeric = [_all(column, _NUMBER) for column in columns]
    decimal = [
        n and any(re.search(r"[.,]", cell) for cell in c) for n, c in zip(numeric, columns, strict=True)
    ]
    start = decimal.index(True) if True in decimal else 0
    if start < 3 and decimal[start : start + 2] == [True, True] and sum(numeric[:start]) <= 1:
        return start, ["ra", "dec"]
    if numeric in ([True, True], [False, True, True]):
        return len(columns) - 2, ["ra", "dec"]
    return 0, []


def _all(cells: Sequence[str], pattern: str) -> bool:
    """Whether the first cell, which might have been a heading, and most others have this form."""
    fit = [bool(re.fullmatch(pattern, cell)) for cell in cells if cell]
    return bool(cells[0]) and fit[0] and 4 * sum(fit) >= 3 * len(fit)


def _label(cells: Sequence[str]) -> str:
    return (
        "source_id" if all(cell.isdecimal() and int(cell[:19]) >= LEAST_GAIA_ID for cell in cells) else "name"
    )
