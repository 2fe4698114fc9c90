"""A star's row of `gaia_source`, from its transits, its share, and how each column follows from those.

A source is published if its astrometric solution has five transits. It has a parallax if G ≤ 21, it has nine
visibility periods (six in DR2), and `astrometric_sigma5d_max` is under a limit that grows with G. That last
test depends on the star's own noise, so its outcome is a fitted logistic regression.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gaiastate.models.catalogue.crowding import Crowding
from gaiastate.models.catalogue.fields import field_draws
from gaiastate.models.catalogue.laws import count_column, publication, published_laws, visibility
from gaiastate.models.catalogue.scans import (
    CORRELATIONS,
    ERRORS,
    Scans,
    errors_and_correlations,
    unit_covariance,
)
from gaiastate.models.catalogue.share import SHARES, Shares
from gaiastate.models.catalogue.sky import hats, interpolate
from gaiastate.spacecraft.clocks import YEAR

ASTROMETRY, PHOTOMETRY, SPECTROSCOPY = range(3)
FAINTEST_PARALLAX = 21.0
WINDOW_CHANGE = 13.0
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


def least_periods(scans: Scans) -> int:
    """The visibility periods that a parallax needs."""
    return 6 if scans.release.name == "dr2" else 9


def precision_terms(scans: Scans, covariance: np.ndarray) -> np.ndarray:
    """(star, 6): a constant, a curve in G, the density, and the log size of the error ellipsoid for σ = 1."""
    half_span = (scans.release.end - scans.release.start) / YEAR / 2
    size = np.diagonal(covariance, axis1=1, axis2=2) @ [1, 1, 1, half_span**2, half_span**2]
    curve = hats(scans.mag, [16, 19, 20.3, 21])[:, 1:]
    return np.column_stack([np.ones(len(size)), curve, scans.density - 4, np.log(np.fmin(size, 1e6)) / 2])


def selection(scans: Scans, relations: Relations, astrometric: np.ndarray, weights: np.ndarray) -> Selection:
    """From each transit's chance of being in the solution. Only `periods` needs `weights` (star, node)."""
    first, t = scans.first, scans.transits.t_gaia
    published = publication(astrometric, first)
    enough, periods = visibility(astrometric, t, first, weights, relations.clustering, least_periods(scans))
    covariance = unit_covariance(scans, astrometric, relations.weight_terms)
    odds = (precision_terms(scans, covariance) @ relations.precise[:-1])[:, None]
    precise = expit(odds + relations.precise[-1] * np.log(np.maximum(SHARES, 1e-3)))
    parallax = np.minimum(enough, published) * precise * (scans.mag <= FAINTEST_PARALLAX)[:, None]
    return Selection(published, parallax, periods, covariance)


def predict_rows(
    scans: Scans, shares: Shares, relations: Relations, crowding: Crowding | None = None
) -> dict[str, np.ndarray]:
    """The catalogue's columns for each star; and `p_published_draw` and `p_parallax_draw`, (star, draw).

    Args:
        crowding: Its losses enter the probabilities. The counts are given publication, and ignore it.
    """
    fields = field_draws(scans.ra, scans.dec, 2, N_DRAWS)
    survival = 1 if crowding is None else crowding.survival(fields[..., 1])
    draws = shares.weights(scans.mag, scans.density, fields[..., 0])
    mean = np.full(N_DRAWS, 1 / N_DRAWS, np.float32) @ draws
    weights = shares.of_rows(mean, scans.mag, scans.density)
    matched, in_sample = relations.chances(scans)
    chosen = selection(scans, relations, in_sample[ASTROMETRY], weights)

    columns: dict[str, np.ndarray] = {}
    counts = _counts(scans, relations, matched, in_sample, weights) | {COUNTS[2]: chosen.periods}
    for name in COUNTS:
        columns |= dict(zip((name, f"{name}_low", f"{name}_high"), counts[name], strict=True))
    errors, correlations = errors_and_correlations(chosen.covariance)
    errors = errors * relations.sigma(scans.mag, scans.density)[:, None]
    solved = np.where(scans.mag <= FAINTEST_PARALLAX, 1, np.nan)
    columns |= dict(zip(ERRORS + CORRELATIONS, solved * np.vstack([errors.T, correlations.T]), strict=True))
    by_node = np.stack([chosen.published, chosen.parallax], axis=-1).astype(np.float32)
    for name, p in zip(("p_published", "p_parallax"), np.moveaxis(draws @ by_node, -1, 0), strict=True):
        p = np.clip(p, 0, 1) * survival
        ordered, tail = np.sort(p, axis=1), N_DRAWS // 20
        low, high = (ordered[:, k - 1 : k + 1].mean(axis=1) for k in (tail, N_DRAWS - tail))
        columns |= {name: p.mean(axis=1), f"{name}_low": low, f"{name}_high": high, f"{name}_draw": p}
    return columns


def _counts(
    scans: Scans, relations: Relations, matched: np.ndarray, in_sample: np.ndarray, weights: np.ndarray
) -> dict[str, np.ndarray]:
    first, solution = scans.first, scans.total(in_sample[ASTROMETRY])

    def laws_of(p: np.ndarray) -> np.ndarray:
        return published_laws(p, first, weights, np.minimum(solution / np.maximum(scans.total(p), 1e-9), 1))

    spectra = in_sample[SPECTROSCOPY] * (scans.mag <= relations.faintest_spectrum)[scans.transits.star]
    laws, everything = [laws_of(p) for p in (*in_sample[:2], spectra)], np.zeros((len(weights), 2))
    counts = {
        COUNTS[0]: count_column(laws_of(matched), first, everything, 0),
        COUNTS[1]: count_column(laws[ASTROMETRY], first, everything, 0),
    }
    fraction = interpolate(relations.kept, scans.mag, scans.density)
    size = 1 / interpolate(relations.kept_correlation, scans.mag, scans.density) - 1
    for k, (name, sample, each, least) in enumerate(KEPT):
        kept = np.column_stack([fraction[:, k], 1 - fraction[:, k]]) * size[:, [k]]
        counts[name] = each * count_column(laws[sample], first, kept, least)
    return counts
