"""Positions with magnitudes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord

from gaiastate.errors import InputError


class Photometry(NamedTuple):
    """Magnitudes and their errors by band. Only "gaia_g" is used."""

    measurement: dict[str, Any]
    error: dict[str, Any] | None


class Source:
    """One or more stars. All arguments but the photometry are those of `SkyCoord`.

    Args:
        photometry: G magnitudes, as `{"gaia_g": 16.0}`.
        photometry_error: Kept as `photometry.error`; no query uses it.
    """

    def __init__(
        self,
        *args: Any,
        photometry: Mapping[str, Any] | None = None,
        photometry_error: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        self.coord = SkyCoord(*args, **kwargs)
        errors = None if photometry_error is None else dict(photometry_error)
        self.photometry = None if photometry is None else Photometry(dict(photometry), errors)


def magnitudes(sources: Source | SkyCoord) -> np.ndarray:
    """G of each star, as a flat array."""
    photometry = getattr(sources, "photometry", None)
    if photometry is None or "gaia_g" not in photometry.measurement:
        raise InputError("this needs a magnitude: Source(..., photometry={'gaia_g': 16.0})")
    mag, count = np.asarray(photometry.measurement["gaia_g"], dtype=float).ravel(), sources.coord.size
    if len(mag) not in (1, count):
        raise InputError(f"there are {len(mag)} values of gaia_g for {count} stars")
    return np.broadcast_to(mag, count)
