"""Values that users pass directly: numbers with units, angles as text, and the kinds of table."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gaiastate.errors import InputError
from gaiastate.inputs.readers.stars.options import StarList
from gaiastate.inputs.tables.coordinates import are_coordinates

_ANGLE_TEXT = re.compile(r"[-+−–]?\.?\d[-+−–\d\s.,:hdmse°'\"′″]*")


class Position(dict[str, Any]):
    """The columns of stars that were given directly. They are read as a list is, but not reported as one."""


def is_position(text: str) -> bool:
    """Whether some text is made of angles, and so is neither a name nor a file."""
    return bool(_ANGLE_TEXT.fullmatch(text.strip())) and bool(
        re.search(r"[\ds][\s,]*[\s,+−–-]\s?\.?\d", text)
    )


def is_table(value: Any) -> bool:
    """Whether a value is a table, a row of one, or a list of rows."""
    rows = isinstance(value, list | tuple) and len(value) > 0 and all(hasattr(row, "keys") for row in value)
    labelled_row = is_series(value) and any(isinstance(label, str) for label in value.index[:1])
    table = any(hasattr(value, name) for name in ("columns", "to_table", "_asdict")) or isinstance(
        value, Mapping
    )
    return rows or labelled_row or table or bool(getattr(getattr(value, "dtype", None), "names", None))


def is_series(value: Any) -> bool:
    """Whether it is a pandas Series. pandas is slow to import, so it is not asked."""
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def position_texts(stars: Any) -> np.ndarray | None:
    """One or more positions as text, each with both angles."""
    texts = [stars] if isinstance(stars, str) else stars if isinstance(stars, list | tuple) else []
    if texts and all(isinstance(text, str) and is_position(text) for text in texts):
        return None if os.path.exists(texts[0]) else np.array(texts)  # noqa: PTH110 (Path refuses long names)
    if isinstance(stars, str) and re.fullmatch(r"[\w* '+-]+", stars) and not os.path.exists(stars):  # noqa: PTH110
        raise InputError(f"{stars}: no such file; for a star of that name, give gaiastate.look_up({stars!r})")
    return None


def from_angles(ra: Any, dec: Any) -> dict[str, np.ndarray]:
    """`ra` and `dec` in degrees, or as a `Position` if either is text."""
    if are_coordinates(ra) or isinstance(ra, StarList) or (is_table(ra) and not is_series(ra)):
        raise InputError("the stars already have declinations; give the magnitude as mag=")
    angles = [_degrees_or_text(ra, "ra"), _degrees_or_text(dec, "dec")]
    if len({len(part) for part in angles} - {1}) > 1:
        raise InputError(f"there are {len(angles[0])} right ascensions but {len(angles[1])} declinations")
    lon, lat = (np.array(part) for part in np.broadcast_arrays(*angles))
    if lon.dtype.kind != "f" or lat.dtype.kind != "f":
        return Position(ra=lon, dec=lat)
    absent = np.isnan(lon + lat)
    absent &= ~absent.all()
    if (bad := ~absent & ~((lon >= -180) & (lon <= 360))).any():
        raise InputError(f"ra = {lon[bad][0]} is not from 0 to 360 degrees")
    if (bad := ~absent & ~(np.abs(lat) <= 90)).any():
        raise InputError(f"dec = {lat[bad][0]} is not from -90 to 90 degrees; are ra and dec swapped?")
    return {"ra": np.where(absent, np.nan, lon % 360), "dec": np.where(absent, np.nan, lat)}


class _NotNumbers(InputError):
    pass


def _degrees_or_text(value: Any, name: str) -> np.ndarray:
    try:
        return as_numbers(value, name, "deg")
    except _NotNumbers:
        cells = value if isinstance(value, list | tuple) else np.ma.ravel(np.ma.asarray(value, dtype=object))
        return np.array([_text(cell, name) for cell in cells], str)


def _text(cell: Any, name: str) -> str:
    if hasattr(cell, "unit"):
        return f"{as_numbers(cell, name, 'deg')[0]:.12f}"
    return (
        ""
        if cell is None or cell is np.ma.masked
        else cell.decode()
        if isinstance(cell, bytes)
        else str(cell)
    )


def as_numbers(value: Any, name: str, unit: str) -> np.ndarray:
    """A flat array in `unit`, with NaN for masked values. Each member of a list may have its own unit."""
    loose = isinstance(value, list | tuple) or (
        getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value)
    )
    if loose and any(isinstance(cell, np.ndarray | list | tuple) for cell in value):
        return np.concatenate([as_numbers(cell, name, unit) for cell in value])
    stated = getattr(value, "unit", None) or getattr(value, "attrs", {}).get("units")
    try:
        numbers = np.asarray(getattr(value, "unmasked", value), dtype=float)
    except (ValueError, TypeError) as error:
        raise _NotNumbers(f"{name} must be numbers ({error})") from error
    if str(stated or ""):
        from gaiastate.inputs.readers.stars.units import parse_unit

        parsed = parse_unit(str(stated), unit)
        if parsed is None or parsed.form:
            raise InputError(f"{name} is in {stated}, which cannot be converted to {unit}")
        numbers = numbers * parsed.scale
    masked = getattr(value, "mask", False)
    return np.where(False if callable(masked) else masked, np.nan, numbers).ravel()


def as_seed(seed: Any) -> int:
    """A seed of a mock."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}")
    return int(seed)
