"""Headings as names and remarks, and the services that some sets of them betray."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from gaiastate.errors import InputError
from gaiastate.inputs.tables.chunk import listing
from gaiastate.inputs.tables.header import Header

GAIA = r"gaia(?:e?dr\d)?"

_BRACKET = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_SLASHED_UNIT = re.compile(r"(?i)(?<=\w)\s*(?:/|\sin\s)\s*((?:deg|rad|h|mas|arcsec|mag)\S*)$")


class Service(NamedTuple):
    """A source of lists that do not state their epoch, known by the columns that it has and has not."""

    name: str
    has: str
    epoch: float
    lacks: str = ""
    ra_in_hours: bool = False


_GAIAS_OWN = "sourceid source ruwe"
_SERVICES = (
    Service("SIMBAD", "plxvalue", 2000.0, _GAIAS_OWN),
    Service("SIMBAD", "mainid", 2000.0, _GAIAS_OWN),
    Service("SIMBAD", "coobibcode", 2000.0, _GAIAS_OWN),
    Service("the TESS Input Catalog", "tmag gaiamag", 2000.0),
    Service("the TESS Input Catalog", "twomass ucac", 2000.0),
    Service("the NASA Exoplanet Archive", "sypmra", 2015.5),
    Service("the NASA Exoplanet Archive", "stpmra toi", 2015.5),
    Service("ExoFOP", "ticid toi", 2015.5),
    Service("HYG", "proper rarad", 2000.0, ra_in_hours=True),
    Service("Hipparcos", "hip hpmag", 1991.25, _GAIAS_OWN),
    Service("Hipparcos", "hip rarad", 1991.25, _GAIAS_OWN),
    Service("Hipparcos", "hip raicrs", 1991.25, f"{_GAIAS_OWN} gmag"),
    Service("Hipparcos", "hip rahms", 1991.25, f"{_GAIAS_OWN} gmag"),
    Service("Gaia DR2", "dr2name raicrs", 2015.5),
    Service("Gaia DR3", "dr3name raicrs", 2016.0),
    Service("Gaia DR3", "edr3name raicrs", 2016.0),
    Service("Gaia DR3", "dr3name radeg pmra", 2016.0),
    Service("Gaia DR3", "edr3name radeg pmra", 2016.0),
)


def bare(name: str) -> str:
    """A heading without its brackets."""
    return _SLASHED_UNIT.sub("", _BRACKET.sub("", name).strip())


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A heading in lower case, without its brackets or any punctuation but a decimal point."""
    return re.sub(r"[^\w.]|_|(?<!\d)\.|\.(?!\d)", "", bare(name).lower())


def remarks(name: str) -> list[str]:
    """What stands in a heading's brackets, or after it as in `RA/deg`."""
    found = _BRACKET.findall(name) + _SLASHED_UNIT.findall(_BRACKET.sub("", name).strip())
    return [remark.strip() for remark in found if remark.strip()]


def service_of(names: Sequence[str]) -> Service | None:
    """The service whose layout these headings have, if it is one of those that matter."""
    keys = set(map(key, names))
    return next(
        (s for s in _SERVICES if keys >= set(s.has.split()) and not keys & set(s.lacks.split())), None
    )


def covariate_column(header: Header, name: str) -> int:
    """The position of a covariate, by its name in any case."""
    names = header.names
    for same in (str.strip, lambda text: text.strip().lower(), lambda text: bare(text).lower() or text):
        if len(found := [i for i, heading in enumerate(names) if same(heading) == same(name)]) > 1:
            raise InputError(f"{header.file}: has {len(found)} columns named {name}; keep one")
        if found and (not remarks(name) or names[found[0]].strip().lower() == name.strip().lower()):
            return found[0]
    raise InputError(
        f"{header.file}: has no column {name}, which is a covariate of this fit (found: {listing(names, 20)})"
    )


def named_column(header: Header, role: str, given: str | int) -> int:
    """The position of the column that a user names by its heading, or by its number from 1."""
    names, text = header.names, str(given).strip()
    for same in (str.strip, lambda name: name.strip().lower(), key):
        found = [i for i, name in enumerate(names) if same(name) == same(text) != ""]
        if len(found) > 1:
            numbers = " or ".join(str(i + 1) for i in found)
            raise InputError(
                f"{header.file}: has {len(found)} columns named {text}; give a number, {numbers}"
            )
        if found and not isinstance(given, int):
            return found[0]
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return int(text) - 1
    raise InputError(f"{header.file}: has no column {text!r} to take as {role} (found: {listing(names, 20)})")
