"""The two ways in which crowding leaves a star unpublished. A *loss* is τ = −log P(it survives).

A brighter source at a separation s hides the star unless the pair is resolved, which it is with probability

    R = 1 / (1 + (s₅₀ / s)^sharpness)        log s₅₀ piecewise linear in the contrast ΔG

And Gaia has only so many windows, which go to the brightest stars first. With n stars brighter than G in a
square arcminute,

    τ = (n / capacity)^power exp(fading (G − 19))

The capacity grows away from the ecliptic, where there are more scans and so more chances of a window. The
model of the share already knows of the sources in the 2° map, so only the excess over their τ counts.
`scripts/fit_crowding.py` fits all the constants. Counts are by bin of G, for each square arcminute.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gaiastate.models.catalogue.clusters import clusters
from gaiastate.models.catalogue.sky import bracket

LOSSES_FILE = Path(__file__).parent / "data" / "crowding.json"
EDGES = np.concatenate([[4, 8, 10, 12, 13, 14, 15], np.arange(16, 21.6, 0.5)])
MAGS = (EDGES[1:] + EDGES[:-1]) / 2
MAP_KNOTS = np.linspace(2.9, 5.9, 13)  # of the map's density
ABSOLUTE_KNOTS = np.array([-4.0, -2, -0.25, 1, 2.5, 3.5, 4.5, 6.5, 11])
CONTRAST_KNOTS = np.array([0.0, 1, 3, 5, 8, 20])
LATITUDE_KNOTS = np.array([0.0, 25, 45])  # degrees from the ecliptic

_OBLIQUITY = np.radians(23.44)
_UNCROWDED = 9  # the map's knot up to which its faint counts still steepen
_TOSS_UP = 0.1  # mag; of two stars that are more alike than this, either may be the one that is lost


class Losses(NamedTuple):
    """The fitted constants.

    Attributes:
        field: (map knot, bin), the log of the map's published sources in each bin over its 10^density.
        luminosity: At `ABSOLUTE_KNOTS`, the log of a cluster's stars for each magnitude and unit of light.
        log_capacity, power, fading: Of the competition for windows; the first at `LATITUDE_KNOTS`.
        spread: The standard deviation of its log τ: between clusters, and from the constants' own errors.
        log_radius, radius_error: log s₅₀ in arcseconds at `CONTRAST_KNOTS`, and its standard deviation.
    """

    field: np.ndarray
    luminosity: np.ndarray
    log_capacity: np.ndarray
    power: float
    fading: float
    spread: float
    log_radius: np.ndarray
    radius_error: np.ndarray
    sharpness: float

    def field_counts(self, density: np.ndarray) -> np.ndarray:
        """The published sources (place, bin) where the map has this density."""
        return _at_density(np.exp(self.field), density) * (10**density / 3600)[:, None]

    def cluster_counts(self) -> np.ndarray:
        """The stars (cluster, bin), published or not, for each unit of `Clusters.light`."""
        mags = EDGES[:-1, None] + np.diff(EDGES)[:, None] * np.array([1, 3, 5, 7]) / 8
        absolute = mags - clusters().modulus[:, None, None]
        return np.exp(np.interp(absolute, ABSOLUTE_KNOTS, self.luminosity, -20)).mean(-1) * np.diff(EDGES)

    def detectable(self, density: np.ndarray) -> np.ndarray:
        """The fraction (place, bin) of a cluster's stars that the map's sources alone leave published.

        It is Gaia's own limit, times the fall of the map's faint counts from their shape at a lower density.
        """
        fall = np.exp(np.minimum(self.field - self.field[_UNCROWDED], 0) * (MAGS > 19))
        fall[:_UNCROWDED] = 1
        return _at_density(fall * expit((21 - MAGS) / 0.09), density)

    def log_capacity_at(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """At ICRS positions in degrees."""
        alpha, delta = np.radians(ra), np.radians(dec)
        sine = np.sin(delta) * np.cos(_OBLIQUITY) - np.cos(delta) * np.sin(alpha) * np.sin(_OBLIQUITY)
        return np.interp(np.abs(sine), np.sin(np.radians(LATITUDE_KNOTS)), self.log_capacity)

    def window_loss(self, stars: np.ndarray, field: np.ndarray, log_capacity: np.ndarray) -> np.ndarray:
        """τ (place, bin) among these counts of stars, beyond that among the map's."""
        among_all, in_map = (brighter_than(counts) ** self.power for counts in (stars, field))
        scale = np.exp(self.fading * (MAGS - 19) - self.power * log_capacity[:, None])
        return np.maximum(among_all - in_map, 0) * scale

    def published(self, seen: np.ndarray, window_loss: np.ndarray, field: np.ndarray) -> np.ndarray:
        """What is left (..., bin) of the counts that would be `seen` if there were only the map's sources."""
        left = seen * np.exp(-window_loss)
        return left * np.exp(-self.chance_pair_loss(left - field))

    def radius(self, contrast: np.ndarray, z: float = 0) -> np.ndarray:
        """s₅₀ in arcseconds, made larger by z of its standard deviations."""
        return np.exp(np.interp(contrast, CONTRAST_KNOTS, self.log_radius + z * self.radius_error))

    def resolved(self, separation: np.ndarray, contrast: np.ndarray, z: float = 0) -> np.ndarray:
        """R, for a separation in arcseconds."""
        return 1 / (1 + (self.radius(contrast, z) / np.maximum(separation, 0.01)) ** self.sharpness)

    def pair_loss(self, separation: np.ndarray, contrast: np.ndarray, z: float = 0) -> np.ndarray:
        """τ from a source so many arcseconds from a star that is `contrast` magnitudes fainter."""
        resolved = self.resolved(separation, contrast, z)
        return -np.log(resolved + (1 - resolved) * expit(-contrast / _TOSS_UP))

    def chance_pair_loss(self, published: np.ndarray) -> np.ndarray:
        """τ (..., bin) from these counts of sources at random places: their number times ∫ (1 − R) 2πs ds."""
        contrast, angle = MAGS - MAGS[:, None], 2 * np.pi / self.sharpness
        area = np.pi * (self.radius(contrast) / 60) ** 2 * angle / np.sin(angle)
        return published @ (area * expit(contrast / _TOSS_UP))


def brighter_than(counts: np.ndarray) -> np.ndarray:
    """The sums (..., bin) of counts down to the middle of each bin."""
    return counts.cumsum(axis=-1) - counts / 2


def _at_density(table: np.ndarray, density: np.ndarray) -> np.ndarray:
    index, part = bracket(density, MAP_KNOTS)
    return table[index] + part[:, None] * np.diff(table, axis=0)[index]


@cache
def shipped_losses() -> Losses:
    """The constants that were fitted to real rows of DR3."""
    stored = json.loads(LOSSES_FILE.read_text(encoding="utf-8"))
    return Losses._make(np.array(stored[name]) for name in Losses._fields)
