"""Frames, equinoxes and epochs: read from words, and turned into ICRS by Astropy."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

_YEAR = r"([JB]?)\s?((?:1[89]|2[01])\d\d(?:\.\d*)?)(?!\d)"
_YEAR_IN_PROSE = (  # neither the date of a paper nor the start of a star's name
    r"(?:(?:ra|dec|ascension|declination|coordinates|positions)\W*\(|(?=[JB]\d))"
    rf"(?=[JB]?(?:1855|1875|1900|1950|1991\.25|2000|201[56])(?![-+\d])){_YEAR}"
)
_FRAMES = {
    r"icrs|icrf\d?": "icrs",
    r"(eq_)?fk5": "fk5",
    r"(eq_)?fk4": "fk4",
    r"supergalactic|sgal": "supergalactic",
    r"galactic|gal": "galactic",
    r"ecliptic|ecl|ecl_fk5|barycentricmeanecliptic": "ecliptic",
}
_OF_DATE = r"apparent|app|geo_app|of[ -]date|jnow|topocentric|cirs|gcrs|tete|alt-?az"
_FROM_ASTROPY = ("barycentrictrueecliptic", "fk4noeterms")
_CATALOGUE_EPOCHS = (1991.25, 2015.0, 2015.5, 2016.0, 2017.5)
_MAS = np.pi / 648e6
OFF_EQUATOR = ("galactic", "supergalactic", "ecliptic", "barycentrictrueecliptic")


class Unclear(ValueError):
    """A statement of the frame that cannot be acted on. The message completes "the positions are ..."."""


class System(NamedTuple):
    """What is stated of some positions; None where nothing is.

    Attributes:
        year: As in `RAJ2000`: given with no word to say whether it is the equinox or the epoch.
    """

    frame: str | None = None
    equinox: float | None = None
    epoch: float | None = None
    year: float | None = None

    @property
    def is_icrs(self) -> bool:
        """FK5 at J2000 counts: it is within 32 mas, and VizieR says it of most ICRS catalogues."""
        return self.frame in (None, "icrs") or (self.frame == "fk5" and self.equinox == 2000)

    def __str__(self) -> str:
        frame = self.frame or "icrs"
        name = frame.upper() if frame.startswith(("fk", "icrs")) else frame.capitalize()
        return f"{name} {'B' if 'fk4' in frame else 'J'}{self.equinox:g}" if self.equinox else name


def parse_system(text: str, prose: bool = False) -> tuple[System, str]:
    """What some words state, and the words that are left.

    Args:
        prose: The words are a description, in which a year or a frame may be mentioned for another reason.
    """
    stated: dict[str, str | float] = {}

    def take(pattern: str, act: Callable[[re.Match[str]], dict[str, str | float]]) -> None:
        nonlocal text
        if found := re.search(rf"(?i)(?<![a-z\d])(?:{pattern})(?![a-z\d])", text):
            stated.update(act(found) | stated)
            text = f"{text[: found.start()]} {text[found.end() :]}"

    def lettered(found: re.Match[str], role: str) -> dict[str, str | float]:
        frame = {"B": "fk4", "J": "fk5" if role == "equinox" else ""}.get(found[1].upper())
        return {role: float(found[2])} | ({"frame": frame} if frame else {})

    for spellings, frame in _FRAMES.items():
        if not prose or frame not in OFF_EQUATOR:
            take(rf"(?:frame )?(?:{spellings})", lambda _, frame=frame: {"frame": frame})  # type: ignore[misc]
    of_date = r"apparent (?:ra|right asc\w+|dec\w*|places?|positions?|coord\w+)|(?:equinox|epoch) of date"
    take(
        of_date if prose else rf"(?:frame |equinox )?(?:{_OF_DATE})",
        lambda found: {"frame": found[0].lower()},
    )
    if not prose:
        take(r"frame (\S+)", lambda found: {"frame": found[1].lower()})
    take(rf"{_YEAR}/(\d{{4}})", lambda found: {"epoch": float(found[2]), "equinox": float(found[3])})
    both = r"(?:equinox\W+(?:and\W+)?epoch|epoch\W+(?:and\W+)?equinox)"
    link = r"\.?\s*(?:[=:]|of\b|is\b)?\s*"
    take(both + link + _YEAR, lambda found: lettered(found, "equinox") | {"epoch": float(found[2])})
    take(r"eq(?:uinox)?" + link + _YEAR, lambda found: lettered(found, "equinox"))
    take(r"ep(?:och)?" + link + _YEAR, lambda found: {"epoch": float(found[2])})
    take(_YEAR_IN_PROSE if prose else _YEAR, lambda found: lettered(found, "year"))
    return System(**stated), " ".join(re.sub(r"(?i)\b(at|and|equatorial)\b|[,;]", " ", text).split())  # type: ignore[arg-type]


def merged(systems: Iterable[System]) -> System:
    """The first statement of each thing."""
    fields = zip(System(), *systems, strict=True)
    return System(*(next((value for value in values if value is not None), None) for values in fields))


def settled(system: System) -> System:
    """The system with a frame and, if that has one, an equinox. `year` is left as a hint of the epoch."""
    frame, equinox, epoch, year = system
    if year is not None and year != 2000:
        fixed = equinox is not None or frame in ("icrs", "galactic", "supergalactic")
        if year == equinox:
            pass
        elif fixed or (frame is None and epoch is None and year in _CATALOGUE_EPOCHS):
            epoch, year = epoch or year, None
        elif frame is None and epoch is None and year > 1975:
            raise Unclear(f"marked {year:g}, which may be their equinox or their epoch; give --frame")
        else:
            equinox = year
    equinox = equinox or (2000.0 if year == 2000 and frame != "fk4" else None)
    if frame is None and equinox is not None:
        frame = "fk4" if equinox < 1984 else "fk5"
    if frame is not None and frame not in (*_FRAMES.values(), *_FROM_ASTROPY):
        raise Unclear(f"in {frame!r}, which is not read; give mean places in ICRS, FK5 or FK4")
    if frame in (None, "icrs", "galactic", "supergalactic"):
        return System(frame, None, epoch, year)
    equinox = equinox or (1950.0 if "fk4" in str(frame) else 2000.0)
    return System(frame, equinox, epoch, year or (equinox if equinox != 2000 else None))


def to_icrs(
    system: System, lon: np.ndarray, lat: np.ndarray, motion: tuple[np.ndarray, np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
    """ICRS positions (degrees) at the same epoch, and proper motions (mas/yr) if the frame's are given.

    A motion is the change of the transformed position in a year, so it includes FK4's own slow rotation.
    """
    from astropy import coordinates, units
    from astropy.time import Time

    def transformed(place: coordinates.SkyCoord, years: float) -> coordinates.SkyCoord:
        frame, options = str(system.frame), {}
        if system.equinox:
            options["equinox"] = Time(
                system.equinox, format="byear" if "fk4" in frame else "jyear", scale="tt"
            )
        if "fk4" in frame:
            options["obstime"] = Time(
                (system.epoch or system.equinox or 0) + years, format="jyear", scale="tt"
            )
        frame = "barycentricmeanecliptic" if frame == "ecliptic" else frame
        icrs = coordinates.SkyCoord(place.ra, place.dec, frame=frame, **options).icrs
        return coordinates.SkyCoord(icrs.ra, icrs.dec)

    place = coordinates.SkyCoord(lon, lat, unit="deg")
    now = transformed(place, 0)
    if motion is None:
        return now.ra.deg, now.dec.deg, None
    east, north = (np.nan_to_num(part) * _MAS * units.rad for part in motion)
    offsets = now.spherical_offsets_to(transformed(place.spherical_offsets_by(east, north), 1))
    known = np.isfinite(motion[0]) | np.isfinite(motion[1])
    pmra, pmdec = (np.where(known, offset.rad / _MAS, np.nan) for offset in offsets)
    return now.ra.deg, now.dec.deg, (pmra, pmdec)
