"""Fit the focal-plane profile, before the posterior is sampled.

A loss that is constant in time can be charged to the profile or to the efficiency, and a sampler would crawl
along that ridge. So the profile is calibrated first, against transits of the same days and magnitudes, scaled
so that the good sites lose nothing, and then held fixed while sampling. Its uncertainty, from Gaussian
approximations, is added to the intervals and draws of a fitted state.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, softmax

from gaiastate.fits.held.edges import fit_edges
from gaiastate.models.flags import N_ROWS, N_SITES, Flags
from gaiastate.models.focal_plane.crowding import N_CLASSES, crowding_class
from gaiastate.models.focal_plane.drift import drift_rate
from gaiastate.models.focal_plane.profile import INTERIOR, N_COLUMNS, Profile, column_index, flat_profile
from gaiastate.models.gaps.recursion import switching_rates, viterbi
from gaiastate.models.gaps.scopes import BURSTS, LONGER, active_layers
from gaiastate.models.options import ModelOptions
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]

_NEGLIGIBLE = 0.003  # a loss that is left to the efficiency, so that most misses have one possible cause
_STRATUM_DAYS = 2.0
_NOISE_IN_THE_DIP = 2.0  # where sharp images are lost, misses are about this much commoner than in their site
_MOST_EDGE_ERROR = 3.0  # arcsec; a star with a larger one may have crossed the next row
_MOST_FLAGS, _MOST_EDGE_FLAGS = 3_000_000, 100_000
_CENTRES, _WIDTHS = np.linspace(-0.02, 0.02, 9), np.linspace(0.02, 0.05, 7)  # of the sharp images' drift


def fit_profile(flags: Flags, options: ModelOptions) -> Profile:
    """The profile that `options` ask for, from flags in order of time."""
    profile = flat_profile()
    if not (options.profile or options.samples):
        return profile
    usable = np.flatnonzero(clear_of_outages(flags, options))
    flags = flags.select(usable[:: 1 + len(usable) // _MOST_FLAGS]) if len(usable) else flags
    interior = np.abs(flags.offset) < INTERIOR
    stratum = ((flags.t - flags.t[0]) / _STRATUM_DAYS).astype(np.int32) * N_BINS + flags.mag_bin
    if options.samples:
        profile = profile._replace(cleaned=_cleaned_share(flags, stratum, interior))
    if not options.profile:
        return profile

    drift = drift_rate(flags.t, flags.site // N_ROWS) if options.drift else np.zeros(len(flags.t), np.float32)
    site_and_bin, sd = flags.site.astype(np.int16) * N_BINS + flags.mag_bin, {}

    def expected(**without: Any) -> Floats:
        """Each probability under the profile so far, with some of its factors replaced."""
        exposure = profile.survival(flags)
        rates = _stratum_rates(stratum, interior * exposure, interior & flags.detected)[stratum]
        return np.minimum(
            rates * (profile._replace(**without).survival(flags) if without else exposure), 0.999
        )

    for _ in range(2 if options.drift else 1):
        if options.drift:
            parts: Any = (
                part[interior]
                for part in (site_and_bin, flags.detected, expected(depth=0 * profile.depth), drift)
            )
            depth, sd["depth"], sharp, sharp_sd = _sharp_losses(*parts)
            profile = profile._replace(depth=depth, sharp=sharp, sd={"sharp": sharp_sd})
        ratios = _observed_and_expected(
            site_and_bin, N_BINS, flags, expected(site=flat_profile().site), interior
        )
        site, sd["site"] = _smoothed(ratios[0], np.minimum(ratios[1], 1 / ratios[2]))
        profile = profile._replace(site=site)
    inner = expected()
    strip = flags.site.astype(np.intp) * N_COLUMNS + column_index(flags.offset)
    column, sd["column"] = _weak_columns(*_observed_and_expected(strip, N_COLUMNS, flags, inner, interior))
    outer = np.flatnonzero(~interior & (flags.offset_error <= _MOST_EDGE_ERROR))
    outer = outer[:: 1 + len(outer) // _MOST_EDGE_FLAGS]
    edges, edge_sds = fit_edges(flags.select(outer), inner[outer], drift[outer])
    if options.crowding:
        crowding, sd["crowding"] = _crowding_ratios(flags, inner, interior)
        profile = profile._replace(crowding=crowding)
    site = np.minimum(site / (np.sort(site, axis=0)[-3:].mean(axis=0) * (1 - _NEGLIGIBLE)), 1)
    profile = profile._replace(site=site, column=column, **edges)
    # A share of exactly 1 is the reference for the others, and a depth of 0 is no loss: both are definitions.
    shares = {name: getattr(profile, name) for name in sd}
    return profile._replace(
        sd={n: sd[n] * ((share > 0) & (share < 1)) for n, share in shares.items()}
        | edge_sds
        | dict(profile.sd)
    )


def _sharp_losses(
    group: NDArray[np.int16], detected: NDArray[np.bool_], expected: Floats, drift: NDArray[np.float32]
) -> tuple[Floats, Floats, Floats, Floats]:
    """The depth by site and bin and its sd, then the centre and width and theirs, by least squares."""
    speeds, step = np.linspace(-0.2, 0.2, 101, retstep=True)
    cell = group * np.intp(len(speeds)) + np.rint((drift - speeds[0]) / step).astype(np.intp)
    seen, mean = (
        np.bincount(cell, w, N_SITES * N_BINS * len(speeds)).reshape(N_SITES, N_BINS, -1)
        for w in (detected, expected)
    )
    count = np.bincount(cell, minlength=mean.size).reshape(mean.shape)

    def contrast(sharp: Floats) -> Floats:
        """The shape less its mean in each site and bin, since a constant loss is the site's."""
        shape = np.exp(-0.5 * ((speeds - sharp[0]) / sharp[1]) ** 2)
        return shape - (mean @ shape / (mean.sum(axis=2) + 1e-9))[..., None]

    def explained(sharp: Floats) -> float:
        """In χ²."""
        lost = np.maximum(((mean - seen) * contrast(sharp)).sum(axis=(1, 2)), 0)
        return np.sum(lost**2 / ((mean * contrast(sharp) ** 2).sum(axis=(1, 2)) + 1) / site_noise)

    site_noise = (
        np.maximum(1 - seen.sum(axis=(1, 2)) / (count.sum(axis=(1, 2)) + 1), 0.01) * _NOISE_IN_THE_DIP
    )
    shapes = np.array(list(product(_CENTRES, _WIDTHS)))
    weights = softmax([explained(shape) / 2 for shape in shapes])
    sharp = weights @ shapes
    sharp_sd = np.sqrt(weights @ (shapes - sharp) ** 2 + (_WIDTHS[1] - _WIDTHS[0]) ** 2 / 12)
    weight, noise = (
        (part * contrast(sharp) ** 2).sum(axis=2) for part in (mean, count - np.minimum(seen, mean))
    )
    ratio, precision = (
        1 - ((mean - seen) * contrast(sharp)).sum(axis=2) / (weight + 1e-9),
        weight**2 / (noise + 1),
    )
    kept, sd = _smoothed(ratio, precision, evidence=8.0)
    return np.where(kept < 1 - _NEGLIGIBLE, 1 - kept, 0), sd, sharp, sharp_sd


def _crowding_ratios(flags: Flags, expected: Floats, use: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Detections over expectation, relative to empty fields, and its sd; 200 imagined flags pull it to 1."""
    group, p = crowding_class(flags.t[use]).astype(np.int16) * N_BINS + flags.mag_bin[use], expected[use]
    observed, mean, variance = (
        np.bincount(group, w, N_CLASSES * N_BINS).reshape(N_CLASSES, N_BINS)
        for w in (flags.detected[use], p, p * (1 - p))
    )
    ratio = (observed + 200) / (mean + 200)
    return np.minimum(ratio / ratio[0], 1), np.sqrt(variance) / (mean + 200)


def clear_of_outages(flags: Flags, options: ModelOptions, share: float = 1.0) -> NDArray[np.bool_]:
    """Flags outside the gaps and outages that show even at a `share` of each bin's mean efficiency."""
    interior = np.abs(flags.offset) < INTERIOR
    counts = np.bincount(2 * flags.mag_bin + flags.detected, minlength=2 * N_BINS).reshape(-1, 2) + 1
    efficiency = (share * counts[:, 1] / counts.sum(axis=1))[flags.mag_bin] * np.where(interior, 1, 0.5)
    off = np.zeros(len(flags.t), dtype=bool)
    for layer in active_layers(options, flags):
        chain = np.where(off, -1, layer.chain(flags))
        for index in range(0 if layer in (*LONGER, BURSTS) else layer.size):
            part, rates = np.flatnonzero(chain == index), switching_rates(5.0, 0.05, continuous=True)
            off[part] = viterbi(flags.t[part], flags.detected[part], efficiency[part], rates)
    return ~off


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
    group: NDArray[np.integer], per_site: int, flags: Flags, expected: Floats, use: NDArray[np.bool_]
) -> tuple[Floats, Floats, Floats]:
    """Each group's detections over expectation, that ratio's precision if it is 1, and its variance."""
    group, expected = group[use], expected[use]
    observed, mean, square = (
        np.bincount(group, weights, N_SITES * per_site).reshape(N_SITES, -1)
        for weights in (flags.detected[use], expected, expected**2)
    )
    ratio = (observed + 1e-9) / (mean + 1e-9)
    return ratio, mean**2 / (mean - square + 1), (np.abs(observed - ratio**2 * square) + 1) / (mean + 1) ** 2


def _smoothed(ratio: Floats, precision: Floats, evidence: float = 4.0) -> tuple[Floats, Floats]:
    """Each site's ratios smoothed along magnitude, and their sds.

    The prior is Gaussian about 1. Few sites are poor, so the data choose a scale for each, which is nil
    unless it gains `evidence` in χ².
    """
    steps, scales = np.arange(N_BINS), np.append(0, np.geomspace(1e-3, 0.3, 20))
    priors = scales[:, None, None] ** 2 * 0.9 ** np.abs(steps[:, None] - steps)
    noise, excess = np.eye(N_BINS) / (precision[:, None, :] + 1e-3), (ratio - 1)[..., None]
    covariances = priors[:, None] + noise
    misfit = (excess * np.linalg.solve(covariances, excess)).sum(axis=(2, 3)) + np.linalg.slogdet(
        covariances
    )[1]
    prior = priors[np.argmin(misfit + evidence * (scales[:, None] > 0), axis=0)]
    gain = prior @ np.linalg.inv(prior + noise)
    variance = np.diagonal(prior - gain @ prior, axis1=1, axis2=2)
    return np.maximum(1 + (gain @ excess)[..., 0], 0.01), np.sqrt(variance.clip(0))


def _weak_columns(ratio: Floats, precision: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The ratio where it is clearly low, shading to 1 where it is not, and its sd."""
    belief = expit(2 * (np.maximum(1 - ratio, 0) * np.sqrt(precision) - 4.5)) * (ratio < 1)
    loss = np.where((1 - ratio) * belief > _NEGLIGIBLE, (1 - ratio) * belief, 0)
    variance = belief * variance + belief * (1 - belief) * (1 - ratio) ** 2
    return np.maximum(1 - loss, 0.01), np.sqrt(variance)
