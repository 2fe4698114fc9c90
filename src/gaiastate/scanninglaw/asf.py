"""The astrometric spread function: the covariance that Gaia's solution would have for a star."""

from pathlib import Path

import numpy as np

from gaiastate.errors import InputError
from gaiastate.models.catalogue.scans import CORRELATIONS, ERRORS
from gaiastate.products.transits.predict import Predictor
from gaiastate.scanninglaw.source import Source, magnitudes
from gaiastate.scanninglaw.times import fetch

__all__ = ["Source", "asf", "fetch"]

_RELEASES = {"cog": "dr2", "cogiv_2020": "dr2", "dr2_nominal": "dr2", "dr3_nominal": "dr3"}


class asf:
    """The errors and correlations of `Predictor.catalogue`, as matrices.

    Args:
        map_fname: Accepted and not used, as is `sample`.
        version: cogiv_2020, cog or dr2_nominal for DR2; dr3_nominal for DR3.
    """

    def __init__(
        self, map_fname: str | Path | None = None, version: str = "cogiv_2020", sample: str = "Astrometry"
    ) -> None:
        if version not in _RELEASES:
            raise InputError(f"unknown version {version!r}; choose from {', '.join(_RELEASES)}")
        self._predictor = Predictor(release=_RELEASES[version])

    def query(self, sources: Source) -> np.ndarray:
        """The covariance of (ra cos dec, dec, parallax, pmra, pmdec), in mas and years.

        Its shape is (5, 5), then that of the stars. It is NaN beyond G = 21, where there is no such solution.

        Args:
            sources: A `Source` with G magnitudes.
        """
        mag, sphere = magnitudes(sources), sources.coord.icrs.spherical
        rows = self._predictor.catalogue(sphere.lon.deg, sphere.lat.deg, mag=mag)
        errors, (a, b) = np.array([rows[name] for name in ERRORS], dtype=float), np.triu_indices(5, 1)
        correlation = np.ones((5, 5, len(rows)))
        correlation[a, b] = correlation[b, a] = [rows[name] for name in CORRELATIONS]
        return (correlation * errors * errors[:, None]).reshape(5, 5, *sources.coord.shape)

    __call__ = query
