"""Each transit's errors, and the chance that it gives an epoch that is not rejected; see `models.noise`."""

from typing import Any

import numpy as np

from gaiastate.errors import notice
from gaiastate.models.catalogue.scans import transit_weights
from gaiastate.models.noise.astrometry import astrometry
from gaiastate.models.noise.photometry import BANDS, TYPICAL_COLOUR, photometry
from gaiastate.products.positions import Columns, Targets
from gaiastate.products.provenance import shipped_calibration, with_errors_of
from gaiastate.products.transits.chances import DETECTION_LIMIT
from gaiastate.products.transits.setting import Setting
from gaiastate.spacecraft.transits import Transits

_LEAST_SHARE = 0.4  # the median of DR3's rows that have a parallax at G = 20.8 to 21
_NO_COLOUR = f"a star with no colour (bp_rp, or --colour) is taken to have BP - RP = {TYPICAL_COLOUR:g}"
_AS_STATED = (
    "Errors are those that the archive would state. Real BP and RP fluxes scatter by two or three "
    "times as much. Rejections are as for DR3's RR Lyrae stars, and beyond G = 18.5 are not measured."
)


class TransitNoise:
    """The noise model in some setting.

    Attributes:
        relations: Those of the setting's calibration, or without one, of the shipped calibration.
        meta: What the errors rest on, as recorded in a table.
    """

    def __init__(self, setting: Setting) -> None:
        release = setting.release.name
        calibration = setting.calibration or with_errors_of(release, shipped_calibration(release))
        self.relations, self._share = calibration.relations, calibration.share
        parts = [
            _AS_STATED,
            "Photometric errors are DR3's." * (release != "dr3"),
            calibration.attrs.get("errors"),
        ]
        self.meta: dict[str, Any] = {"errors": " ".join(filter(None, parts))}

    def colours(self, targets: Targets) -> np.ndarray:
        """The stars' BP − RP, NaN where it is unknown, with a notice of that."""
        colour = np.full(len(targets.mag), np.nan) if targets.colour is None else targets.colour
        if np.isnan(colour).any():
            notice(_NO_COLOUR)
        return colour

    def along_scan(
        self, found: Transits, mag: np.ndarray, density: np.ndarray, colour: np.ndarray
    ) -> np.ndarray:
        """The error in mas of the mean of a transit's CCDs. All arguments are by transit.

        The catalogue's σ is as if a star kept all its transits. A faint one keeps only a share s, so each of
        them has an error that is smaller by √s.
        """
        share = np.maximum(self._share(mag, density)[:, 0], _LEAST_SHARE)
        sigma = self.relations.sigma(mag, density) * astrometry().colour_factor(mag, colour)
        return sigma * np.sqrt(share / transit_weights(found, mag, self.relations.weight_terms))

    def columns(
        self, found: Transits, mag: np.ndarray, density: np.ndarray, colour: np.ndarray, p_detect: np.ndarray
    ) -> Columns:
        """What `errors=True` adds. All arguments are by transit. An undetectable star has no errors."""
        mag = np.where(mag > DETECTION_LIMIT, np.nan, mag)
        mags = photometry().magnitudes(mag, colour)
        columns = dict(
            zip((f"{band}_error" for band in BANDS), photometry().median_errors(mags), strict=True)
        )
        columns["al_error"] = self.along_scan(found, mag, density, colour)
        columns["p_usable"] = p_detect * (1 - photometry().rejected(found.t_gaia).sum(axis=0))
        columns = {name: values.astype(np.float32) for name, values in columns.items()}
        return columns | {"errors_extrapolated": photometry().extrapolated(mags)}
