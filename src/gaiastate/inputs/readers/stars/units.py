"""Units as people and services spell them."""

import re
from typing import NamedTuple

from gaiastate.inputs.tables.parsing import parsing


class Unit(NamedTuple):
    """A unit's name, and the factor from it to the archive's.

    Attributes:
        form: "sexagesimal" for h:m:s and d:m:s, "packed" for hhmmss and ddmmss, and "time" for a proper
            motion in seconds of time, which lacks the cosine of the declination.
    """

    name: str
    scale: float = 1.0
    form: str = ""


DEGREES, HOURS = Unit("degrees"), Unit("hours", 15.0)
HMS, DMS = Unit("h:m:s", 15.0, "sexagesimal"), Unit("d:m:s", 1.0, "sexagesimal")

_ANGLES = {
    r"d|dd|degs?|deg\.|degrees?|°|º|d+\.d+": DEGREES,
    r"h|hh|hrs?|hours?|hour ?angle|h+\.h+": HOURS,
    r"rads?|radians?": Unit("radians", 57.29577951308232),
    r"hhmmss[.s]*": HMS._replace(form="packed"),
    r"[-+±s]?ddmmss[.s]*": DMS._replace(form="packed"),
    r"h+[-:., _]*m+([-:., _]*s+)?[.ms]*": HMS,
    r"[-+±s]?d+[-:., _]*m+([-:., _]*s+)?[.ms]*|[°od] ?['′] ?(\"|″|'')": DMS,
}
_SMALL_ANGLES = {
    r"mas|milli-?arcsec(ond)?s?|marcsec": 1.0,
    r"as|\"|″|''|arcsec(ond)?s?": 1e3,
    r"[uµμ]as|micro-?arcsec(ond)?s?": 1e-3,
}
_PER_YEAR = re.compile(r"\s*(/\s*|per\s+)(yr|y|year|a)$|[\s._]*(yr|year|(?<=[\s.])a)[\s*^(]*(-1|⁻¹)\)?$")
_ENCLOSED = re.compile(r"""^["'`“‘\[{<]+\s*([^"'`\s].*?)\s*["'`”’\]}>]+$""")
_PER_CENTURY = re.compile(r"\s*/\s*(cy|cent|century|ha|100 ?yr)$")
_NO_UNIT = re.compile(r"|-+|none|null|n/?a|unitless|dimensionless|decimal|sex(agesimal)?|string|text")


def is_blank(text: str) -> bool:
    """Whether a stated unit says nothing."""
    return bool(_NO_UNIT.fullmatch(text.strip(" \"'").lower()))


def parse_unit(text: str, target: str) -> Unit | None:
    """The unit that `text` spells, or None if it is none, or is not of the kind of `target`.

    Args:
        target: The archive's unit: "deg", "mas", "mas/yr", "mag" or "km/s".
    """
    text = _ENCLOSED.sub(r"\1", text.strip())
    lower = re.sub(r"^(in )?(decimal )?|,? decimal$", "", text.lower())
    if target == "deg":
        for spellings, unit in _ANGLES.items():
            if re.fullmatch(spellings, lower):
                return unit
    elif target == "mag":
        return {"mag": Unit("mag"), "mags": Unit("mag"), "mmag": Unit("mmag", 1e-3)}.get(lower)
    elif target == "km/s":
        if re.fullmatch(r"km[\s./]*(s|sec)[\s^]*(-1|⁻¹)?|kms", lower):
            return Unit(target)
    else:
        per_year = target == "mas/yr"
        if per_year and (century := _PER_CENTURY.search(lower)):
            yearly = parse_unit(lower[: century.start()], target)
            return yearly and Unit(text, yearly.scale / 100, yearly.form)
        angle = _PER_YEAR.sub("", lower) if per_year else lower
        for spellings, scale in _SMALL_ANGLES.items():
            if re.fullmatch(spellings, angle):
                return Unit(f"{angle}/yr" if per_year else angle, scale)
        if per_year and angle in ("s", "sec"):
            return Unit("s/yr", 15e3, "time")
    return _by_astropy(text, target) or _by_astropy(lower, target)


def _by_astropy(text: str, target: str) -> Unit | None:
    from astropy import units

    with parsing(text, "unit"):
        for spelling in ("generic", "cds"):
            unit = units.Unit(text[:100], format=spelling, parse_strict="silent")
            if unit.is_equivalent(target):
                return Unit(text, float(unit.to(target)))
    return None
