"""A fitted regression of one quantity of a row, and the distribution that it gives each star.

    η = Σ terms · coefficients                    η₀ += Σ_k b_k(G) spread_k f_k
    log spread_k = a_k + c × crowded              f_k ~ Normal(0, 1), for each field

The feature `crowded` is nil in open sky, and rises with the log density of sources from 200,000 a square
degree. The weights b_k(G) pass from one of the quantity's `field_mags` to the next, and their squares sum to
one. A calibration also keeps the effects that it measured in the user's own fields. At a distance d beyond
the edge of such a field, the effect is w × its own + √(1 − w²) × an unknown one, with w = exp(−d² / 2 (1°)²).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from gaiastate.models.catalogue.families import Number
from gaiastate.models.catalogue.features import Features, predictors_of
from gaiastate.models.catalogue.quantities import GOOD_RUWE, QUANTITIES, Quantity
from gaiastate.models.catalogue.sky import degrees_apart, hats

COUPLING_MAGS = [13.0, 17.0, 20.0]
WITH_NEIGHBOURS = "_with_neighbours"  # ends the name of a regression for stars whose neighbours are known

_REACH = 1.0  # degrees


class Regression(NamedTuple):
    """A posterior, as joint draws.

    Attributes:
        coefficients: (draw, coefficient), and the Cholesky `root` of their covariance.
        log_spreads: (draw, k + 1): each a_k, then c.
        coupling: At `COUPLING_MAGS`, the correlation of a star's score with that of its `parallax_error`.
        n_rows: The rows that were fitted in each class of magnitude and density; see `sky`.
        own_fields: (field, 3): ra, dec and radius in degrees. `own_effects` are (draw, field, k).
    """

    coefficients: np.ndarray
    root: np.ndarray
    log_spreads: np.ndarray
    coupling: np.ndarray
    n_rows: np.ndarray
    own_fields: np.ndarray
    own_effects: np.ndarray


class Law(NamedTuple):
    """A quantity's distribution. `eta` is (predictor, star, draw), and results end in (star, draw)."""

    quantity: Quantity
    features: Features
    eta: np.ndarray
    width: np.ndarray
    coupling: np.ndarray

    def chance(self) -> np.ndarray:
        """That a flag is true."""
        return ndtr(self.eta[0] / self.width) * (self.features["mag"] <= self.quantity.faintest)[:, None]

    def score(self, value: np.ndarray | float) -> np.ndarray:
        """Φ⁻¹(P(a number ≤ value))."""
        low, high = self._limits()
        score = Number.score(self.quantity.transformed(value, self.features), self.eta, self.width)
        return score + np.where(value >= high, np.inf, np.where(value < low, -np.inf, 0))

    def value(self, score: np.ndarray) -> np.ndarray:
        """The inverse of `score`."""
        value = self.quantity.restored(Number.value(score, self.eta, self.width), self.features)
        return value.clip(*self._limits())

    def _limits(self) -> list[np.ndarray]:
        return [np.asarray(end)[..., None] for end in self.quantity.limits(self.features)]


class RuweLaw(NamedTuple):
    """RUWE. Its `shape` is rescaled on each side of 1.4, so that the usual cut has its own regression."""

    good: Law
    shape: Law

    @property
    def width(self) -> np.ndarray:
        """As for a `Law`."""
        return self.good.width

    @property
    def coupling(self) -> np.ndarray:
        """As for a `Law`."""
        return self.good.coupling

    def score(self, value: np.ndarray | float) -> np.ndarray:
        """As for a `Law`."""
        side = np.where(value < GOOD_RUWE, 1, -1)
        good, edge = self._edges()
        return side * ndtri(ndtr(side * self.shape.score(value)) / ndtr(side * edge) * ndtr(side * good))

    def value(self, score: np.ndarray) -> np.ndarray:
        """As for a `Law`."""
        good, edge = self._edges()
        side = np.where(score < good, 1, -1)
        return self.shape.value(side * ndtri(ndtr(side * score) / ndtr(side * good) * ndtr(side * edge)))

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        return self.good.eta[0].astype(float) / self.width, self.shape.score(GOOD_RUWE).clip(-8, 8)


def field_weights(quantity: Quantity, mag: np.ndarray) -> np.ndarray:
    """The b_k(G), (star, k)."""
    weights = hats(mag, list(quantity.field_mags))
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def field_spreads(log_spreads: np.ndarray, crowded: np.ndarray) -> np.ndarray:
    """The spreads (star, ..., k), from `log_spreads` (..., k + 1)."""
    return np.exp(log_spreads[..., :-1] + np.multiply.outer(crowded, log_spreads[..., -1:]))


def law_of(
    key: str, fitted: Regression, features: Features, fields: np.ndarray | None, draws: np.ndarray | None
) -> Law:
    """The distribution for some stars.

    Args:
        key: A name in `QUANTITIES`, perhaps with `WITH_NEIGHBOURS` after it.
        fields: (star, draw, k), the values of f; or None for the average over the fields and the posterior.
            For that, the posterior's effect on the median is counted as a further spread in η₀.
        draws: Indices into the posterior; or None for its mean.
    """
    quantity = QUANTITIES[key.removesuffix(WITH_NEIGHBOURS)]
    terms = quantity.all_terms(key.endswith(WITH_NEIGHBOURS))
    design, predictor = features.design(terms), predictors_of(terms)

    def chosen(values: np.ndarray) -> np.ndarray:
        return values.mean(axis=0, keepdims=True) if draws is None else values[draws % len(values)]

    used = (predictor == np.arange(quantity.family.predictors)[:, None])[:, None] * chosen(
        fitted.coefficients
    )
    eta = (used.astype(np.float32) @ design).transpose(0, 2, 1)
    weights = field_weights(quantity, features["mag"])
    own, unknown = _own_effects(fitted, features, weights)
    log_spreads = chosen(fitted.log_spreads)
    if draws is None:  # the root mean square
        log_spreads[:, :-1] += fitted.log_spreads[:, :-1].var(axis=0)
    loading = (weights * unknown)[:, None] * field_spreads(log_spreads, features["crowded"])
    if fields is None:
        design *= quantity.family.leverage(eta[..., 0])[predictor]
        departures = (fitted.coefficients - fitted.coefficients.mean(axis=0)).astype(np.float32) @ design
        departures += own - own.mean(axis=0)
        posterior = np.einsum("ds,ds->s", departures, departures)[:, None] / len(departures)
        width, shift = np.sqrt(1 + posterior + (loading**2).sum(axis=-1)), chosen(own).T
    else:
        width, shift = np.ones((1, 1)), chosen(own).T + (loading * fields).sum(axis=-1)
    eta = np.array(np.broadcast_arrays(eta[0] + shift, *eta[1:]))
    return Law(
        quantity, features, eta, width, np.interp(features["mag"], COUPLING_MAGS, fitted.coupling)[:, None]
    )


def _own_effects(
    fitted: Regression, features: Features, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """w × the nearest own field's effect, (draw, star); and √(1 − w²), (star, 1)."""
    if not len(fitted.own_fields):
        return np.zeros((1, 1), np.float32), np.ones((1, 1))
    beyond = degrees_apart(features["ra"], features["dec"], fitted.own_fields) - fitted.own_fields[:, 2]
    near = np.exp(-((beyond.min(axis=1, keepdims=True).clip(0) / _REACH) ** 2) / 2)
    return (fitted.own_effects[:, beyond.argmin(axis=1)] * (near * weights)).sum(axis=-1), np.sqrt(
        1 - near**2
    )
