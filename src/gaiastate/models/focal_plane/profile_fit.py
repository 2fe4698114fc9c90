"""Fit the focal-plane profile, before the posterior is sampled.

A loss that is constant in time can be charged to the profile or to the efficiency, and a sampler would crawl
along that ridge. So the profile is calibrated first, against transits of the same days and magnitudes, scaled
so that the good sites lose nothing, and then held fixed.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit, ndtr

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.models.flags import N_SITES, Flags
from gaiastate.models.focal_plane.crowding import N_CLASSES, crowding_class
from gaiastate.models.focal_plane.profile import N_COLUMNS, Profile, column_index, flat_profile
from gaiastate.models.gaps.recursion import switching_rates, viterbi
from gaiastate.models.gaps.scopes import SCOPES, active_chains
from gaiastate.models.options import ModelOptions

type Floats = NDArray[np.float64]

_INTERIOR = 162.0  # arcsec from the row's centre, clear of the edges
_TYPICAL_EDGE = 171.5
_NEGLIGIBLE = 0.005  # a loss that is left to the efficiency, so that most misses have one possible cause
_STRATUM_DAYS = 2.0
_MOST_EDGE_FLAGS = 200_000


def fit_profile(flags: Flags, options: ModelOptions) -> Profile:
    """The profile that `options` ask for, from flags in order of time."""
    profile = flat_profile()
    if not (options.profile or options.samples):
        return profile
    interior = np.abs(flags.offset) < _INTERIOR
    usable = ~_plainly_off(flags, options, interior)
    stratum = ((flags.t - flags.t[0]) / _STRATUM_DAYS).astype(np.int32) * N_BINS + flags.mag_bin
    reference = usable & interior
    if options.samples:
        profile = profile._replace(cleaned=_cleaned_share(flags, stratum, reference))
    if not options.profile:
        return profile

    exposure = np.where(flags.cleaned, profile.cleaned, 1.0)
    expected = _stratum_rates(stratum, reference * exposure, reference & flags.detected)[stratum] * exposure
    site_and_bin = flags.site.astype(np.int16) * N_BINS + flags.mag_bin
    site = _site_ratios(*_observed_and_expected(site_and_bin, N_SITES * N_BINS, flags, expected, reference))
    expected = np.minimum(expected * site.ravel()[site_and_bin], 0.999)
    strip = flags.site.astype(np.intp) * N_COLUMNS + column_index(flags.offset)
    column = _weak_columns(*_observed_and_expected(strip, N_SITES * N_COLUMNS, flags, expected, reference))
    outer = np.flatnonzero(usable & ~interior)
    outer = outer[:: 1 + len(outer) // _MOST_EDGE_FLAGS]
    edge, blur, floor = _fit_edges(flags.select(outer), expected[outer])
    best = np.sort(site, axis=0)[-3:].mean(axis=0) * (1 - _NEGLIGIBLE)
    crowding = _crowding_ratios(flags, expected, reference) if options.crowding else profile.crowding
    return Profile(np.minimum(site / best, 1), column, edge, blur, floor, profile.cleaned, crowding)


def _crowding_ratios(flags: Flags, expected: Floats, use: NDArray[np.bool_]) -> Floats:
    """Detections over expectation, relative to the emptiest fields; 200 imagined flags pull towards 1."""
    group = crowding_class(flags.t[use]).astype(np.int16) * N_BINS + flags.mag_bin[use]
    observed, mean = (
        np.bincount(group, w[use], N_CLASSES * N_BINS) + 200 for w in (flags.detected, expected)
    )
    ratio = (observed / mean).reshape(N_CLASSES, N_BINS)
    return np.minimum(ratio / ratio[0], 1)


def _plainly_off(flags: Flags, options: ModelOptions, interior: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Flags in the gaps and outages that show even at a constant efficiency per bin."""
    counts = np.bincount(2 * flags.mag_bin + flags.detected, minlength=2 * N_BINS).reshape(-1, 2) + 1
    efficiency = (counts[:, 1] / counts.sum(axis=1))[flags.mag_bin] * np.where(interior, 1, 0.5)
    off = np.zeros(len(flags.t), dtype=bool)
    for chain in active_chains(options, flags):
        part = np.flatnonzero(SCOPES[chain].covers(flags) & ~off)
        if len(part):
            rates = switching_rates(5.0, 0.05, continuous=True)
            off[part] = viterbi(flags.t[part], flags.detected[part], efficiency[part], rates)
    return off


def _cleaned_share(flags: Flags, stratum: NDArray[np.int32], use: NDArray[np.bool_]) -> float:
    """The Mantel-Haenszel ratio of the detection rates of cleaned and other stars."""
    kind = 4 * stratum + 2 * flags.cleaned + flags.detected
    counts = np.bincount(kind[use], minlength=4 * (stratum.max() + 1)).reshape(-1, 2, 2)
    totals = counts.sum(axis=2)
    plain, cleaned = (counts[:, :, 1] * totals[:, ::-1] / np.maximum(totals.sum(axis=1), 1)[:, None]).sum(
        axis=0
    )
    return min(float((cleaned + 1) / (plain + 1)), 1.0)


def _stratum_rates(stratum: NDArray[np.int32], exposure: NDArray[Any], hit: NDArray[np.bool_]) -> Floats:
    """The detection rate of each stratum, drawn towards its bin's by ten imagined flags."""
    size = (stratum[-1] // N_BINS + 1) * N_BINS
    hits, tries = (np.bincount(stratum, weights, size).reshape(-1, N_BINS) for weights in (hit, exposure))
    usual = (hits.sum(axis=0) + 1) / (tries.sum(axis=0) + 2)
    return np.minimum((hits + 10 * usual) / (tries + 10), 0.999).ravel()


def _observed_and_expected(
    group: NDArray[np.integer], size: int, flags: Flags, expected: Floats, use: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Each group's ratio of detections to expectation, and that ratio's precision; (site, size / sites)."""
    group, expected = group[use], expected[use]
    observed, mean, variance = (
        np.bincount(group, weights, size).reshape(N_SITES, -1)
        for weights in (flags.detected[use], expected, expected * (1 - expected))
    )
    return (observed + 1e-9) / (mean + 1e-9), mean**2 / (variance + 1)


def _site_ratios(ratio: Floats, precision: Floats) -> Floats:
    """Smooth each site's ratios along magnitude, with a Gaussian prior whose scale the data choose."""
    steps = np.arange(N_BINS)
    shape = 0.9 ** np.abs(steps[:, None] - steps)
    noise = np.eye(N_BINS) / (precision[:, None, :] + 1e-3)
    excess = (ratio - 1)[..., None]

    def surprise(scale: float) -> float:
        covariance = scale**2 * shape + noise
        return (excess * np.linalg.solve(covariance, excess)).sum() + np.linalg.slogdet(covariance)[1].sum()

    prior = min(np.geomspace(1e-4, 0.3, 24), key=surprise) ** 2 * shape
    return np.maximum(1 + (prior @ np.linalg.solve(prior + noise, excess))[..., 0], 0.01)


def _weak_columns(ratio: Floats, precision: Floats) -> Floats:
    """The ratio where it is clearly low, shading to 1 where it is not."""
    shortfall = np.maximum(1 - ratio, 0) * np.sqrt(precision)
    return np.maximum(1 + (ratio - 1) * expit(2 * (shortfall - 4.5)) * (ratio < 1), 0.01)


def _fit_edges(flags: Flags, expected: Floats) -> tuple[Floats, float, float]:
    """The most probable edges, blur and floor. Edges scatter by 1 arcsec about their common value."""
    side, distance = 2 * flags.site + (flags.offset > 0), np.abs(flags.offset).astype(float)
    start = np.concatenate([np.zeros(2 * N_SITES), [_TYPICAL_EDGE, 0.5, -6.0]])
    scale = np.concatenate([np.ones(2 * N_SITES), [3.0, 1.0, 2.0]])

    def cost(standard: Floats) -> tuple[float, Floats]:
        *own, common, log_blur, logit_floor = start + scale * standard
        floor, width = expit(logit_floor), np.hypot(np.exp(log_blur), flags.offset_error, dtype=float)
        z = (np.array(own)[side] + common - distance) / width
        step = ndtr(z)
        p = expected * (floor + (1 - floor) * step)
        by_p = expected * np.where(flags.detected, 1 / p, -1 / (1 - p))
        by_edge = by_p * (1 - floor) * np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * width)
        by_blur = -(by_edge * z / width).sum() * np.exp(2 * log_blur)
        by_rest = [by_edge.sum(), by_blur, (by_p * (1 - step)).sum() * floor * (1 - floor)]
        gradient = np.concatenate([np.bincount(side, by_edge, 2 * N_SITES), by_rest])
        fit = np.log(np.where(flags.detected, p, 1 - p)).sum()
        return standard @ standard / 2 - fit, standard - scale * gradient

    best = minimize(cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=[(-6, 6)] * len(start))
    fitted = start + scale * best.x
    return (fitted[:-3] + fitted[-3]).reshape(N_SITES, 2), float(np.exp(fitted[-2])), float(expit(fitted[-1]))
