"""One line of text as cells, where blanks may separate cells or stand inside names and angles."""

import csv
import re

_SPACED_ANGLES = re.compile(
    r"(?<!\S)(\d\d?) +(\d\d?) +(\d\d?(?:\.\d*|(?= +[-+−])))"
    r" +([-+−]?) ?(\d\d?) +(\d\d?) +(\d\d?(?:\.\d*)?)(?!\S)"
)
_SEXAGESIMAL = re.compile(r"[-+−]?\d+[:hd°]\d[\d.:ms'\"′″]*")
_DECIMAL = re.compile(r"[-+−]?\d*\.\d+(e[-+]?\d+)?")
_HEADING = re.compile(r'"[^"]*"|[^\s(\[]*(?:[(\[][^()\[\]]*[)\]][^\s(\[]*)+|\S+')


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of a line."""
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def split_headings(line: str, delimiter: str) -> list[str]:
    """The same for a header, in which a bracket belongs to the word before it."""
    if delimiter != " ":
        return split(line, delimiter)
    names: list[str] = []
    for word in _HEADING.findall(line):
        if word[0] in "([" and names:
            names[-1] += f" {word}"
        else:
            names.append(word.strip('"'))
    return names


def fitted_words(line: str, width: int) -> list[str]:
    """The words of a row, made `width` cells if that takes only joining angles and a leading name."""
    words = split(line, " ")
    if len(words) <= width:
        return words
    line = line.partition(" #")[0]
    joined = _with_angles_joined(line)
    words = joined if len(joined) >= width else split(line, " ")
    extra, first = len(words) - width, _first_measure(joined)
    return [" ".join(words[: extra + 1]), *words[extra + 1 :]] if 0 < extra < first else words


def named_words(line: str) -> list[str]:
    """The words of a row under no header: whatever stands before its first angle is one name."""
    words = _with_angles_joined(line)
    first = _first_measure(words)
    return [" ".join(words[:first]), *words[first:]] if first >= 0 else words


def inked(line: str) -> str:
    """The line with the blanks filled that lie inside a sexagesimal angle, or in or before a bracket."""
    if found := _SPACED_ANGLES.search(line):
        for start, end in ((found.start(1), found.end(3)), (found.start(4), found.end(7))):
            line = line[:start] + "x" * (end - start) + line[end:]
    return re.sub(r"(?<=\S) ?[(\[][^()\[\]]*[)\]]", lambda bracket: "x" * len(bracket[0]), line)


def _with_angles_joined(line: str) -> list[str]:
    return split(_SPACED_ANGLES.sub(r"\1:\2:\3 \4\5:\6:\7", line.replace("\t", " "), count=1), " ")


def _first_measure(words: list[str]) -> int:
    """The index of the first sexagesimal word, or else of the first with a decimal point, or else -1."""
    for kind in (_SEXAGESIMAL, _DECIMAL):
        for index, word in enumerate(words):
            if kind.fullmatch(word):
                return index
    return -1
