"""What a heading says of a coordinate: which it is, its frame and unit, and whose it is."""

import re
from functools import lru_cache
from typing import NamedTuple

from gaiastate.inputs.readers.stars.headings import GAIA, bare, key, remarks
from gaiastate.inputs.readers.stars.tags import OF_A_JOIN, may_tag_a_position, splits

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
_NOTATION = re.compile(r"sexagesimal|sexa?|string|str|decimal|mdeg|secondary")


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


@lru_cache(maxsize=4096)
def candidate(name: str) -> Candidate | None:
    """What a heading names, if that is a coordinate."""
    # pandas' second `RAJ2000` is no equinox, and these surveys are no degrees and seconds.
    if not re.search(r"(?i)[05]0\.[1-9]$|(sdss|_dss|hsc)$", name) and (named := _unmarked(name)):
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


def said_of_both(name: str) -> dict[str, str]:
    """What the heading of both coordinates says, by the fields of a `Candidate`."""
    return _words(both["words"]) if (both := _BOTH.fullmatch(key(name))) else {}
