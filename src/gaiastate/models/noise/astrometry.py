"""The along-scan error of one transit, which is the mean of its CCDs.

The error is c(G, colour) σ(G, density) √(s / w). The catalogue model gives σ, w and the mean share s, and c
is the median ratio of DR3's parallax errors to that model's. DR4's calibration of bright stars is better than
DR3's, as the twelve stars of its pre-release show. So for DR4 and later

    log σ = a + b (G − 10)        6 ≤ G ≤ 12

at a typical density. Four of the stars, of G = 7.2 to 11.9, are all that this line rests on. Brighter stars
keep the ratio to DR3 that it has at G = 6. From G = 12 to 13 it rejoins DR3's σ, with which the fainter
stars agree. scripts/build_noise.py fits c, the line, and the scatter of stated errors about the formula.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gaiastate.models.catalogue.row import Relations
from gaiastate.models.catalogue.sky import MAG_KNOTS, interpolate
from gaiastate.models.noise.photometry import COLOURS

ASTROMETRY_FILE = Path(__file__).parent / "data" / "astrometry.npz"
COLOUR_MAGS = np.array([11.0, 15, 19])
BRIGHT, PIVOT = (6.0, 12.0), 10.0  # G
LATER_ERRORS = (
    "For G < 13, astrometric errors are instead corrected from DR4's pre-release epochs. Twelve stars "
    "are all that this rests on, and four of them are that bright."
)
_TYPICAL_DENSITY = 4.0


class Astrometry(NamedTuple):
    """The fitted constants.

    Attributes:
        log_colour: log c, (`COLOUR_MAGS`, `COLOURS`).
        line: b and a, for σ in mas.
        scatter: (2, point), some values of G, and there the sd of log error about σ / √w.
    """

    log_colour: np.ndarray
    line: np.ndarray
    scatter: np.ndarray

    def colour_factor(self, mag: np.ndarray, colour: np.ndarray) -> np.ndarray:
        """c, which is 1 where BP − RP is unknown."""
        return np.exp(np.nan_to_num(interpolate(self.log_colour, mag, colour, (COLOUR_MAGS, COLOURS))))

    def in_dr4(self, relations: Relations) -> Relations:
        """DR3's relations, with DR4's errors for bright stars."""
        mag = MAG_KNOTS.clip(*BRIGHT)
        typical = interpolate(relations.log_error, mag, np.full(len(mag), _TYPICAL_DENSITY))
        shift = (np.polyval(self.line, mag - PIVOT) - typical) * (mag >= MAG_KNOTS)
        return relations._replace(log_error=relations.log_error + shift[:, None], window_step=0.0)

    def stated_errors(self, error: np.ndarray, mag: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Log-normal errors from standard normal z. Their mean weight is 1 / `error`²."""
        sd = np.interp(mag, *self.scatter)
        return error * np.exp(sd * (z + sd))


@cache
def astrometry() -> Astrometry:
    """The shipped constants."""
    with np.load(ASTROMETRY_FILE) as file:
        return Astrometry(**file)
