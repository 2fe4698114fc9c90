"""The few numbers that the model of a row needs of a star's transits, and the chance that it is published.

A star is published if its latent z (see `share`) is high enough to leave it five transits. Which transits it
misses is a matter of luck, so that threshold is itself random. We take it as normal, with the mean t and the
variance w² that the exact law of the count gives it. Then, for z ~ Normal(m, v),

    P(published) = c Φ((m − t) / √(w² + v))

where c is the chance at a share of one. A disturbed star has a c, t and w of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from gaiastate.models.catalogue.crowding import Crowding
from gaiastate.models.catalogue.laws import PERIOD_GAP, publication
from gaiastate.models.catalogue.row import ASTROMETRY, Relations, Selection, precision_terms
from gaiastate.models.catalogue.scans import Scans, errors_and_correlations, unit_covariance
from gaiastate.models.catalogue.share import DISTURBANCE, FIRST_Z, LEAST_SPREAD, N_NODES, Z_STEP, Shares
from gaiastate.models.catalogue.sky import interpolate

_BETWEEN_NODES = FIRST_Z + Z_STEP * (np.arange(N_NODES - 1) + 0.5)
_POSSIBLE = 0.05  # a transit with a smaller chance is left out of the visibility periods


class Summary(NamedTuple):
    """Arrays by star, at a share of one. They change little with G, and may be interpolated in it.

    Attributes:
        density: Of sources; see `sky`.
        transits: (star, sample), the expected detections in astrometry, photometry and spectroscopy.
        periods: The expected visibility periods.
        log_errors: (star, 5), of the astrometric parameters, for σ = 1.
        log_size: Of the error ellipsoid, as in `precision_terms`.
        threshold: (star, 2, 3): c, t and w², undisturbed and then disturbed.
    """

    ra: np.ndarray
    dec: np.ndarray
    density: np.ndarray
    transits: np.ndarray
    periods: np.ndarray
    log_errors: np.ndarray
    log_size: np.ndarray
    threshold: np.ndarray


class Stars(NamedTuple):
    """All that the model of a row is given. The true BP − RP, and parallax in mas, are NaN where unknown."""

    summary: Summary
    crowding: Crowding
    mag: np.ndarray
    colour: np.ndarray
    parallax: np.ndarray

    def select(self, index: np.ndarray) -> "Stars":
        """The stars that a boolean array marks, or those with some indices."""
        summary = Summary._make(part[index] for part in self.summary)
        crowding = Crowding._make(part[index] for part in self.crowding)
        return Stars(summary, crowding, *(part[index] for part in self[2:]))


def summarise_scans(scans: Scans, relations: Relations, chosen: Selection | None = None) -> Summary:
    """The summary of each star's transits.

    Args:
        chosen: From `selection`, if it is at hand.
    """
    in_sample = relations.chances(scans)[1]
    if chosen is None:
        covariance = unit_covariance(scans, in_sample[ASTROMETRY], relations.weight_terms)
        by_node = publication(in_sample[ASTROMETRY], scans.first)
    else:
        covariance, by_node = chosen.covariance, chosen.published
    return Summary(
        ra=scans.ra,
        dec=scans.dec,
        density=scans.density,
        transits=np.column_stack([scans.total(p) for p in in_sample]),
        periods=_periods(scans, in_sample[ASTROMETRY]),
        log_errors=np.log(np.fmin(errors_and_correlations(covariance)[0], 1e3)),
        log_size=precision_terms(scans, covariance)[:, -1],
        threshold=_threshold(by_node),
    )


def mean_share(shares: Shares, stars: Stars) -> np.ndarray:
    """(4, star): z's mean and variance over all that is unknown, P(disturbed), and the mean share."""
    tables = np.stack([*(table.mean(axis=-1) for table in shares[:4]), shares.level.std(axis=-1)], axis=-1)
    level, star, field, odds, doubt = interpolate(tables, stars.mag, stars.summary.density).T
    spread = LEAST_SPREAD**2 + np.exp(2 * star) + np.exp(2 * field)
    variance = spread + (1 + spread) * doubt**2
    return np.array([level * np.sqrt(1 + spread), variance, expit(odds), ndtr(level / np.hypot(1, doubt))])


def drawn_share(shares: Shares, stars: Stars, effect: np.ndarray, draws: np.ndarray | None) -> np.ndarray:
    """(3, star, draw): as `mean_share`, but over the stars of a field with this effect, in some draws."""
    if draws is None:
        shares, draws = Shares._make(table.mean(axis=-1, keepdims=True) for table in shares), np.zeros(1, int)
    _, mean, star, odds = shares.in_field(
        stars.mag, stars.summary.density, effect, draws % shares.level.shape[-1]
    )
    return np.array(np.broadcast_arrays(mean, star, expit(odds)))


def published(summary: Summary, z: np.ndarray, variance: np.ndarray, disturbed: np.ndarray) -> np.ndarray:
    """P(five transits), for arguments of shape (star, draw)."""
    plain, otherwise = (
        c * ndtr((z - t) / np.sqrt(w + variance))
        for c, t, w in summary.threshold.transpose(1, 2, 0)[..., None]
    )
    return plain + disturbed * (otherwise - plain)


def _threshold(by_node: np.ndarray) -> np.ndarray:
    """The moments of the distribution whose cumulative values (star, node) these are."""
    rises = np.diff(np.stack([by_node, by_node @ DISTURBANCE.T], axis=1))
    top = rises.sum(axis=-1)
    mean, square = (rises @ _BETWEEN_NODES**power / np.maximum(top, 1e-12) for power in (1, 2))
    return np.stack([top, mean, np.maximum(square - mean**2 - Z_STEP**2 / 12, 1e-3)], axis=-1)


def _periods(scans: Scans, p: np.ndarray) -> np.ndarray:
    """Σ over periods of 1 − Π (1 − p)."""
    possible = np.flatnonzero(p > _POSSIBLE)
    star, t = scans.transits.star[possible], scans.transits.t_gaia[possible]
    first = np.flatnonzero((np.diff(t, prepend=-np.inf) > PERIOD_GAP) | (np.diff(star, prepend=-1) > 0))
    return np.bincount(star[first], 1 - np.multiply.reduceat(1 - p[possible], first), len(scans.mag)).astype(
        float
    )
