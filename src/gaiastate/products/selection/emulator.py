"""A selection function at very many places and the same magnitudes, interpolated between a few of the places.

Away from globular clusters and from a calibration's own fields, the model knows a place only by its density
and by the summary of its transits. So it is evaluated at some *anchors* that are spread over those features,
and each magnitude's log-odds are interpolated between them with cubic radial basis functions. Distances are
measured along the directions in which a first, rough interpolation finds that the probabilities change.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree
from scipy.special import expit, logit

from gaiastate.models.catalogue.row import ASTROMETRY
from gaiastate.models.catalogue.summary import Stars
from gaiastate.parallel import map_threads
from gaiastate.products.selection.clause import Clause
from gaiastate.products.selection.loadings import Loadings, probit

MOST_ANCHORS = 1500

_FEATURES_AT = (19.8, 20.8)  # G
_FLOOR = 1e-3  # is added to p and to 1 − p, so that the far tails do not steer the interpolation
_PLACES_AT_ONCE, _CELLS_AT_ONCE = 4096, 20_000


class Curves(NamedTuple):
    """Arrays (place, magnitude): the mean probability, the class of `Loadings`, and whether extrapolated."""

    p: np.ndarray
    classes: np.ndarray
    extrapolated: np.ndarray


class Evaluator(NamedTuple):
    """A clause at some magnitudes, for stars of one colour and parallax, either of which may be NaN."""

    clause: Clause
    loadings: Loadings
    mags: np.ndarray
    colour: float = np.nan
    parallax: float = np.nan

    def exact(self, ra: np.ndarray, dec: np.ndarray) -> Curves:
        """The model's own answers at one or more places."""
        clause, n_mags = self.clause, len(self.mags)

        def evaluate(own: np.ndarray) -> tuple[Stars, np.ndarray, np.ndarray]:
            truths = np.full(len(own), self.colour), np.full(len(own), self.parallax)
            places = clause.rows.places(ra[own], dec[own], *truths)
            stars = places.stars(np.arange(len(own)).repeat(n_mags), np.tile(self.mags, len(own)))
            return stars, clause.known_mean(stars), clause.extrapolated(stars)

        parts = []
        for stars, p, beyond in map_threads(evaluate, _blocks(len(ra), 1 + _CELLS_AT_ONCE // n_mags)):
            parts.append((p, self.loadings.classify(stars, np.arange(len(p)) % n_mags, probit(p)), beyond))
        return Curves._make(np.concatenate(part).reshape(-1, n_mags) for part in zip(*parts, strict=True))


class Emulator:
    """Interpolates `Evaluator.exact` to any of some places, all away from clusters and own fields."""

    def __init__(self, evaluator: Evaluator, ra: np.ndarray, dec: np.ndarray) -> None:
        def features(own: np.ndarray) -> np.ndarray:
            bright, faint = evaluator.clause.rows.summaries(ra[own], dec[own], _FEATURES_AT)
            counts = [bright.transits, bright.periods, faint.transits[:, ASTROMETRY], faint.periods]
            errors = [bright.log_errors, bright.log_size, faint.log_errors[:, 2], faint.log_size]
            return np.column_stack([bright.density, *map(np.log1p, counts), *errors])

        x = np.nan_to_num(np.vstack(list(map_threads(features, _blocks(len(ra), _PLACES_AT_ONCE)))))
        x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-9)
        trial = _spread_out(x, MOST_ANCHORS // 3)
        self._x = x @ _directions(x[trial], evaluator.exact(ra[trial], dec[trial]).p)
        anchors = _spread_out(self._x, MOST_ANCHORS)
        self._curves, self._tree = evaluator.exact(ra[anchors], dec[anchors]), KDTree(self._x[anchors])
        self._log_odds = RBFInterpolator(self._x[anchors], _log_odds(self._curves.p), None, 1e-3, "cubic")

    def __call__(self, index: np.ndarray) -> Curves:
        """At the places with these indices. The classes and the marks are those of the nearest anchor."""
        nearest = self._tree.query(self._x[index])[1]
        p = (expit(self._log_odds(self._x[index])) * (1 + 2 * _FLOOR) - _FLOOR).clip(0, 1)
        return Curves(p * self._curves.p.any(axis=0), *(part[nearest] for part in self._curves[1:]))


def _blocks(count: int, size: int) -> list[np.ndarray]:
    return np.split(np.arange(count), np.arange(size, count, size))


def _log_odds(p: np.ndarray) -> np.ndarray:
    return logit((p.astype(float) + _FLOOR) / (1 + 2 * _FLOOR))


def _directions(x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """(feature, direction): the eigenvectors of Σ ∇p ∇pᵀ, each as long as the slope along it."""
    rough = RBFInterpolator(x, p, smoothing=0.01, kernel="cubic")
    slopes = np.array([rough(x + 0.05 * step).ravel() for step in np.eye(x.shape[1])]) - rough(x).ravel()
    sizes, directions = np.linalg.eigh(slopes @ slopes.T + 1e-12 * np.eye(len(slopes)))
    return directions * np.sqrt(sizes / sizes[-1] + 1e-5)


def _spread_out(x: np.ndarray, count: int) -> np.ndarray:
    """Indices by k-means++ seeding: the odds of a point are its squared distance to those chosen."""
    rng = np.random.default_rng(0)
    pool = rng.permutation(len(x))[: 20 * count]
    points, chosen, distance = x[pool].T.copy(), [0], np.full(len(pool), np.inf)
    while len(chosen) < min(count, len(pool)):
        distance = np.minimum(distance, ((points - points[:, [chosen[-1]]]) ** 2).sum(axis=0))
        total = distance.cumsum()
        chosen.append(int(total.searchsorted(rng.random() * total[-1])))
    return pool[chosen]
