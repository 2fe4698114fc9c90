"""Positions with magnitudes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from astropy.coordinates import SkyCoord


class Photometry(NamedTuple):
    """Magnitudes and their errors by band. Only "gaia_g" is used."""

    measurement: dict[str, Any]
    error: dict[str, Any] | None


class Source:
    """One or more stars. All arguments but the photometry are those of `SkyCoord`."""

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
