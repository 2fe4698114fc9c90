"""A star's *share*: the fraction that it keeps of the detections that the per-transit fit allows.

    P(transit i is detected) = s q_i        s = Φ(z)
    z ~ Normal(level √(1 + star² + field²) + field · f, star)        f ~ Normal(0, 1), smooth on the sky

so Φ(level) is the mean share. With probability `disturbed`, as by a close neighbour, s is further multiplied
by a uniform number. All four are functions of magnitude and source density. z is confined to a lattice, so
that every integral over s is a short sum, and the distribution of a count is exact at each node.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import expit, ndtr, ndtri

from gaiastate.models.catalogue.sky import interpolate

N_NODES, FIRST_Z, Z_STEP = 32, -2.7, 0.18
SHARES = np.concatenate([[0], ndtr(FIRST_Z + Z_STEP * np.arange(1, N_NODES - 1)), [1]])
LEAST_SPREAD = 0.1  # of z; the lattice cannot hold a narrower distribution
REACH = 4.8  # standard deviations of z that are summed over
EDGE = math.exp(-(REACH**2) / 2)  # taken off every weight, so that a node comes into reach with none

_PATTERNS = 251
# A share at node 0 or below is this part of node 1's.
_BELOW = ndtr(FIRST_Z - Z_STEP * np.arange(50)) / SHARES[1]


def _disturbance() -> np.ndarray:
    """(node before, node after), for a share that is multiplied by a uniform number."""
    tops = np.append((SHARES[1:] + SHARES[:-1]) / 2, 1)
    return np.diff(np.minimum(tops / np.maximum(SHARES, 1e-9)[:, None], 1), prepend=0)


DISTURBANCE = _disturbance()


class Shares(NamedTuple):
    """Posterior draws of the model's functions, each of shape (magnitude knot, density knot, draw).

    Attributes:
        log_star, log_field: Logarithms of the spreads of z; `LEAST_SPREAD` is added in quadrature to `star`.
        disturbed: The logit of that probability.
        extended: The logit of the fraction of sources that are not stars. Galaxies look brighter on board
            than their catalogue G, and make up most of the rows beyond G = 21.
        extended_z, extended_spread: The mean and standard deviation of their z.
    """

    level: np.ndarray
    log_star: np.ndarray
    log_field: np.ndarray
    disturbed: np.ndarray
    extended: np.ndarray
    extended_z: np.ndarray
    extended_spread: np.ndarray

    def weights(self, mag: np.ndarray, density: np.ndarray, effect: np.ndarray) -> np.ndarray:
        """The probability (star, draw, node) of each share, in joint draws of the model and the fields.

        Args:
            effect: (star, draw), the values of f, from `field_draws`.
        """
        draws = np.arange(effect.shape[1]) % self.level.shape[-1]
        level, mean, star, odds = self.in_field(mag, density, effect, draws)
        # So few pairs of a level and a field can miss a small mean share by a sixth; one shift restores it.
        wanted, drawn = (_probit_of_mean(z) for z in (level, mean / np.sqrt(1 + star)))
        mean += ((wanted - drawn) * np.sqrt(1 + star.mean(axis=1) + mean.var(axis=1)))[:, None]
        return _with_disturbed(on_lattice(mean, np.sqrt(star)), expit(odds))

    def sample(self, mag: np.ndarray, density: np.ndarray, draw: int, deviates: np.ndarray) -> np.ndarray:
        """One share for each star, in one posterior draw.

        Args:
            deviates: (4, star), standard normal: f, then the star's own z, and two for a disturbance.
        """
        effect, own, whether, how_much = deviates[..., None]
        _, mean, star, odds = self.in_field(mag, density, effect, np.array([draw % self.level.shape[-1]]))
        disturbance = np.where(ndtr(whether) < expit(odds), ndtr(how_much), 1)
        return (ndtr(mean + np.sqrt(star) * own) * disturbance)[:, 0]

    def in_field(
        self, mag: np.ndarray, density: np.ndarray, effect: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The level, the mean and variance of z given f, and the disturbance's logit; each (star, draw)."""
        level, star, field, odds = (interpolate(table[..., draws], mag, density) for table in self[:4])
        star, field = LEAST_SPREAD**2 + np.exp(2 * star), np.exp(field)
        return level, level * np.sqrt(1 + star + field**2) + field * effect, star, odds

    def mean(self, mag: np.ndarray, density: np.ndarray) -> np.ndarray:
        """The share (star, draw) averaged over stars and fields."""
        level, odds = (interpolate(table, mag, density) for table in (self.level, self.disturbed))
        return ndtr(level) * (1 - expit(odds) / 2)

    def of_rows(self, stars: np.ndarray, mag: np.ndarray, density: np.ndarray) -> np.ndarray:
        """The probability (star, node) of each share for any source, given that for a star.

        The extended sources' own uncertainty is carried by their spread; their fraction is its mean.
        """
        fraction = interpolate(expit(self.extended).mean(axis=-1), mag, density)[:, None]
        spread = np.sqrt((self.extended_spread**2).mean(axis=-1) + self.extended_z.var(axis=-1))
        mean, sd = (interpolate(part, mag, density)[:, None] for part in (self.extended_z.mean(-1), spread))
        return (1 - fraction) * stars + fraction * on_lattice(mean, sd)[:, 0]


def _probit_of_mean(z: np.ndarray) -> np.ndarray:
    return ndtri(ndtr(z).mean(axis=1).clip(1e-9, 1 - 1e-9))


def draw_shares(weights: np.ndarray, star_key: np.ndarray) -> np.ndarray:
    """One share (star, draw) from each row of `Shares.weights`. A star's key fixes its luck.

    Small shares are skewed, so a star's few draws are scaled to have their true mean.
    """
    luck = ndtr(_deviates(weights.shape[1]))[star_key % _PATTERNS].astype(np.float32)
    node = (weights.cumsum(axis=-1) < luck[..., None]).sum(axis=-1)
    drawn = SHARES.take(node, mode="clip")
    scale = weights.sum(axis=1) @ SHARES / np.maximum(drawn.sum(axis=1), 1e-9)
    return np.minimum(drawn * scale[:, None], 1).astype(np.float32)


@cache
def _deviates(n_draws: int) -> np.ndarray:
    """Orderings (pattern, draw) of evenly spaced quantiles of a normal, whose mean has little noise."""
    quantiles = ndtri((np.arange(n_draws) + 0.5) / n_draws)
    return np.random.default_rng(1).permuted(np.tile(quantiles, (_PATTERNS, 1)), axis=1)


@njit(cache=True, nogil=True, error_model="numpy", forceinline=True)
def lattice_start(mean: float, sd: float) -> tuple[int, int, float, float, float]:
    """The nodes that a normal reaches, the first one's weight, the ratio to the next, and that ratio's."""
    centre, step = (min(max(mean, -20.0), 20.0) - FIRST_Z) / Z_STEP, Z_STEP / min(sd, 3.0)
    first, last = math.ceil(centre - REACH / step), math.floor(centre + REACH / step)
    u = (first - centre) * step
    return first, last, math.exp(-u * u / 2), math.exp(-(u + step / 2) * step), math.exp(-step * step)


@njit(cache=True, nogil=True, error_model="numpy")
def on_lattice(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Normals (star, draw) as weights (star, draw, node).

    What lies above the lattice goes to its last node. What lies below is split between the first two, so that
    the mean share is kept however small it is.
    """
    weights = np.zeros((*mean.shape, N_NODES), np.float32)
    for i, draw in np.ndindex(mean.shape):
        first, last, weight, ratio, change = lattice_start(mean[i, draw], sd[i, draw])
        total = beyond = 0.0
        for node in range(first, last + 1):
            if node <= 0:
                part = _BELOW[min(-node, len(_BELOW) - 1)]
                weights[i, draw, 0] += (weight - EDGE) * (1 - part)
                weights[i, draw, 1] += (weight - EDGE) * part
            elif node < N_NODES - 1:
                weights[i, draw, node] += weight - EDGE
            else:
                beyond += weight - EDGE
            total += weight - EDGE
            weight *= ratio
            ratio *= change
        weights[i, draw, N_NODES - 1] = beyond
        scale = np.float32(1 / total)
        for node in range(N_NODES):
            weights[i, draw, node] *= scale
    return weights


def _with_disturbed(weights: np.ndarray, chance: np.ndarray) -> np.ndarray:
    change = weights @ (DISTURBANCE - np.eye(N_NODES)).astype(np.float32)
    change *= chance[..., None].astype(np.float32)
    change += weights
    return change
