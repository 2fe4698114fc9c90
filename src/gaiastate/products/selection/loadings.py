"""The uncertainty of a selection function, as a Gaussian of low rank in its probit.

    Φ⁻¹(p) = a + b · f(x) + c · z        a = Φ⁻¹(p̄) √(1 + |b|² + |c|²)

The fields f and the shared nuisances z are standard normals, so the mean of p is exactly the model's mean p̄.
b comes from moving each of the model's field effects to its 5% and 95% points, and c from its posterior
draws. Both are projected on the few *modes* that matter most to the clause, and then scaled back to their
full length. So the modes approximate the correlations between stars, and leave each star's variance alone.

b and c cost a hundred times as much as p̄. So they are worked out once for each *class* of stars, which have
the same G, and nearly the same probit, local density, and distance from a calibration's own fields.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from gaiastate.models.catalogue.cuts import Interval
from gaiastate.models.catalogue.row import N_DRAWS
from gaiastate.models.catalogue.summary import Stars
from gaiastate.products.selection.clause import Clause

TAIL = float(ndtri(0.95))

_PROBIT_STEP, _DENSITY_STEP, _DISTANCE_STEP, _FARTHEST_CLASS = 0.2, 0.2, 0.5, 4.0
_EXPLAINED, _MOST_MODES = 0.95, 8
_N_TYPICAL, _CLASSES_AT_ONCE = 400, 512


class Modes(NamedTuple):
    """Orthonormal columns: (the model's field, mode) and (posterior draw, mode)."""

    field: np.ndarray
    shared: np.ndarray


def probit(p: np.ndarray) -> np.ndarray:
    """Φ⁻¹(p), kept finite."""
    return ndtri(np.clip(p, 1e-12, 1 - 1e-7, dtype=float))


class Loadings:
    """The classes that have been met so far. A class keeps the loadings that it was first given.

    Attributes:
        field, shared: b and c, (class, mode).
    """

    def __init__(self, clause: Clause) -> None:
        self._clause, self._modes = clause, _modes(clause)
        self._keys = np.zeros(0, int)
        self.field, self.shared = (np.zeros((0, modes.shape[1])) for modes in self._modes)

    def classify(self, stars: Stars, mag_index: np.ndarray, mean_probit: np.ndarray) -> np.ndarray:
        """The class of each star, whose G has some index. A new class takes after its most central star."""
        height = mean_probit.clip(-_FARTHEST_CLASS, _FARTHEST_CLASS) / _PROBIT_STEP
        density = stars.crowding.density / _DENSITY_STEP
        apart = self._clause.beyond_own_fields(stars.summary.ra, stars.summary.dec) / _DISTANCE_STEP
        keys = (np.rint([mag_index, apart, density, height]).T @ [1e6, 1e4, 100, 1]).astype(int)
        new = np.flatnonzero(~np.isin(keys, self._keys))
        new = new[np.argsort(sum((part[new] - np.rint(part[new])) ** 2 for part in (height, density)))]
        new = new[np.unique(keys[new], return_index=True)[1]]
        for first in range(0, len(new), _CLASSES_AT_ONCE):
            chosen = new[first : first + _CLASSES_AT_ONCE]
            field, shared = map(_projected, _sensitivities(self._clause, stars.select(chosen)), self._modes)
            self.field, self.shared = np.vstack([self.field, field]), np.vstack([self.shared, shared])
            self._keys = np.append(self._keys, keys[chosen])
        order = np.argsort(self._keys)
        return order[np.searchsorted(self._keys[order], keys)]

    def variance(self) -> np.ndarray:
        """|b|² + |c|², (class)."""
        return (self.field**2).sum(axis=1) + (self.shared**2).sum(axis=1)


def _sensitivities(clause: Clause, stars: Stars) -> tuple[np.ndarray, np.ndarray]:
    """b (star, the model's field) and c (star, posterior draw)."""
    moves = TAIL * np.eye(clause.n_fields)
    up, down = np.split(probit(clause.given(stars, np.vstack([moves, -moves])[None], None)), 2, axis=1)
    drawn = probit(clause.given(stars, np.zeros((1, N_DRAWS, clause.n_fields)), np.arange(N_DRAWS)))
    return (up - down) / (2 * TAIL), (drawn - drawn.mean(axis=1, keepdims=True)) / np.sqrt(N_DRAWS)


def _projected(rows: np.ndarray, modes: np.ndarray) -> np.ndarray:
    part = rows @ modes
    return part * (np.linalg.norm(rows, axis=1) / np.maximum(np.linalg.norm(part, axis=1), 1e-12))[:, None]


def _modes(clause: Clause) -> Modes:
    """The principal components of b and c over typical stars, each weighted by p (1 − p)."""
    stars = _typical_stars(clause)
    p = ndtr(probit(clause.mean(stars)))

    def leading(rows: np.ndarray) -> np.ndarray:
        _, sizes, modes = np.linalg.svd(np.nan_to_num(rows * np.sqrt(p * (1 - p))[:, None]), False)
        explained = np.cumsum(sizes**2)
        return modes[: min(1 + np.searchsorted(explained, _EXPLAINED * explained[-1]), _MOST_MODES)].T

    return Modes._make(map(leading, _sensitivities(clause, stars)))


def _typical_stars(clause: Clause) -> Stars:
    """A fixed sample. Like real stars, it is mostly faint and near the Galactic plane."""
    from astropy.coordinates import SkyCoord

    rng = np.random.default_rng(0)
    longitude, height = rng.uniform([0, -1], [360, 1], (_N_TYPICAL, 2)).T
    place = SkyCoord(longitude, 60 * height**3, unit="deg", frame="galactic").icrs
    low, high = np.clip(clause.cuts.get("phot_g_mean_mag", Interval()), 8, 21.3)
    mag = high - (high - low) * rng.random(_N_TYPICAL) ** 2
    colour, parallax = rng.uniform(0.3, 2.5, _N_TYPICAL), rng.lognormal(0, 1.2, _N_TYPICAL)
    return clause.rows.places(place.ra.deg, place.dec.deg, colour, parallax).stars(np.arange(_N_TYPICAL), mag)
