"""One line of text as cells, where blanks may separate cells or stand inside headings, names and angles."""

import csv
import re
from collections.abc import Sequence

_SPACED_ANGLES = re.compile(
    r"(?<!\S)(\d\d?) +(\d\d?) +(\d\d?(?:\.\d*|(?= +[-+−])))"
    r" +([-+−]?) ?(\d\d?) +(\d\d?) +(\d\d?(?:\.\d*)?)(?!\S)"
)
_SEXAGESIMAL = re.compile(r"[-+−]?\d+[:hd°]\d[\d.:ms'\"′″]*")
_DECIMAL = re.compile(r"[-+−]?\d*\.\d+(e[-+]?\d+)?")
_HEADING = re.compile(r'"(?:[^"]|"")*"|[^\s(\[]*(?:[(\[][^()\[\]]*[)\]][^\s(\[]*)+|\S+')
_QUANTITY = re.compile(  # an abundance, a colour, a spectral line or a band; or more follows the bracket
    r"\[\w{1,6}/([A-Z][a-z]?|(?i:fe|h))\]|\([A-Za-z]\w{0,3}-[A-Za-z]\w{0,3}\)|\[\w{1,2} ?[IV]{2,}\]"
    r"|\[[\d.]{1,3}\]|.*[^)\]]"
)
_OTHER_UNIT = re.compile(r"(?i).(k|k?pc|[gmk]?yr|s|min|dex|cgs|%|[mu]?jy|au|[mrl]_?s(un|ol)|.*(/|-1).*).")
_EXPLAINED = re.compile(r"(?i)met\w*|feh|abund\w*|colou?r")  # the bracket after these says which
TWO_WORDS = re.compile(r"(?i)\b(star|object|target) (name|id)\b")
UNIT = re.compile(
    r"(?i)[(\[\"']*(deg(ree)?s?|°|rad(ians?)?|mas(\W+(yr|a)\S*)?|arcsec|d|dd|days?|mag|rev|hh?|hrs?|hours?|hourangle|"
    r"h+[: ]?m+[: ]?s+[.s]*|[+-]?d+[: ]?m+[: ]?s+[.s]*|[JB](19|20)\d\d\S*|icrs|fk[45])([ ,].*)?[)\]\"']*"
)


def split(line: str, delimiter: str, padded: bool = True) -> list[str]:
    """The trimmed cells of a line. Unless it is `padded`, each blank that is a delimiter ends a cell."""
    if delimiter == " " and padded:
        line = line.strip().replace("\t", " ")
    if '"' not in line:
        cells = line.split(delimiter) if line else []
        cells = list(filter(None, cells)) if delimiter == " " and padded else cells
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=padded))
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def split_headings(line: str, delimiter: str, doubtful: bool = True) -> list[str]:
    """The headings of a line. Between blanks, a unit belongs to the word before it, and `[Fe/H]` does not.

    Args:
        doubtful: Whether a bracket that is known as neither belongs to the word just before it.
    """
    if delimiter != " ":
        return split(line, delimiter)
    names: list[str] = []
    quoting = any(word[0] == '"' and " " in word for word in _HEADING.findall(line))  # so no blank is inside
    for found in _HEADING.finditer(line):
        word, near = found[0], not line.endswith("  ", 0, found.start())
        if _QUANTITY.fullmatch(word):
            belongs = near and bool(names and _EXPLAINED.fullmatch(names[-1]))
        else:
            belongs = bool(UNIT.fullmatch(word) or _OTHER_UNIT.fullmatch(word)) or (near and doubtful)
        if word[0] in "([" and names and belongs and not quoting:
            names[-1] += f" {word}"
        else:
            names.append(word[1:-1].replace('""', '"') if word[0] == word[-1] == '"' else word.strip('"'))
    return names


def named_words(line: str) -> list[str]:
    """The words of a row under no header: whatever stands before its first angle is one name."""
    words = with_angles_joined(line)
    first = first_measure(words)
    return [" ".join(words[:first]), *words[first:]] if first >= 0 else words


def inked(line: str, header: bool) -> str:
    """The line with the blanks filled that lie in a sexagesimal angle, or in or before a header's units."""
    if found := _SPACED_ANGLES.search(line):
        for start, end in ((found.start(1), found.end(3)), (found.start(4), found.end(7))):
            line = line[:start] + "x" * (end - start) + line[end:]

    def filled(found: re.Match[str]) -> str:
        gap = found[1] if _QUANTITY.fullmatch(found[2]) else ""
        return gap.ljust(len(found[0]), "x")

    line = TWO_WORDS.sub(r"\1_\2", line) if header else line
    return re.sub(r"(?<=\S)( ?)([(\[][^()\[\]]*[)\]][^\s(\[]*)", filled, line) if header else line


def with_angles_joined(line: str) -> list[str]:
    """The words of a line, in which a position such as `10 30 15.0 -20 45 30` counts as two."""
    return split(_SPACED_ANGLES.sub(r"\1:\2:\3 \4\5:\6:\7", line.replace("\t", " "), count=1), " ")


def first_measure(words: Sequence[str]) -> int:
    """The index of the first sexagesimal word, or else of the first with a decimal point, or else -1."""
    for kind in (_SEXAGESIMAL, _DECIMAL):
        for index, word in enumerate(words):
            if kind.fullmatch(word):
                return index
    return -1
