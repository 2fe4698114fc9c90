"""Which columns of a table hold its positions."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from gaiastate.errors import InputError
from gaiastate.inputs.readers.stars.headings import GAIA, bare, key, named_column, remarks
from gaiastate.inputs.readers.stars.options import StarList
from gaiastate.inputs.readers.stars.tags import OF_A_JOIN, may_tag_a_position, splits
from gaiastate.inputs.tables.chunk import matches, tidy
from gaiastate.inputs.tables.header import Heading, RawTable

UNSTATED = "?"
"""The frame of a plain longitude and latitude."""

_STEMS = (  # longitude, latitude, frame; best first
    ("rightascension|rightasc|ra", "declination|decl|dec|de", None),
    ("alpha|α", "delta|δ", None),
    (
        "glong?|gal(?:actic)?(?:l|long?|longitude)|lii|lgal|l",
        "glat|gal(?:actic)?(?:b|lat|latitude)|bii|bgal|b",
        "galactic",
    ),
    ("e(?:c|cl|cliptic)?(?:long?|longitude)", "e(?:c|cl|cliptic)?(?:lat|latitude)", "ecliptic"),
    ("sgl|sglon", "sgb|sglat", "supergalactic"),
    ("longitude|long?", "latitude|lat", UNSTATED),
)
_WORDS = {  # that may follow a stem, longest first
    "system": r"icrs|fk[45]|(?:epoch|ep|eq)?[jb]?(?:18|19|20)\d\d(?:\.\d+)?|apparent|app",
    "other": rf"{GAIA}|e?dr\d|sexagesimal|sexa?|string|str|decimal|mean|mdeg|obj|targ|obs|cat",
    "h:m:s": "hms",
    "d:m:s": "dms",
    "sign": "sign|sgn",
    "rad": "radians?|rad",
    "h": "hours?|hrs?|hh?",
    "deg": "degrees?|degs?|dg|dd?",
    "minutes": "(?:arc)?min(?:utes?)?|am|mi|mn|mm?",
    "seconds": "(?:arc)?sec(?:onds?)?|as|sc|ss?",
}
_ANY_WORD = "|".join(_WORDS.values())
_PREFIX = rf"|target|targ|object|obj|star|source|src|coord|plug|mean|s|m|{GAIA}|icrs|fk[45]|[jb](?:19|20)\d\d"
_BOTH = re.compile(
    rf"(?:coord(?:inate)?s?\d?|coo|position|pos|radec?|sexagesimal|(?=[jb]\d|icrs))(?P<words>(?:{_ANY_WORD})*)"
)
_ANOTHER_QUANTITY = re.compile(r"(?i)err|unc|sig|offset|pm\b|prec|/\s*y")
_SUBDIVISION = re.compile(r"(?i)(?P<minutes>m|mm|(arc)?min\w*|['′])|(?P<seconds>s|ss|(arc)?sec\w*|[\"″]|'')")
_NOTATION = re.compile(r"sexagesimal|sexa?|string|str|decimal|mdeg|secondary")
_UCD = re.compile(r"(?i)pos[._]eq[._](ra|dec)([._]main|;\s*meta\.main)?")


class Candidate(NamedTuple):
    """A heading that names a coordinate, or a part of one.

    Attributes:
        family: Its place in the list of stems; the lower, the better.
        system, unit: What the name itself says, as `RA_ICRS` and `RAdeg` do.
        part: "sign", "minutes" or "seconds", or empty.
        mark: A tag that is none of the usual words, as in `ra_x` and `hip_dec`.
    """

    latitude: bool
    family: int
    frame: str | None = None
    prefix: str = ""
    system: str = ""
    unit: str = ""
    part: str = ""
    other: str = ""
    mark: str = ""

    @property
    def tag(self) -> str:
        """Whatever in the name says whose position it is."""
        prefix = "" if re.fullmatch(r"_|icrs|fk\d|[jb]\d{4}", self.prefix) else key(self.prefix)
        return self.mark or prefix or _NOTATION.sub("", self.other).replace(" ", "")

    @property
    def is_doubtful(self) -> bool:
        """Whether the mark may mean some other place than the star's."""
        return bool(self.mark) and not OF_A_JOIN.fullmatch(self.mark)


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


@lru_cache(maxsize=4096)
def candidate(name: str) -> Candidate | None:
    """What a heading names, if that is a coordinate."""
    repeated = re.search(r"[05]0\.[1-9]$", name)  # pandas' second `RAJ2000`
    if not repeated and (named := _unmarked(name)):
        return named
    for rest, mark in splits(name) if re.search("(?i)ra|de|asc", name) else ():
        if may_tag_a_position(mark) and (named := _unmarked(rest)) and named.family == 0:
            return named._replace(mark=mark)
    return None


def _unmarked(name: str) -> Candidate | None:
    text = bare(name)
    if any(map(_ANOTHER_QUANTITY.search, remarks(name))) or (text.lower() == "rad" and text != "RAd"):
        return None
    owner, _, last = text.rpartition(".")
    for prefix, compact in (("", key(name)), (owner, key(last)))[: 1 + bool(owner)]:
        for family, (*stems, frame) in enumerate(_STEMS):
            for latitude, stem in enumerate(stems):
                if found := re.fullmatch(rf"({_PREFIX})(?:{stem})((?:{_ANY_WORD})*)", compact):
                    words = _words(found[2] + (found[1] if re.match(r"icrs|fk|[jb]\d", found[1]) else ""))
                    sign = "sign" * bool(
                        latitude and re.search(r"(?i)^dec?[-+±]", text) and not words["unit"]
                    )
                    words["part"] = words["part"] or sign
                    lead = prefix or found[1] or "_" * text.startswith("_")
                    return (
                        None
                        if frame and words["part"]
                        else Candidate(bool(latitude), family, frame, lead, **words)
                    )
    return None


def _words(text: str) -> dict[str, str]:
    said = dict.fromkeys(("system", "unit", "part", "other"), "")
    for word in re.findall(_ANY_WORD, text):
        kind = next(kind for kind, pattern in _WORDS.items() if re.fullmatch(pattern, word))
        if kind in said:
            said[kind] = f"{said[kind]} {word}".strip()
        else:
            said["part" if kind in ("sign", "minutes", "seconds") else "unit"] = kind
    return said


def names_both(name: str) -> bool:
    """Whether a heading may be that of both coordinates in one column."""
    return bool(key(name)) and bool(_BOTH.fullmatch(key(name)))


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
            words = _words(both["words"]) if (both := _BOTH.fullmatch(key(headings[i].name))) else {}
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
