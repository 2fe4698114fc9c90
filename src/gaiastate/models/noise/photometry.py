"""The photometry of one transit in G, BP and RP, as DR3 has it. scripts/build_noise.py fits the tables.

A star's G and colour give its magnitude m in each band. The error e that the archive states for a transit is

    log e = log ē(m) + Q(m, z)        z ~ Normal(0, 1)

where ē is the median and Q holds the quantiles of real errors about it, by their normal scores. The measured
flux scatters by more than that in BP and RP. Its standard deviation is

    σ = k(m) √((ē² + e²) / 2)

where k ē is the scatter of constant stars in the catalogue. In quasars' epochs two hours apart, about half
of the variance follows the stated error. Transits and bands are independent, given m.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gaiastate.models.catalogue.sky import interpolate

PHOTOMETRY_FILE = Path(__file__).parent / "data" / "photometry.npz"
BANDS = ("g", "bp", "rp")
ZERO_POINTS = np.array([25.6873668671, 25.3385422158, 24.7478955012])  # of DR3, for electrons a second
MAG_PER_LOG_FLUX = 2.5 / np.log(10)
TYPICAL_COLOUR = 1.0  # BP − RP, for a star whose own is unknown

MAGS = np.array([2.0, 4, 6, 8, *range(9, 23), 32])
COLOURS = np.array([-0.3, 0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5])
SCORES = np.linspace(-3, 3, 25)
PERIOD_DAYS = 0.125  # of the table of rejections


class Photometry(NamedTuple):
    """The fitted tables. They are read linearly, and held constant beyond their ends.

    Attributes:
        g_less_rp: G − RP at `COLOURS`.
        log_error, scatter: log ē in magnitudes and k, (band, `MAGS`).
        quantiles: Q, (band, `MAGS`, `SCORES`).
        measured: (band, 2), the least and greatest m for which there were real epochs.
        rejections: (period, 2), the chances that a detection has no G flux, and that it has a rejected one.
            Periods of `PERIOD_DAYS` run from `first_period`, and the last row is the mean of all.
    """

    g_less_rp: np.ndarray
    log_error: np.ndarray
    scatter: np.ndarray
    quantiles: np.ndarray
    measured: np.ndarray
    first_period: np.ndarray
    rejections: np.ndarray

    def magnitudes(self, g: np.ndarray, colour: np.ndarray) -> np.ndarray:
        """m, (band, star), from G and BP − RP."""
        colour = np.where(np.isnan(colour), TYPICAL_COLOUR, colour)
        rp = g - np.interp(colour, COLOURS, self.g_less_rp)
        return np.array([g, rp + colour, rp])

    def median_errors(self, mags: np.ndarray) -> np.ndarray:
        """ē in magnitudes, (band, star)."""
        return np.exp([np.interp(m, MAGS, table) for m, table in zip(mags, self.log_error, strict=True)])

    def extrapolated(self, mags: np.ndarray) -> np.ndarray:
        """Whether each star lies beyond the real epochs in any band, or beyond the real colours."""
        colour = mags[1] - mags[2]
        beyond = (mags < self.measured[:, :1]) | (mags > self.measured[:, 1:])
        return beyond.any(axis=0) | (colour < COLOURS[0]) | (colour > COLOURS[-1])

    def rejected(self, t_gaia: np.ndarray) -> np.ndarray:
        """(2, transit), as in `rejections`. Other dates than DR3's have its mean."""
        period = (t_gaia // PERIOD_DAYS - self.first_period).astype(np.intp)
        return self.rejections[period.clip(-1, len(self.rejections) - 1)].T

    def measure(self, mags: np.ndarray, z: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fluxes and their stated errors in electrons a second. All arrays are (band, transit).

        Args:
            z, noise: Standard normal deviates, of the stated error and of the flux.
        """
        flux = 10 ** (0.4 * (ZERO_POINTS[:, None] - mags))
        median = flux * self.median_errors(mags) / MAG_PER_LOG_FLUX
        bands = range(len(BANDS))
        ratio = np.exp([interpolate(self.quantiles[b], mags[b], z[b], (MAGS, SCORES)) for b in bands])
        k = np.array([np.interp(mags[b], MAGS, self.scatter[b]) for b in bands])
        return flux + noise * k * median * np.sqrt((1 + ratio**2) / 2), median * ratio


@cache
def photometry() -> Photometry:
    """The shipped tables."""
    with np.load(PHOTOMETRY_FILE) as file:
        return Photometry(**file)
