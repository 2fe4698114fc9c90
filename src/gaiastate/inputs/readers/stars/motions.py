"""Which columns hold parallaxes, proper motions, their errors and epochs, and in which units."""

import re
from collections.abc import Collection
from functools import lru_cache

import pyarrow as pa

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.frames import parse_system
from gaiastate.inputs.readers.stars.headings import GAIA, key, remarks, service_of
from gaiastate.inputs.readers.stars.options import MAG, VELOCITY
from gaiastate.inputs.readers.stars.units import Unit, is_blank, parse_unit
from gaiastate.inputs.tables.chunk import matches, tidy
from gaiastate.inputs.tables.header import Header, Heading, RawTable

_IN_VIZIER = {"ra": "ra", "dec": "de", "parallax": "plx", "pmra": "pmra", "pmdec": "pmde"}
_PM, _PER_YEAR = r"(?:pm|mu|μ|propermotion)", r"(?:masyr|masperyr)?"
NUMBERS = {  # the archive's name and unit, and the other names
    "parallax": ("mas", r"(?:plx|pax|plxvalue|parallax)(?:mas)?"),
    "pmra": ("mas/yr", rf"(?:{_PM}(?:ra|alpha|α)|rapm)(?:cosdec?|cosdelta|star)?{_PER_YEAR}"),
    "pmdec": ("mas/yr", rf"(?:{_PM}(?:de|dec|delta|δ)|decpm){_PER_YEAR}"),
    "ra_error": ("mas", "era(?:icrs|deg)"),
    "dec_error": ("mas", "ede(?:icrs|deg)"),
    "parallax_error": ("mas", "eplx"),
    "pmra_error": ("mas/yr", "epmra"),
    "pmdec_error": ("mas/yr", "epmde"),
    **{
        f"{a}_{b}_corr": ("", f"{_IN_VIZIER[a]}{_IN_VIZIER[b]}cor")
        for i, a in enumerate(_IN_VIZIER)
        for b in list(_IN_VIZIER)[i + 1 :]
    },
}
TARGET_UNITS = {role: unit for role, (unit, _) in NUMBERS.items() if unit} | {
    "motion": "mas/yr",
    MAG: "mag",
    VELOCITY: "km/s",
}

_OFF_EQUATOR = {"pmra": rf"{_PM}(?:l|glon|lon)(?:cosb|coslat)?", "pmdec": rf"{_PM}(?:b|glat|lat)"}
_NO_UNIT = re.compile(rf"(?i)\b({GAIA}|e?dr\d|icrs|j2000)\b|\*?cos\W*de\w*|,|^(ra|dec)$")
_EPOCH = r"(pos|coord|coo)?epoch|obstime|ep(och)?pos"
_AXIS_EPOCHS = (r"ep(och)?ra(1990)?|raep(och)?", r"ep(och)?dec?(1990)?|dec?ep(och)?")
_GAIAS_EPOCHS = {"1": 2015.0, "2": 2015.5, "3": 2016.0}


@lru_cache(maxsize=4096)
def role_of(name: str) -> str:
    """Which of `NUMBERS` a heading names, or "epoch", or nothing."""
    header = Header("", [Heading(name)])
    roles = {role: _spellings(role) for role in NUMBERS} | {"epoch": ["refepoch", _EPOCH, *_AXIS_EPOCHS]}
    return next((role for role, patterns in roles.items() if _find(header, *patterns) is not None), "")


def _spellings(role: str) -> list[str]:
    others = NUMBERS[role][1]
    whose = rf"(?:{GAIA}|e?dr\d|sy|st)?(?:{others})(?:{GAIA}|e?dr\d)?"  # a list of matches may say
    return [key(role), others, *[whose] * (role in ("parallax", "pmra", "pmdec"))]


def find_numbers(table: RawTable, skip: Collection[str], off_equator: bool) -> dict[str, int]:
    """The positions of `NUMBERS`, or of `motion` if one column holds both proper motions.

    Args:
        skip: Those not to look for.
        off_equator: The positions are Galactic or the like, so motions along their axes will do.
    """
    header, found = table.header, {}
    for role in NUMBERS:
        patterns = _spellings(role)
        patterns += [_OFF_EQUATOR[role]] if off_equator and role in _OFF_EQUATOR else []
        if role not in skip and (position := _find(header, *patterns)) is not None:
            found[role] = position
    if {"pmra", "pmdec"} & {*skip} or found.keys() >= {"pmra", "pmdec"}:
        return found
    both = _find(header, f"{_PM}s?")
    if both is not None and matches(_texts(table, both), r"\d\s+[-+]?\d").any():
        return found | {"motion": both}
    names = [name for i, name in enumerate(header.names) if i not in found.values()]
    if unused := [
        name for name in names if re.match(r"(sy|st)?(pm|propermotion)(?!ag|[a-z]*err)", key(name))
    ]:
        notice(f"{header.file}: {unused[0]} is not used; name proper motions with --column pmra= and pmdec=")
    return found


def is_off_equator(role: str, heading: Heading) -> bool:
    """Whether a proper motion is along a Galactic or ecliptic axis."""
    return bool(re.fullmatch(_OFF_EQUATOR[role], key(heading.name.rpartition(".")[2])))


def find_epochs(table: RawTable) -> tuple[int | None, bool]:
    """The position of a column named as epochs, and whether it is of the positions' epochs, in years.

    Lists of variable stars and planets also call the date of a maximum or a transit an epoch.
    """
    if (position := _find(table.header, "refepoch")) is not None:
        return position, True
    if (position := _find(table.header, _EPOCH)) is None:
        return None, False
    return position, _holds_years(table, position)


def find_axis_epochs(table: RawTable) -> tuple[dict[str, int], float]:
    """The positions of an epoch for each coordinate, if there are both, and the year that they count from."""
    ra, dec = (_find(table.header, pattern) for pattern in _AXIS_EPOCHS)
    if ra is None or dec is None:
        return {}, 0.0
    zero = 1990.0 * key(table.header.names[ra]).endswith("1990")  # as in Tycho-2
    usable = zero or (_holds_years(table, ra) and _holds_years(table, dec))
    return {"ref_epoch": ra, "epoch of dec": dec} if usable else {}, zero


def holds_2000(table: RawTable, position: int) -> bool:
    """Whether a column of epochs holds nothing but 2000."""
    return bool(matches(_texts(table, position), r"^J?2000(\.0*)?$").all())


def _holds_years(table: RawTable, position: int) -> bool:
    years = matches(_texts(table, position), r"^[JjBb]?(18|19|20)\d\d([.,]\d*)?$")
    days = re.search(r"(?i)jd|^d(ays?)?$", " ".join(_stated(table.header.headings[position])))
    return bool(len(years) and years.mean() > 0.5 and not days)


def find_systems(table: RawTable) -> dict[str, int]:
    """The positions of columns that give each row's `frame` and `equinox`."""
    found = {}
    if (position := _find(table.header, "equinox")) is not None:
        found["equinox"] = position
    if (position := _find(table.header, "radec?sys|coordsys(tem)?|frame")) is not None:
        words = _texts(table, position).unique().to_pylist()
        if any(not word.isdecimal() and parse_system(word)[0].frame for word in words):  # not exposures
            found["frame"] = position
    return found


def implied_epoch(table: RawTable) -> tuple[float, str] | None:
    """The epoch of the service or release whose layout this is, and its name."""
    if (position := _find(table.header, "designation")) is not None:
        releases = {
            re.sub(r"^Gaia E?DR(\d) \d+$", r"\1", name) for name in _texts(table, position).to_pylist()
        }
        if len(releases) == 1 and (release := releases.pop()) in _GAIAS_EPOCHS:
            return _GAIAS_EPOCHS[release], f"Gaia DR{release}"
    return (service.epoch, service.name) if (service := service_of(table.header.names)) else None


def unit_of(header: Header, role: str, position: int, asked: object) -> Unit | None:
    """The unit of a column in `TARGET_UNITS`. An error in a unit that is not understood is left out."""
    heading, target = header.headings[position], TARGET_UNITS[role]
    texts = [str(asked)] if asked is not None else [_NO_UNIT.sub("", text) for text in _stated(heading)]
    units = {text: parse_unit(text, target) for text in texts if not is_blank(text)}
    for text, unit in units.items():
        if unit is None and (role != MAG or asked is not None):  # a magnitude's band has been judged already
            cause = f"{header.file}: the column {heading.name} says {text!r}, which is no unit like {target}"
            if role.endswith("_error"):
                notice(f"{cause}, so it is not used")
                return None
            option = {MAG: "mag", "motion": "pmra"}.get(role, role)
            raise InputError(f"{cause}; give --unit {option}=UNIT, or --column {option}=none")
    unit = next(filter(None, units.values()), Unit(target))
    return unit._replace(form="") if "cos" in f"{heading.name} {heading.description}".lower() else unit


def _stated(heading: Heading) -> list[str]:
    return [text for text in (heading.unit, *remarks(heading.name)) if text]


def _find(header: Header, *patterns: str) -> int | None:
    """The first column whose name matches the first pattern that any does."""
    for pattern in patterns:
        for position, name in enumerate(header.names):
            named = any(re.fullmatch(pattern, key(text)) for text in {name, name.rpartition(".")[2]})
            if named and not re.search(r"(?i)\b(err|unc|sig)", " ".join(remarks(name))):
                return position
    return None


def _texts(table: RawTable, position: int) -> pa.Array:
    cells = table.sample(position)
    return pa.array([], pa.string()) if pa.types.is_nested(cells.type) else tidy(cells).drop_null()
