"""Which columns of a table hold its positions."""

import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from gaiastate.errors import InputError
from gaiastate.inputs.readers.stars.coordinate_names import Candidate, candidate, names_both, said_of_both
from gaiastate.inputs.readers.stars.headings import key, named_column, remarks
from gaiastate.inputs.readers.stars.options import StarList
from gaiastate.inputs.readers.stars.tags import OF_A_JOIN
from gaiastate.inputs.tables.chunk import matches, tidy
from gaiastate.inputs.tables.header import Heading, RawTable

_SUBDIVISION = re.compile(r"(?i)(?P<minutes>m|mm|(arc)?min\w*|['′])|(?P<seconds>s|ss|(arc)?sec\w*|[\"″]|'')")
_UCD = re.compile(r"(?i)pos[._]eq[._](ra|dec)([._]main|;\s*meta\.main)?")


class Coordinate(NamedTuple):
    """A coordinate's column, what its name says, and the columns of any other parts."""

    position: int
    named: Candidate
    parts: dict[str, int]


class Pair(NamedTuple):
    """A longitude and its latitude. If one column holds both, it is given twice."""

    lon: Coordinate
    lat: Coordinate

    @property
    def columns(self) -> list[int]:
        """The positions of all its columns."""
        return [i for part in self for i in (part.position, *part.parts.values())]

    @property
    def tag(self) -> str:
        """The tag of either."""
        return self.lon.named.tag or self.lat.named.tag

    @property
    def is_main(self) -> bool:
        """Whether it is a catalogue's own position: not a second notation, nor that of something else."""
        named = self.lon.named
        if self.tag:
            return bool(OF_A_JOIN.fullmatch(self.tag))
        restated = named.prefix or "epoch" in named.system or named.other not in ("", "mdeg")
        return not (restated or named.unit not in ("", "deg") or self.lon.parts)


def candidate_pairs(table: RawTable, options: StarList) -> list[Pair]:
    """Each longitude with its latitude, best first."""
    headings = table.header.headings
    found = {i: named for i, heading in enumerate(headings) if (named := _identified(heading))}
    if "V" in table.header.names:  # then B is a magnitude too
        found = {i: named for i, named in found.items() if headings[i].name != "B"}
    axes = [{i: c for i, c in found.items() if c.latitude == side and not c.part} for side in (False, True)]
    given = [options.columns.get(role) for role in ("ra", "dec")]
    for side, (role, column) in enumerate(zip(("ra", "dec"), given, strict=True)):
        if column is not None:
            position = named_column(table.header, role, column)
            own = found.get(position)
            axes[side] = {position: own if own and own.latitude == side else Candidate(bool(side), 0)}
    pairs = []
    for i, lon in sorted(axes[0].items(), key=lambda item: _rank(item[1])):
        fitting = [j for j, lat in axes[1].items() if _belong_together(lon, lat)]
        fitting = [j for j in fitting if axes[1][j].mark == lon.mark or _half_marked(lon, axes[1][j], j - i)]
        if (fitting or any(given)) and axes[1] and not _is_subdivision(headings, i):
            ranks = {
                j: (_mismatch(lon, lat), _is_subdivision(headings, j), j < i, abs(j - i))
                for j, lat in axes[1].items()
            }
            j = min(fitting or ranks, key=ranks.__getitem__)
            pair = _with_parts(table, i, lon, found, j), _with_parts(table, j, axes[1][j], found, i)
            pairs.append(Pair(*_alike(table, *pair)))
    parts = {i for pair in pairs if pair.lat.parts for i in pair.lon.parts.values()}
    pairs = [pair for pair in pairs if pair.lon.position not in parts]
    if given[1] is not None:  # the longitude that goes with it
        pairs = sorted(
            pairs,
            key=lambda p: (_mismatch(p.lon.named, p.lat.named), abs(p.lat.position - p.lon.position - 1)),
        )[:1]
    if not pairs or not any(given):
        wanted = list(axes[0]) if given[0] else [i for i, h in enumerate(headings) if names_both(h.name)]
        for i in (i for i in wanted if _holds_pairs(table.sample(i))):
            words = said_of_both(headings[i].name)
            pairs.append(Pair(*(Coordinate(i, Candidate(side, 1, **words), {}) for side in (False, True))))
    return pairs


def _identified(heading: Heading) -> Candidate | None:
    named, ucd = candidate(heading.name), _UCD.fullmatch(heading.ucd.strip())
    if named and not (ucd and named.is_doubtful):
        return named
    return ucd and Candidate(ucd[1].lower() == "dec", 1, other="" if ucd[2] else "secondary")


def _rank(named: Candidate) -> tuple[object, ...]:
    plain = not (named.system or named.unit or named.other)
    return (
        named.is_doubtful,
        named.family,
        bool(named.mark),
        bool(named.prefix),
        not plain,
        "icrs" not in named.system,
        ":" in named.unit,
        named.other,
    )


def _belong_together(lon: Candidate, lat: Candidate) -> bool:
    systems = lon.system == lat.system or not (lon.system and lat.system)
    return (lon.frame, lon.prefix.lower()) == (lat.frame, lat.prefix.lower()) and systems


def _half_marked(lon: Candidate, lat: Candidate, apart: int) -> bool:
    """A join marks only the names that both tables have, which may leave `ra_x` beside a plain `decl`."""
    return (
        0 < apart <= 2 and not (lon.mark and lat.mark) and bool(re.fullmatch(r"[xy\d]", lon.mark or lat.mark))
    )


def _mismatch(lon: Candidate, lat: Candidate) -> tuple[bool, ...]:
    units = {"h": "deg", "h:m:s": "d:m:s"}.get(lon.unit, lon.unit) != lat.unit
    return (
        lon.tag != lat.tag,
        lon.family != lat.family,
        lon.system != lat.system,
        lon.other != lat.other,
        units,
    )


def _subdivision(heading: Heading) -> str | None:
    """ "minutes" or "seconds", if the heading's unit or its whole name says so."""
    texts = (heading.unit, *remarks(heading.name), heading.name)
    return next((found.lastgroup for text in texts if (found := _SUBDIVISION.fullmatch(text.strip()))), None)


def _is_subdivision(headings: Sequence[Heading], position: int) -> bool:
    same = position > 0 and key(headings[position - 1].name) == key(headings[position].name)
    return same and _subdivision(headings[position]) is not None


def _with_parts(
    table: RawTable, position: int, named: Candidate, found: dict[int, Candidate], other: int
) -> Coordinate:
    kin = {c.part: i for i, c in found.items() if c.part and c[:5] == named[:5] and c.mark == named.mark}
    following = list(takewhile(lambda i: i != other, _unheaded(table, position)))
    if following and _holds_signs(table.sample(position)):
        kin["sign"], position = position, following.pop(0)
    parts = dict(zip(("minutes", "seconds"), following, strict=False)) | kin
    if "minutes" not in parts:
        if "seconds" in parts and named.unit:
            names = table.header.names
            raise InputError(
                f"{table.header.file}: {names[parts['seconds']]} has no column of minutes beside it"
            )
        return Coordinate(position, named, {})
    if matches(tidy(table.sample(position)), r"[.,]\d*[1-9]|\d[\s:hd]+\d").any():
        return Coordinate(position, named, {})  # `ra_min` is then a least value
    if named.latitude and "sign" not in parts and position and _holds_signs(table.sample(position - 1)):
        parts["sign"] = position - 1
    return Coordinate(position, named, parts)


def _alike(table: RawTable, lon: Coordinate, lat: Coordinate) -> tuple[Coordinate, Coordinate]:
    """Columns with no heading are minutes and seconds only if both coordinates have them."""
    split = lon if lon.parts else lat
    if bool(lon.parts) == bool(lat.parts):
        return lon, lat
    if table.header.guessed:
        return lon._replace(parts={}), lat._replace(parts={})
    if not table.header.names[split.parts["minutes"]]:
        name = table.header.names[split.position]
        raise InputError(f"{table.header.file}: the column after {name} has no heading; is it minutes?")
    return lon, lat


def _unheaded(table: RawTable, position: int) -> Iterator[int]:
    """The columns of numbers that go on under a merged heading, or under a bare `m` and `s`."""
    headings = table.header.headings
    for i in range(position + 1, min(position + 4, len(headings))):
        name = re.sub(r"^Unnamed: \d+$|^col\d+$|(?<=\D)[._]\d$", "", headings[i].name)
        same = key(name) == key(headings[position].name)
        if name and not same and not _SUBDIVISION.fullmatch(name.strip("()[]")):
            return
        cells = table.sample(i)
        if pa.types.is_nested(cells.type) or not len(cells := tidy(cells).drop_null()):
            return
        small = matches(cells, r"^-?\d\d?([.,]\d*)?$")
        if small.mean() < 0.5 or (
            name and same and i == position + 1 and matches(cells, r"[.,]\d*[1-9]").any()
        ):
            return
        yield i


def _holds_signs(cells: pa.Array) -> bool:
    text = pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
    return text and bool(matches(cells, "[-+−–]").any()) and not matches(cells, r"[^-+−–\s]").any()


def _holds_pairs(cells: pa.Array) -> bool:
    if pa.types.is_nested(cells.type):
        return False
    cells = pc.drop_null(tidy(cells))
    pairs = matches(cells, r"^\d[\d\s.:hdms°]*[\s,;+−–-][-+−–\d\s.,:dms°'′″\"]*\d[.s°″\"]?$")
    return bool(len(cells) and pairs.mean() >= 0.5)
