"""How crowded a star is on the scale of arcseconds to arcminutes, and the chance that it is lost to that.

The stars expected at a place are those of the 2° map and of the globular clusters' profiles. `losses` says
how many of them Gaia publishes. Where neighbours cover the place, they correct that in three steps:

1. The brighter half of them, which has lost little, rescales the expected stars.
2. How their magnitudes tail off gives a posterior for the windows' τ, whose prior is lognormal.
3. The close ones replace the chance pairs that were expected.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from gaiastate.models.catalogue.clusters import cluster_light
from gaiastate.models.catalogue.losses import EDGES, MAGS, brighter_than, shipped_losses
from gaiastate.models.catalogue.neighbours import Nearby, Neighbours
from gaiastate.models.catalogue.sky import bracket, source_density

FARTHEST = 10.0  # arcseconds, the largest `separation`
CORE_LOSS, CORE_MAG = 0.1, 19.0  # a star is in a core if the windows' τ exceeds this at its G, or at that one
GLARE_CONTRAST, GLARE_RADIUS = 10.0, 12.0  # mag and arcseconds; the fit had few pairs of greater contrast

_DEVIATES = np.linspace(-3.6, 3.6, 25)  # a standard normal's nodes
_WEIGHTS = softmax(-(_DEVIATES**2) / 2)
_LEAST = 1e-12
_PRIOR_SOURCES = 3  # what the expected counts weigh against the neighbours'
_TRUST = 0.4  # the power of the likelihood of their magnitudes: real luminosity functions have bumps
_STRAY = 0.02  # the share of rows that may lie beyond the cut-off all the same
_CHUNK = 4096


class Crowding(NamedTuple):
    """Some stars' crowding. Each field is (star). Densities are log10 of a number for each square degree.

    Attributes:
        density, brighter: Of the published sources at the star: all of them, and those brighter than it.
        past_depth: Its G less the 90th percentile of theirs.
        cluster: log10(1 + the clusters' stars / the field's), published or not, by the profiles alone.
        separation, contrast: The nearest source's distance in arcseconds, and the star's G less that one's;
            `FARTHEST` and 0 if none is known within that distance.
        blend: log10(0.001 + Σ f / (1 + s²)³) over close sources at s arcseconds with f times the star's flux.
        covered: Whether neighbours surround the star, so that all but `cluster` are measured.
        extrapolated: Whether it is in a core, where the counts of transits are unlike any that were fitted,
            or in the glare of a far brighter source.
        pair_loss, window_loss: The medians of the two τ of `losses`.
        pair_spread, window_spread: The standard deviations of their logarithms.
    """

    density: np.ndarray
    brighter: np.ndarray
    past_depth: np.ndarray
    cluster: np.ndarray
    separation: np.ndarray
    contrast: np.ndarray
    blend: np.ndarray
    covered: np.ndarray
    extrapolated: np.ndarray
    pair_loss: np.ndarray
    pair_spread: np.ndarray
    window_loss: np.ndarray
    window_spread: np.ndarray

    def survival(self, z: np.ndarray | float | None = None) -> np.ndarray:
        """The chance that crowding leaves each star published, exp(−Σ τ exp(spread · z)).

        Args:
            z: A standard normal: one for all, (star) or (star, draw). By default it is averaged over.
        """
        terms = self.pair_loss, self.pair_spread, self.window_loss, self.window_spread
        if z is not None:
            return _survival(terms, z)
        mean = np.exp(-self.pair_loss * np.exp(self.pair_spread**2 / 2))
        unsure = np.flatnonzero((self.window_loss > 1e-7) | (self.pair_loss * self.pair_spread > 0.01))
        mean[unsure] = _survival(tuple(part[unsure] for part in terms), _DEVIATES[None]) @ _WEIGHTS
        return mean


class Surroundings(NamedTuple):
    """What `Crowding` needs of some places, whatever the G. Each field has the place on its first axis.

    Attributes:
        brighter, log_pair_loss, log_window_loss: (place, bin). The pairs are those expected by chance.
        close_separation, close_mag: As in `Nearby`; with no neighbours, they have no columns.
    """

    density: np.ndarray
    depth: np.ndarray
    cluster: np.ndarray
    covered: np.ndarray
    brighter: np.ndarray
    log_pair_loss: np.ndarray
    log_window_loss: np.ndarray
    window_spread: np.ndarray
    close_separation: np.ndarray
    close_mag: np.ndarray

    def at(self, mag: np.ndarray) -> Crowding:
        """The crowding of a star of this G (place) at each place."""
        losses, count = shipped_losses(), len(self.density)
        mag = np.broadcast_to(mag, count)
        brighter, pairs, windows = _at_mag(mag, self.brighter, self.log_pair_loss, self.log_window_loss)
        pairs = np.exp(pairs) * ~self.covered
        pair_spread = np.full(count, 2 * losses.radius_error[:-1].mean())  # the area goes as s₅₀²
        separation, contrast, blend = np.full(count, FARTHEST), np.zeros(count), np.zeros(count)
        extrapolated = _in_core(mag, self.log_window_loss)
        if self.close_mag.shape[1]:
            apart, contrasts = self.close_separation, mag[:, None] - self.close_mag
            low, middle, high = (losses.pair_loss(apart, contrasts, z).sum(axis=1) for z in (-1, 0, 1))
            ends = [own + pairs * np.exp(z * pair_spread) + _LEAST for own, z in ((low, -1), (high, 1))]
            pairs, pair_spread = pairs + middle, np.log(ends[1] / ends[0]) / 2
            separation = np.minimum(apart[:, 0], FARTHEST)
            contrast = np.where(separation < FARTHEST, contrasts[:, 0], 0)
            blend = (10 ** (0.4 * contrasts) / (1 + apart**2) ** 3).sum(axis=1)
            extrapolated |= ((contrasts > GLARE_CONTRAST) & (apart < GLARE_RADIUS)).any(axis=1)
        return Crowding(
            self.density,
            brighter,
            mag - self.depth,
            self.cluster,
            separation,
            contrast,
            np.log10(0.001 + blend),
            self.covered,
            extrapolated,
            pairs,
            pair_spread,
            np.exp(windows),
            self.window_spread,
        )


def crowding(
    ra: np.ndarray, dec: np.ndarray, mag: np.ndarray, neighbours: Neighbours | None = None
) -> Crowding:
    """The crowding of stars at ICRS positions in degrees."""
    return surroundings(ra, dec, neighbours, mag).at(mag)


def surroundings(
    ra: np.ndarray, dec: np.ndarray, neighbours: Neighbours | None = None, mag: np.ndarray | None = None
) -> Surroundings:
    """The part of `crowding` that depends on the place alone. `mag` only helps to find a star's own row."""
    mag = np.broadcast_to(np.nan if mag is None else mag, len(ra))
    pieces = (slice(first, first + _CHUNK) for first in range(0, max(len(ra), 1), _CHUNK))
    parts = [_surroundings(ra[piece], dec[piece], mag[piece], neighbours) for piece in pieces]
    return parts[0] if len(parts) == 1 else Surroundings._make(map(np.concatenate, zip(*parts, strict=True)))


def in_core(ra: np.ndarray, dec: np.ndarray, mag: np.ndarray) -> np.ndarray:
    """`Crowding.extrapolated` with no neighbours, at almost no cost for stars that are not in a cluster."""
    marks = np.zeros(len(ra), bool)
    if len(near := np.unique(cluster_light(ra, dec)[0])):
        marks[near] = _in_core(mag[near], np.log(_expected(ra[near], dec[near]).window_loss() + _LEAST))
    return marks


class _Expected(NamedTuple):
    """Counts (place, bin): the map's sources, all stars, and those `seen` but for the losses to crowding."""

    field: np.ndarray
    stars: np.ndarray
    seen: np.ndarray
    log_capacity: np.ndarray

    def window_loss(self) -> np.ndarray:
        loss = np.zeros_like(self.field)
        more = np.flatnonzero((self.stars > self.field).any(axis=1))
        loss[more] = shipped_losses().window_loss(self.stars[more], self.field[more], self.log_capacity[more])
        return loss


def _expected(ra: np.ndarray, dec: np.ndarray) -> _Expected:
    losses, density = shipped_losses(), source_density(ra, dec)
    field, (place, cluster, light) = losses.field_counts(density), cluster_light(ra, dec)
    members, stars, seen = _cluster_counts()[cluster] * light[:, None], field.copy(), field.copy()
    np.add.at(stars, place, members)
    np.add.at(seen, place, members * losses.detectable(density[place]))
    return _Expected(field, stars, seen, losses.log_capacity_at(ra, dec))


@cache
def _cluster_counts() -> np.ndarray:
    return shipped_losses().cluster_counts()


def _surroundings(
    ra: np.ndarray, dec: np.ndarray, mag: np.ndarray, neighbours: Neighbours | None
) -> Surroundings:
    losses, expected, count = shipped_losses(), _expected(ra, dec), len(ra)
    loss, spread = expected.window_loss(), np.full(count, losses.spread)
    published = losses.published(expected.seen, loss, expected.field)
    covered, close = np.zeros(count, bool), (np.empty((count, 0)),) * 2
    if neighbours is not None:
        listed = np.clip((neighbours.limit - EDGES[:-1]) / np.diff(EDGES), 0, 1)  # the part of each bin
        nearby = neighbours.around(ra, dec, mag, published @ listed + _LEAST)
        covered, close = nearby.covered, (nearby.separation, nearby.mag)
        published[covered], loss[covered], spread[covered] = _measured(
            _Expected._make(part[covered] for part in expected),
            Nearby._make(part[covered] for part in nearby),
            listed,
        )
    return Surroundings(
        np.log10(3600 * published.sum(axis=1)),
        _quantile(published, 0.9),
        np.log10(expected.stars.sum(axis=1) / expected.field.sum(axis=1)),
        covered,
        np.log10(3600 * brighter_than(published) + _LEAST),
        np.log(losses.chance_pair_loss(published) + _LEAST),
        np.log(loss + _LEAST),
        spread,
        *close,
    )


def _measured(
    expected: _Expected, nearby: Nearby, listed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The published counts, the windows' τ and its spread, given the neighbours."""
    losses, counts, area = shipped_losses(), nearby.counts, nearby.area[:, None] * listed
    bright = counts.cumsum(axis=1) - counts <= counts.sum(axis=1, keepdims=True) / 2
    due = losses.published(expected.seen, np.minimum(expected.window_loss(), 0.3), expected.field) * area
    scale = (np.vecdot(counts, bright) + 1) / (np.vecdot(due, bright) + 1)
    scaled = expected._replace(stars=expected.stars * scale[:, None], seen=expected.seen * scale[:, None])

    loss, spread = scaled.window_loss(), np.full(len(scale), losses.spread)
    told = np.flatnonzero(loss[:, -1] > 1e-3)
    shifts, shapes = losses.spread * _DEVIATES, (scaled.seen * listed)[told, None]
    left = shapes * np.exp(-loss[told, None] * np.exp(shifts)[:, None])
    shares = left / (left.sum(-1, keepdims=True) + _LEAST) + _STRAY * shapes / shapes.sum(-1, keepdims=True)
    posterior = softmax(
        np.log(_WEIGHTS) + _TRUST * np.vecdot(np.log(shares + _LEAST), counts[told, None]), axis=1
    )
    loss[told] *= np.exp(mean := posterior @ shifts)[:, None]
    spread[told] = np.sqrt(posterior @ shifts**2 - mean**2 + (shifts[1] - shifts[0]) ** 2)

    published = losses.published(scaled.seen, loss, scaled.field)
    prior_area = _PRIOR_SOURCES / published.sum(axis=1, keepdims=True)
    return (counts + published * prior_area) / (area + prior_area), loss, spread


def _quantile(counts: np.ndarray, level: float) -> np.ndarray:
    """Of G, for counts (place, bin) that are spread evenly within each bin."""
    total, place = counts.cumsum(axis=1), np.arange(len(counts))
    wanted = level * total[:, -1]
    index = (total < wanted[:, None]).sum(axis=1)
    return EDGES[index + 1] - np.diff(EDGES)[index] * (total[place, index] - wanted) / counts[place, index]


def _at_mag(mag: np.ndarray, *tables: np.ndarray) -> list[np.ndarray]:
    """Each table (place, bin), interpolated to a G for each place."""
    index, part = bracket(mag, MAGS)
    index += len(MAGS) * np.arange(len(mag))
    return [(1 - part) * table.take(index) + part * table.take(index + 1) for table in tables]


def _in_core(mag: np.ndarray, log_window_loss: np.ndarray) -> np.ndarray:
    return _at_mag(np.maximum(mag, CORE_MAG), log_window_loss)[0] > np.log(CORE_LOSS)


def _survival(terms: tuple[np.ndarray, ...], z: np.ndarray | float) -> np.ndarray:
    pairs, pair_spread, windows, window_spread = (part[:, None] if np.ndim(z) > 1 else part for part in terms)
    return np.exp(-pairs * np.exp(pair_spread * z) - windows * np.exp(window_spread * z))
