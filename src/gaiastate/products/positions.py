"""The stars of a prediction, from any of the forms in which users hold them, a few thousand at a time."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.options import COLOUR, COVARIATE, MAG, VELOCITY, StarList
from gaiastate.inputs.tables.coordinates import NO_TRACKS, are_coordinates, coordinate_columns
from gaiastate.products.arguments import (
    Position,
    as_numbers,
    from_angles,
    is_series,
    is_table,
    position_texts,
)
from gaiastate.spacecraft.directions import Stars

type Columns = dict[str, np.ndarray]

_MOTION = ("parallax", "pmra", "pmdec")
_ERRORS = ("ra_error", "dec_error", "pmra_error", "pmdec_error")
_REDDEST = 12.0


class Targets(NamedTuple):
    """Some stars.

    Attributes:
        labels: `source_id`, then `name` if they have names, then `ra` and `dec`.
        errors: (star, 4), of ra and dec (mas) and of pmra and pmdec (mas/yr); 0 where not given.
        covariates: (star, covariate), in the order asked of `read_targets`; None if none was asked for.
        colour: BP − RP, NaN where it is unknown; None if it was not asked for.
        parallax, velocity: In mas, and along the line of sight in km/s; NaN where unknown.
    """

    labels: Columns
    stars: Stars
    mag: np.ndarray
    errors: np.ndarray
    covariates: np.ndarray | None = None
    colour: np.ndarray | None = None
    parallax: np.ndarray | None = None
    velocity: np.ndarray | None = None


def read_targets(
    stars: Any,
    dec: Any,
    mag: Any,
    ref_epoch: float,
    size: int,
    record: dict[str, Any] | None = None,
    covariates: Sequence[str] = (),
    truth: bool = False,
    colour: Any = None,
    velocity: bool = False,
) -> Iterator[Targets]:
    """Yield the stars in order, `size` at a time however their file was saved, and at least once.

    Args:
        stars: Coordinates, a star list (a path, a table, a row or a `StarList`), text with both angles, or
            right ascensions.
        dec: The declinations, if `stars` holds right ascensions.
        mag: One G magnitude, or one for each row, skipped or not; replaces a list's own.
        ref_epoch: For stars that state none.
        record: Gets `star_list`, how a list was read, before the first stars are yielded.
        covariates: The names, in any case, of further columns of numbers that every star must have.
        truth: Read the colour too, as the model of a catalogue row needs.
        colour: One BP − RP, or one for each row, as for `mag`.
        velocity: Read the radial velocity too.
    """
    mags = None if mag is None else as_numbers(mag, "mag", "mag")
    named, covariates = None, [str(name) for name in covariates]
    truths = [COLOUR] * truth + [VELOCITY] * velocity
    sources = _sources(stars, dec, mags, {} if record is None else record, covariates, truths)
    sources = sources if colour is None else _with_colours(sources, as_numbers(colour, "colour", "mag"))
    for columns in _in_multiples(sources, size):
        count = len(columns["ra"])
        named = "name" in columns if named is None else named
        if named and "name" not in columns:
            columns["name"] = np.full(count, "")
        elif not named and columns.pop("name", None) is not None:
            notice("names are left out, since the first table of stars has none")
        if truth and COLOUR not in columns:
            columns[COLOUR] = np.full(count, np.nan)
        epochs = columns["ref_epoch"] if "ref_epoch" in columns else np.full(count, np.nan)
        columns["ref_epoch"] = np.where(np.isnan(epochs), ref_epoch, epochs)
        for first in range(0, max(count, 1), size):
            yield _targets({name: part[first : first + size] for name, part in columns.items()}, covariates)


def _in_multiples(pieces: Iterator[Columns], size: int) -> Iterator[Columns]:
    """The same rows, in pieces whose lengths are multiples of `size`, but for the last of like columns."""
    rest = next(pieces)
    for piece in pieces:
        whole = len(rest["ra"]) // size * size if piece.keys() == rest.keys() else len(rest["ra"])
        if whole:
            yield {name: part[:whole] for name, part in rest.items()}
        left = whole < len(rest["ra"])
        rest = {name: np.concatenate([rest[name][whole:], piece[name]]) for name in piece} if left else piece
    yield rest


def notice_light_curve(targets: Targets, transits: int) -> None:
    """Give notice if these stars, with so many transits in all, are one with a magnitude for each transit."""
    stars, count = targets.stars, len(targets.mag)
    if count > 1 and transits == count**2 and not np.ptp(stars.ra) and not np.ptp(stars.dec):
        notice(
            f"the position has {count} magnitudes and {count} transits. They are not a light curve: each "
            f"magnitude is a star of its own, with all {count} transits. Give a light curve as light_curve="
        )


def _targets(columns: Columns, covariates: Sequence[str]) -> Targets:
    missing = np.full(len(columns["ra"]), np.nan)
    parallax, pmra, pmdec = (columns.get(name, missing) for name in _MOTION)
    labels: Columns = {name: columns[name] for name in ("source_id", "name", "ra", "dec") if name in columns}
    if "name" in labels:
        labels["name"] = labels["name"].astype(str)
    errors = np.zeros((len(missing), len(_ERRORS)))
    for index, name in enumerate(_ERRORS):
        if name in columns:
            errors[:, index] = np.fmax(columns[name], 0)
    stars = Stars(columns["ra"], columns["dec"], parallax, pmra, pmdec, columns["ref_epoch"])
    further = np.column_stack([columns[COVARIATE + name] for name in covariates]) if covariates else None
    truth = columns.get(COLOUR), parallax, columns.get(VELOCITY, missing)
    return Targets(labels, stars, columns.get(MAG, missing), errors, further, *truth)


def _sources(
    stars: Any,
    dec: Any,
    mags: np.ndarray | None,
    record: dict[str, Any],
    covariates: Sequence[str],
    truths: Sequence[str],
) -> Iterator[Columns]:
    if dec is not None:
        columns = from_angles(stars, dec)
    elif are_coordinates(stars):
        columns = coordinate_columns(stars)
        times = columns.get("ref_epoch", np.zeros(0))
        if "pmra" not in columns and len(np.unique(times[np.isfinite(times)])) > 1:
            notice(
                f"the coordinates have several obstimes and no proper motion, as a track does. {NO_TRACKS}"
            )
    elif (texts := position_texts(stars)) is not None:
        columns = Position(position=texts)
    elif isinstance(stars, str | os.PathLike | StarList) or is_table(stars):
        yield from _from_list(stars, mags, record, covariates, truths)
        return
    else:
        raise InputError("give a SkyCoord, a table, a file, or both ra and dec (and the magnitude as mag=)")
    _refuse_covariates(covariates)
    if mags is not None and len(mags) > 1 and all(len(part) == 1 for part in columns.values()):
        columns = type(columns)({name: part[np.zeros(len(mags), int)] for name, part in columns.items()})
    if isinstance(columns, Position) or np.isnan(columns["ra"] + columns["dec"]).any():
        yield from _from_list(Position(columns), mags, record)
        return
    columns["source_id"] = columns["row"] = np.arange(len(columns["ra"])) + 1
    _check_count(mags, len(columns["ra"]))
    yield _with_mags(columns, mags)


def _refuse_covariates(covariates: Sequence[str]) -> None:
    if covariates:
        columns = ", ".join(["ra", "dec", *covariates])
        raise InputError(f"this fit has covariates, so give the stars as a table or a file with {columns}")


def _from_list(
    source: Any,
    mags: np.ndarray | None,
    record: dict[str, Any],
    covariates: Sequence[str] = (),
    truths: Sequence[str] = (),
) -> Iterator[Columns]:
    from gaiastate.archive.resolvers import resolver_for
    from gaiastate.inputs.readers.star_lists import STAR_COLUMNS, TRUTHS, StarReader

    options = source if isinstance(source, StarList) else StarList(source)
    options = replace(options, source=_without_rounded_id(options.source))
    direct = isinstance(options.source, Position)
    if direct:
        _refuse_covariates([name for name in covariates if name.lower() not in options.source])
    used = {"ra", "dec", "ref_epoch", *_MOTION, *_ERRORS, *[MAG] * (mags is None), *truths}
    reader = StarReader(
        options,
        unused={*STAR_COLUMNS, *TRUTHS} - used,
        covariates=covariates,
        typed=direct,
        name="the position" * direct,
        resolver=resolver_for(options),
    )
    for columns in reader:
        if not direct:
            record["star_list"] = " | ".join(reader.accounts[:5])
        if mags is not None and 1 < len(mags) < columns["row"][-1]:
            raise InputError(f"there are more stars than the {len(mags)} magnitudes; give one, or one each")
        yield _with_mags(columns, mags)
    _check_count(mags, reader.rows)


def _without_rounded_id(source: Any) -> Any:
    """pandas makes floats of a row of numbers, which spoils its id but not its position."""
    if is_series(source) and source.dtype.kind == "f":
        rounded = [
            label for label, value in source.items() if "source" in str(label).lower() and value >= 2**53
        ]
        if rounded:
            notice(f"{rounded[0]} is not used, since pandas has rounded it; take the row as table.iloc[[i]]")
        return source.drop(rounded)
    return source


def _with_mags(columns: Columns, mags: np.ndarray | None) -> Columns:
    if mags is None:
        return columns
    return columns | {
        MAG: np.broadcast_to(mags, len(columns["ra"])) if len(mags) == 1 else mags[columns["row"] - 1]
    }


def _with_colours(sources: Iterator[Columns], colours: np.ndarray) -> Iterator[Columns]:
    if (odd := np.abs(colours) > _REDDEST).any():
        raise InputError(f"the colour must be BP - RP in magnitudes, not {colours[odd][0]:g}")
    rows = 0
    for columns in sources:
        rows = columns["row"].max(initial=rows)
        if len(colours) != 1 and rows > len(colours):
            raise InputError(f"there are more stars than the {len(colours)} colours; give one, or one each")
        yield columns | {COLOUR: colours[np.minimum(columns["row"], len(colours)) - 1]}
    if len(colours) > max(rows, 1):
        notice(f"there are {len(colours)} colours, but the last star is number {rows}")


def _check_count(mags: np.ndarray | None, stars: int) -> None:
    if mags is not None and len(mags) not in (1, stars):
        raise InputError(f"there are {len(mags)} magnitudes for {stars} stars; give one, or one each")
