"""Astropy's coordinates as plain columns."""

import sys
from typing import Any

import numpy as np

from gaiastate.errors import InputError

NO_TRACKS = "Tracks are not supported, so each position is taken as a fixed star of its own"


def is_coordinate(value: Any) -> bool:
    """Whether `value` is a SkyCoord or a frame."""
    module = sys.modules.get("astropy.coordinates")  # slow to import, and there is no SkyCoord without it
    return module is not None and isinstance(value, module.SkyCoord | module.BaseCoordinateFrame)


def are_coordinates(values: Any) -> bool:
    """Whether `values` is a coordinate, or a list or column of them."""
    if isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object):
        return getattr(values, "ndim", 1) == 1 and len(values) > 0 and all(map(is_coordinate, values))
    return is_coordinate(values)


def coordinate_columns(coordinates: Any) -> dict[str, np.ndarray]:
    """ICRS `ra` and `dec`, with any `parallax`, `pmra`, `pmdec` and `ref_epoch`, in the archive's units.

    Masked values are NaN.
    """
    parts = [_columns(part) for part in ([coordinates] if is_coordinate(coordinates) else coordinates)]
    return {
        name: np.concatenate([part.get(name, np.full(len(part["ra"]), np.nan)) for part in parts])
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def _columns(coordinate: Any) -> dict[str, np.ndarray]:
    from astropy.coordinates import RadialDifferential, SkyCoord

    try:
        given = SkyCoord(coordinate)
        frame, velocity = given.frame, given.data.differentials.get("s")
        moves = velocity is not None and not isinstance(velocity, RadialDifferential)
        icrs = (frame if moves else frame.realize_frame(given.data.without_differentials())).transform_to(
            SkyCoord(0, 0, unit="deg").frame
        )
        sphere = icrs.spherical
        columns = {"ra": sphere.lon.deg, "dec": sphere.lat.deg}
        if sphere.distance.unit.is_equivalent("pc"):
            with np.errstate(divide="ignore"):
                columns["parallax"] = 1000 / sphere.distance.to_value("pc")
        if moves:
            columns["pmra"], columns["pmdec"] = icrs.proper_motion.to_value("mas/yr")
        if given.obstime is not None:
            columns["ref_epoch"] = given.obstime.jyear
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"the coordinates cannot be turned into ICRS: {error}") from error
    return {name: np.broadcast_to(_unmasked(part), icrs.shape).ravel() for name, part in columns.items()}


def _unmasked(values: Any) -> np.ndarray:
    return np.where(getattr(values, "mask", False), np.nan, np.asarray(getattr(values, "unmasked", values)))
