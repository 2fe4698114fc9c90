"""What comments declare of a text table's columns: ECSV's and SExtractor's, and the notes of services.

Astropy reads the declarations. The rows are then split at the declared delimiter and nowhere else, a block
at a time, since Astropy's own readers hold a whole file as Python strings.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from gaiastate.errors import InputError, notice
from gaiastate.inputs.tables.header import Header, Heading
from gaiastate.inputs.tables.parsing import parsing
from gaiastate.inputs.tables.saved_meta import with_saved_meta

_SEXTRACTOR_COLUMN = re.compile(r"# +\d+ [A-Z][A-Z0-9_]*( .*)?")
_KEYWORD = re.compile(r"[#\s\\]*([A-Za-z][\w -]{0,30}?)\s*[=:]\s*['\"]?([^'\"]*?)['\"]?[\s,;]*")
_VIZIER_COLUMN = re.compile(r"#Column\t(?P<name>[^\t]+)\t\S*\t(?P<text>[^\t]*)(\t\[ucd=(?P<ucd>.*)\])?.*")
_IPAC_COLUMN = re.compile(r"# COLUMN (?P<name>\S+):\s*(?P<text>.*?)\s*(\[(?P<unit>[^\[\]]*)\])?[\s,]*")


def ecsv(file: str, lines: Sequence[str]) -> tuple[Header, int] | None:
    """The header of an ECSV table, and the number of lines before its rows. None for any other text."""
    if not next((line for line in lines if line.strip()), "").startswith("# %ECSV"):
        return None
    length = next((i + 1 for i, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), 0)
    if not length:
        return None
    try:
        with parsing(file, "ECSV"):
            names, delimiter = _declaration(tuple(lines[:length]))
    except InputError as error:
        cause = str(error.__cause__)[:100]
        notice(f"{file}: breaks its own ECSV declaration ({cause}), so it is read as plain text")
        return None
    return _with_yaml(file, [Heading(str(name)) for name in names], lines[: length - 1], delimiter), length


@lru_cache(maxsize=4)  # the archive's files come in thousands, with one header
def _declaration(lines: tuple[str, ...]) -> tuple[list[str], str]:
    from astropy.io import ascii

    header = ascii.get_reader(reader_cls=ascii.Ecsv).header
    header.get_cols(list(lines))
    return header.names, header.splitter.delimiter


def sextractor(file: str, lines: Sequence[str]) -> list[Heading] | None:
    """The columns, if these lines are the comments with which SExtractor starts a table."""
    if len(lines) < 2 or not all(map(_SEXTRACTOR_COLUMN.fullmatch, lines)):
        return None
    from astropy.io import ascii

    with parsing(file, "SExtractor"):
        columns = ascii.read(list(lines), format="sextractor", guess=False).itercols()
        return [Heading(c.name, str(c.unit or ""), c.description or "") for c in columns]


def _with_yaml(file: str, headings: list[Heading], above: Sequence[str], delimiter: str) -> Header:
    text = "\n".join(line[2:] for line in above if line.startswith("# ") and not line.startswith("# %ECSV"))
    return Header(file, *with_saved_meta(headings, text), delimiter=delimiter)


def annotated(file: str, headings: list[Heading], above: Sequence[str], delimiter: str) -> Header:
    """The header, with what the lines above it say of the columns and of the table."""
    if above and above[0].startswith("# %ECSV"):
        return _with_yaml(file, headings, above, delimiter)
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
