"""A star's row of `gaia_source`, from its transits, its share, and how each column follows from those.

A source is published if its astrometric solution has five transits. It has a parallax if G ≤ 21, it has nine
visibility periods (six in DR2), and `astrometric_sigma5d_max` is under a limit that grows with G. That last
test depends on the star's own noise, so its outcome is a fitted logistic regression.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gaiastate.models.catalogue.laws import publication, visibility
from gaiastate.models.catalogue.scans import (
    Scans,
    unit_covariance,
)
from gaiastate.models.catalogue.share import SHARES
from gaiastate.models.catalogue.sky import hats, interpolate
from gaiastate.spacecraft.clocks import YEAR

ASTROMETRY, PHOTOMETRY, SPECTROSCOPY = range(3)
FAINTEST_PARALLAX = 21.0
WINDOW_CHANGE = 13.0
PRECISE_KNOTS = [16, 19, 20.3, 21]
N_DRAWS = 100


class Kept(NamedTuple):
    """A column that counts some of a sample's detections, `each` times over, and at least `least` of them."""

    name: str
    sample: int
    each: int
    least: int


KEPT = (
    Kept("phot_g_n_obs", PHOTOMETRY, 9, 1),
    Kept("phot_bp_n_obs", PHOTOMETRY, 1, 1),
    Kept("phot_rp_n_obs", PHOTOMETRY, 1, 1),
    Kept("rv_nb_transits", SPECTROSCOPY, 1, 2),
)
COUNTS = (
    "matched_transits",
    "astrometric_matched_transits",
    "visibility_periods_used",
    *(k.name for k in KEPT),
)


class Relations(NamedTuple):
    """How the columns follow from the detections. Tables are (magnitude knot, density knot); NaN if unknown.

    Attributes:
        surplus: The chance that a bright star's crossing with no light-curve point is matched all the same.
        usable: The fraction of matched transits outside ESA's gaps that the astrometry uses.
        clustering: Of losses within visibility periods; see `laws`.
        kept, kept_correlation: Tables with a last axis for `KEPT`: the mean fraction that a column counts,
            and the correlation between a star's transits in being counted.
        faintest_spectrum: The G beyond which there is no `rv_nb_transits`.
        log_error: The table of log σ in mas, and `weight_terms` as in `unit_covariance`.
        precise: The coefficients of `precision_terms`, then of log share.
        window_step: Added to log σ for G < 13, where Gaia reads out windows of two dimensions.
    """

    surplus: float
    usable: float
    clustering: float
    kept: np.ndarray
    kept_correlation: np.ndarray
    faintest_spectrum: float
    log_error: np.ndarray
    weight_terms: np.ndarray
    precise: np.ndarray
    window_step: float = 0.0

    def sigma(self, mag: np.ndarray, density: np.ndarray) -> np.ndarray:
        """The error of one transit at unit weight, in mas."""
        return np.exp(interpolate(self.log_error, mag, density) + self.window_step * (mag < WINDOW_CHANGE))

    def chances(self, scans: Scans) -> tuple[np.ndarray, np.ndarray]:
        """Each transit's chance of being matched, and (sample, transit) of being in each sample."""
        matched = with_surplus(scans, self.surplus)
        return matched, matched * scans.in_sample * np.array([[self.usable], [1], [1]])


class Selection(NamedTuple):
    """P(published) and P(parallax), both (star, node), and what was worked out on the way."""

    published: np.ndarray
    parallax: np.ndarray
    periods: np.ndarray  # (3, star): mean and interval
    covariance: np.ndarray  # (star, 5, 5) for σ = 1


def with_surplus(scans: Scans, surplus: float) -> np.ndarray:
    """Each transit's chance of being matched. The surplus fades where misses come to be due to faintness."""
    part = surplus * np.interp(scans.mag, [19.5, 20.4], [1, 0.05])
    return scans.chance + part[scans.transits.star] * (1 - scans.chance)


def least_periods(release: str) -> int:
    """The visibility periods that a parallax needs."""
    return 6 if release == "dr2" else 9


def precision_terms(scans: Scans, covariance: np.ndarray) -> np.ndarray:
    """(star, 6): a constant, a curve in G, the density, and the log size of the error ellipsoid for σ = 1."""
    half_span = (scans.release.end - scans.release.start) / YEAR / 2
    size = np.diagonal(covariance, axis1=1, axis2=2) @ [1, 1, 1, half_span**2, half_span**2]
    curve = hats(scans.mag, PRECISE_KNOTS)[:, 1:]
    return np.column_stack([np.ones(len(size)), curve, scans.density - 4, np.log(np.fmin(size, 1e6)) / 2])


def selection(scans: Scans, relations: Relations, astrometric: np.ndarray, weights: np.ndarray) -> Selection:
    """From each transit's chance of being in the solution. Only `periods` needs `weights` (star, node)."""
    first, t = scans.first, scans.transits.t_gaia
    published = publication(astrometric, first)
    enough, periods = visibility(
        astrometric, t, first, weights, relations.clustering, least_periods(scans.release.name)
    )
    covariance = unit_covariance(scans, astrometric, relations.weight_terms)
    odds = (precision_terms(scans, covariance) @ relations.precise[:-1])[:, None]
    precise = expit(odds + relations.precise[-1] * np.log(np.maximum(SHARES, 1e-3)))
    parallax = np.minimum(enough, published) * precise * (scans.mag <= FAINTEST_PARALLAX)[:, None]
    return Selection(published, parallax, periods, covariance)
