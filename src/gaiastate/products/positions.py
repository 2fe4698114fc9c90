"""The stars of a prediction, from any of the forms in which users hold them, a few thousand at a time."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gaiastate.errors import InputError
from gaiastate.spacecraft.directions import Stars

type Columns = dict[str, np.ndarray]

_MOTION = ("parallax", "pmra", "pmdec")
_MAG = "phot_g_mean_mag"


class Targets(NamedTuple):
    """Some stars. `labels` holds `source_id`, then `name` if they have names, then `ra` and `dec`."""

    labels: Columns
    stars: Stars
    mag: np.ndarray


def read_targets(
    stars: Any, dec: Any, mag: Any, ref_epoch: float, size: int, record: dict[str, Any] | None = None
) -> Iterator[Targets]:
    """Yield the stars in order, at most `size` at a time, and at least once.

    Args:
        stars: A SkyCoord, a star list (a path or a table), text with both angles, or right ascensions.
        dec: The declinations, if `stars` holds right ascensions.
        mag: One G magnitude, or one for each star; replaces a list's own.
        ref_epoch: For stars that state none.
        record: Gets `star_list`, how a list was read, before the first stars are yielded.
    """
    mags = None if mag is None else _numbers(mag, "mag", "mag")
    done = 0
    for columns in _sources(stars, dec, 1 if mags is None else len(mags)):
        count = len(columns["ra"])
        if mags is not None:
            columns[_MAG] = np.broadcast_to(mags, count) if len(mags) == 1 else mags[done : done + count]
            if len(columns[_MAG]) < count:
                raise InputError(
                    f"there are more stars than the {len(mags)} magnitudes; give one, or one each"
                )
        columns.setdefault("source_id", np.arange(count) + 1)
        for first in range(0, max(count, 1), size):
            yield _targets({name: part[first : first + size] for name, part in columns.items()}, ref_epoch)
        done += count
    if mags is not None and len(mags) not in (1, done):
        raise InputError(f"there are {len(mags)} magnitudes for {done} stars; give one, or one each")


def _targets(columns: Columns, ref_epoch: float) -> Targets:
    missing = np.full(len(columns["ra"]), np.nan)
    epoch = np.nan_to_num(columns.get("ref_epoch", missing), nan=ref_epoch)
    parallax, pmra, pmdec = (columns.get(name, missing) for name in _MOTION)
    labels: Columns = {name: columns[name] for name in ("source_id", "name", "ra", "dec") if name in columns}
    if "name" in labels:
        labels["name"] = labels["name"].astype(str)
    stars = Stars(columns["ra"], columns["dec"], parallax, pmra, pmdec, epoch)
    return Targets(labels, stars, columns.get(_MAG, missing))


def _sources(stars: Any, dec: Any, n_mags: int) -> Iterator[Columns]:
    if dec is None and isinstance(stars, str) and (angles := _two_angles(stars)):
        stars, dec = angles
    if dec is not None:
        columns = _from_angles(stars, dec)
    elif _is_coordinate(stars):
        columns = _from_coordinate(stars)
    elif isinstance(stars, str | os.PathLike) or _is_table(stars):
        yield from _from_list(stars)
        return
    else:
        raise InputError("give a SkyCoord, a table, a file, or both ra and dec (and the magnitude as mag=)")
    repeats = n_mags if len(columns["ra"]) == 1 else 1  # one position at several magnitudes
    yield {name: np.repeat(part, repeats) for name, part in columns.items()}


def _is_coordinate(value: Any) -> bool:
    module = sys.modules.get("astropy.coordinates")  # slow to import, and there is no SkyCoord without it
    return module is not None and isinstance(value, module.SkyCoord | module.BaseCoordinateFrame)


def _is_table(value: Any) -> bool:
    fields = getattr(getattr(value, "dtype", None), "names", None)
    return bool(fields) or hasattr(value, "columns") or isinstance(value, Mapping)


def _two_angles(text: str) -> tuple[str, str] | None:
    words = re.split(r"[\s,]+", text.strip())
    half = len(words) // 2
    numeric = all(re.fullmatch(r"[-+−–]?\d[\d.:hdms°'\"′″]*", word) for word in words)
    return (" ".join(words[:half]), " ".join(words[half:])) if numeric and len(words) in (2, 6) else None


def _from_list(source: Any) -> Iterator[Columns]:
    from gaiastate.data_prep.readers.star_lists import read_star_chunks

    for frame in read_star_chunks(source):
        used = ("source_id", "name", "ra", "dec", *_MOTION, "ref_epoch", _MAG)
        yield {name: frame[name].to_numpy() for name in used if name in frame}


def _from_angles(ra: Any, dec: Any) -> Columns:
    if _is_coordinate(ra) or _is_table(ra):
        raise InputError("the stars already have declinations; give the magnitude as mag=")
    try:
        angles = [_numbers(ra, "ra", "deg"), _numbers(dec, "dec", "deg")]
    except _NotNumbers:
        angles = [np.asarray(_in_degrees(part), dtype=str).ravel() for part in (ra, dec)]
    if len({len(part) for part in angles} - {1}) > 1:
        raise InputError(f"there are {len(angles[0])} right ascensions but {len(angles[1])} declinations")
    ra, dec = np.broadcast_arrays(*angles)
    if ra.dtype.kind == "U":
        try:
            parts = list(_from_list({"ra": ra, "dec": dec}))
        except InputError as error:
            raise InputError(str(error).replace("the table in memory", "the position")) from None
        ra, dec = (np.concatenate([part[name] for part in parts]) for name in ("ra", "dec"))
    if (bad := ~((ra >= -180) & (ra <= 360))).any():
        raise InputError(f"ra = {ra[bad][0]} is not from 0 to 360 degrees")
    if (bad := ~(np.abs(dec) <= 90)).any():
        raise InputError(f"dec = {dec[bad][0]} is not from -90 to 90 degrees; are ra and dec swapped?")
    return {"ra": ra % 360, "dec": dec}


def _from_coordinate(coordinate: Any) -> Columns:
    from astropy.coordinates import SkyCoord

    icrs = SkyCoord(coordinate).icrs
    sphere = icrs.spherical
    columns = {"ra": sphere.lon.deg, "dec": sphere.lat.deg}
    if sphere.distance.unit.is_equivalent("pc"):
        columns["parallax"] = 1000 / sphere.distance.to_value("pc")
    if "s" in icrs.data.differentials:
        columns["pmra"], columns["pmdec"] = icrs.frame.proper_motion.to_value("mas/yr")
    if icrs.obstime is not None:
        columns["ref_epoch"] = icrs.obstime.jyear
    return {name: np.broadcast_to(part, icrs.shape).ravel() for name, part in columns.items()}


class _NotNumbers(InputError):
    pass


def _in_degrees(value: Any) -> Any:
    return _numbers(value, "an angle", "deg") if getattr(value, "unit", None) else value


def _numbers(value: Any, name: str, unit: str) -> np.ndarray:
    """A flat array in `unit`, with NaN for masked values."""
    try:
        scale = value.unit.to(unit) if str(getattr(value, "unit", None) or "") else 1.0
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is in {value.unit}, which cannot be converted to {unit}") from error
    try:
        numbers = np.asarray(value, dtype=float) * scale
    except (ValueError, TypeError) as error:
        raise _NotNumbers(f"{name} must be numbers ({error})") from error
    masked = getattr(value, "mask", False)
    return np.where(False if callable(masked) else masked, np.nan, numbers).ravel()
