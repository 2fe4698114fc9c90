"""The arguments of `gaiastate predict` that say which stars are meant, and how to read them."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from gaiastate.errors import InputError
from gaiastate.progress import say

Name = Annotated[str | None, typer.Option(help="One star's name, for the output.")]
Pmra = Annotated[float | None, typer.Option(help="One star's proper motion in RA, times cos Dec; mas/yr.")]
Pmdec = Annotated[float | None, typer.Option(help="One star's proper motion in Dec; mas/yr.")]
Parallax = Annotated[float | None, typer.Option(help="One star's parallax; mas.")]
Mag = Annotated[float | None, typer.Option(help="G magnitude; replaces a list's own.")]
Neighbours = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The rows of gaia_source around the stars; position and G suffice."),
]
Colour = Annotated[float | None, typer.Option(help="BP - RP; replaces a list's own.")]
Epoch = Annotated[
    str | None, typer.Option(metavar="YEAR", help="Of the positions; by default as stated, or the release's.")
]
Frame = Annotated[
    str | None,
    typer.Option(help="Of the positions: icrs, fk4, galactic, ecliptic, B1900...; by default as stated."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ROLE=HEADING",
        help="Which column is ra, dec, name, id, mag, colour, parallax, pmra, pmdec, rv or epoch: "
        "a heading, a number or none. May be repeated.",
    ),
]
Units = Annotated[
    list[str] | None, typer.Option(metavar="ROLE=UNIT", help="A column's unit, as ra=hours. May be repeated.")
]
SkipBad = Annotated[
    bool, typer.Option("--skip-bad", help="Skip the rows that cannot be read, and list them.")
]
LookUp = Annotated[
    bool, typer.Option("--look-up", help="Find stars by name (Sesame) or Gaia id (ESA), over the network.")
]
Timeout = Annotated[float, typer.Option(metavar="SECONDS", help="The wait for each answer of a look-up.")]
SesameUrl = Annotated[str | None, typer.Option(metavar="URL", help="A mirror of Sesame.")]
ArchiveUrl = Annotated[str | None, typer.Option(metavar="URL", help="A mirror of ESA's query services.")]


def checked_words(words: list[str], command: str = "predict") -> str:
    """The arguments as one text. Unknown options arrive among them, as a negative declination does."""
    for word in words:
        if word.startswith("--") or (word[:1] == "-" and word[1:2].isalpha()):
            raise InputError(f"no such option: {word}; see gaiastate {command} --help")
    return " ".join(" ".join(words).split())


def reading(
    epoch: str | None,
    frame: str | None,
    columns: list[str] | None,
    units: list[str] | None,
    skip_bad: bool,
    look_up: bool = False,
) -> dict[str, Any]:
    """The keywords of `StarList` that these options give."""
    plain = {"epoch": epoch, "frame": frame, "skip_bad": skip_bad, "look_up": look_up}
    return plain | {"columns": pairs("--column", columns), "units": pairs("--unit", units)}


def pairs(option: str, texts: list[str] | None) -> dict[str, str]:
    """The values of an option that is given as ROLE=VALUE, by role."""
    found = {}
    for text in (part for whole in texts or () for part in re.split(r",\s*(?=\w+=)", whole)):
        role, _, value = text.partition("=")
        if not value.strip():
            raise InputError(f"{option} {text}: should be ROLE=VALUE, such as {option} ra=...")
        found[role] = value.strip()
    return found


def chosen_stars(
    words: str, file: Path | None, own: dict[str, Any], reading: dict[str, Any], services: dict[str, Any]
) -> tuple[Any, ...]:
    """The arguments that give the stars to a `Predictor`. One star is looked up here, once.

    Args:
        own: One star's name, motion and parallax; None where not given.
        reading, services: The keywords of `StarList`.
    """
    from gaiastate.inputs.readers.stars.options import StarList
    from gaiastate.products.arguments import Position, is_position

    own = {option: value for option, value in own.items() if value is not None}
    for option, value in own.items():
        if not words:
            raise InputError(f"--{option} is for one star, given as RA DEC; a list has a column for it")
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"--{option} must be a finite number")
    if not words:
        return (StarList(file, **reading, **services),)
    if reading["columns"]:
        raise InputError("--column is for a star list, given with --input")
    if not is_position(words):
        return (StarList(Position(_looked_up(words, reading, services) | own)),)
    parts = re.split(r"(?<![-+−])[\s,]+", words)
    if len(parts) not in (1, 2, 4, 6):
        raise InputError(f"{words!r} is not RA DEC; give a file with --input and G with --mag")
    reading["look_up"] = False
    if not own and not any(reading.values()) and len(parts) == 2:
        return tuple(parts)  # plain numbers need no table reader, which is slow to import
    return (StarList(Position({"position": words} | own), **reading),)


def _looked_up(words: str, reading: dict[str, Any], services: dict[str, Any]) -> dict[str, Any]:
    if not reading["look_up"]:
        if re.search(r"(?i)[/\\]|\.(e?csv|tsv|txt|dat|tbl|fits?|vot|xml|parquet|gz|zip)$", words):
            raise InputError(f"{words!r} is not RA DEC; give a file with --input")
        raise InputError(
            f"{words!r} is not RA DEC. If it is a star's name or Gaia id, add --look-up to find it over the "
            "network; offline, give its position"
        )
    if reading["epoch"] or reading["frame"] or reading["units"]:
        raise InputError("a look-up gives its own epoch, frame and units; leave out those options")
    from gaiastate.archive.resolvers import look_up

    (row,) = look_up(words, **services)
    found = {name: row[name].item() for name in row.colnames}
    numbers = (
        f"{name} = {value:.10g}"
        for name, value in found.items()
        if isinstance(value, float) and value == value
    )
    say(f"Found {words}: {'; '.join(numbers)}")
    return found
