"""What the regressions of a row's columns know of a star, and the terms that they make of it.

A term is a product of curves. A curve is piecewise linear in one feature, and constant beyond its last knots;
with no knots it is the feature itself. A term's coefficients have a Gaussian prior in which neighbouring
knots are correlated, so that a range with few rows follows the ranges beside it.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri

from gaiastate.models.catalogue.laws import LEAST_TRANSITS
from gaiastate.models.catalogue.row import ASTROMETRY, PRECISE_KNOTS, WINDOW_CHANGE, Relations
from gaiastate.models.catalogue.sky import TYPICAL_DENSITY
from gaiastate.models.catalogue.summary import Stars

FAINTEST_XP = 17.65
TYPICAL_COLOUR = 1.4

# G − G_RVS against BP − RP: medians of DR3's rows.
_TO_RVS = (
    [-0.5, 0.08, 0.72, 0.9, 1.42, 1.91, 2.5, 3.0, 4.6],
    [-0.45, 0.11, 0.63, 0.78, 1.1, 1.4, 1.7, 1.85, 2.3],
)
_CORRELATION = 0.8  # of the coefficients at neighbouring knots


class Curve(NamedTuple):
    """A feature's name, and its knots."""

    feature: str
    knots: Sequence[float] = ()


class Term(NamedTuple):
    """Part of a linear predictor; see `families`. The prior has the mean `guess` and this `sd`."""

    predictor: int
    sd: float
    curves: tuple[Curve, ...] = ()
    guess: float | Sequence[float] = 0.0

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(np.prod([len(curve.knots) or 1 for curve in self.curves]))

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance."""
        steps = (np.arange(len(curve.knots) or 1) for curve in self.curves)
        parts = (_CORRELATION ** np.abs(np.subtract.outer(k, k)) for k in steps)
        return np.full(self.size, self.guess), reduce(np.kron, parts, np.array([[self.sd**2]]))


def predictors_of(terms: Sequence[Term]) -> np.ndarray:
    """The predictor to which each coefficient adds."""
    return np.repeat([term.predictor for term in terms], [term.size for term in terms])


class Features:
    """Arrays (star) by name, which remember the terms that have been made of them."""

    def __init__(self, values: Mapping[str, np.ndarray]) -> None:
        self.values = values
        self._made: dict[str, tuple[set[str], np.ndarray]] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[name]

    def given(self, **changes: np.ndarray | float) -> "Features":
        """The same stars with other values of some features."""
        new = {name: np.full(len(self["mag"]), value) for name, value in changes.items()}
        if "colour" in new:
            new["rvs_mag"] = self["mag"] - np.interp(new["colour"], *_TO_RVS)
        other = Features({**self.values, **new})
        other._made = {key: made for key, made in self._made.items() if not made[0] & set(new)}
        return other

    def select(self, keep: np.ndarray) -> "Features":
        """The stars that a boolean array marks, or those with some indices."""
        return Features({name: values[keep] for name, values in self.values.items()})

    def design(self, terms: Sequence[Term]) -> np.ndarray:
        """The values (coefficient, star) that the coefficients multiply."""
        return np.concatenate([self._product(term.curves) for term in terms])

    def _product(self, curves: tuple[Curve, ...]) -> np.ndarray:
        if (key := repr(curves)) not in self._made:
            if len(curves) > 1:
                first, rest = self._product(curves[:1]), self._product(curves[1:])
                values = (first[:, None] * rest).reshape(len(first) * len(rest), -1)
            elif curves and (count := len(curves[0].knots)):
                place = np.interp(self[curves[0].feature], curves[0].knots, np.arange(count)).astype(
                    np.float32
                )
                values = np.maximum(1 - np.abs(place - np.arange(count, dtype=np.float32)[:, None]), 0)
            else:
                values = (self[curves[0].feature] if curves else np.ones(len(self["mag"])))[None].astype(
                    np.float32
                )
            self._made[key] = {curve.feature for curve in curves}, values
        return self._made[key][1]


def features_of(stars: Stars, share: np.ndarray, relations: Relations, least_periods: int) -> Features:
    """The features of stars that have a parallax and a colour; `Features.given` changes that.

    With n transits in m visibility periods, a share s leaves m (1 − (1 − s)^(n/m)) of the periods. The
    feature `rules` is the probit of passing Gaia's two rules for a parallax (see `row`) with that many
    periods.

    Args:
        share: From `mean_share`.
    """
    summary, crowding, mag = stars[:3]
    transits, periods = np.maximum(summary.transits, 0.5), np.maximum(summary.periods, 0.5)
    lucky = (LEAST_TRANSITS / transits[:, ASTROMETRY]) ** 4  # a published star has had at least that share
    kept = np.minimum((share[3] ** 4 + lucky) ** 0.25, 0.999)
    lost = (1 - kept) ** np.maximum(transits[:, ASTROMETRY] / periods, 1)
    expected, scatter = periods * (1 - lost), np.sqrt(0.3 + 2 * periods * lost * (1 - lost))
    constant, *at_knots, by_density, by_size, by_share = relations.precise
    odds = constant + np.interp(mag, PRECISE_KNOTS, [0, *at_knots]) + by_density * (summary.density - 4)
    precise = expit(odds + by_size * summary.log_size + by_share * np.log(kept))
    passes = precise * ndtr((expected - least_periods + 0.5) / scatter)
    counts = np.log(transits * kept[:, None])
    values = {
        "mag": mag,
        "windows": 1.0 * (mag < WINDOW_CHANGE),
        "beyond_xp": 1.0 * (mag > FAINTEST_XP),
        "sky_density": summary.density - TYPICAL_DENSITY,
        "ra": summary.ra,
        "dec": summary.dec,
        "rules": ndtri(passes.clip(1e-3, 1 - 1e-3)),
        "periods": expected,
        "spare_periods": np.logaddexp(0, expected - least_periods + 0.5) + 0.5,
        "most_periods": periods,
        "least_periods": np.full(len(mag), least_periods),
        **dict(zip(("astrometric", "photometric", "spectra"), counts.T, strict=True)),
        "log_error": summary.log_errors[:, 2] + np.log(relations.sigma(mag, summary.density)),
        "window_loss": np.log(0.02 + crowding.window_loss),
        "crowded": np.logaddexp(0, 4 * (crowding.density - 5.3)) / 4,
        **{name: getattr(crowding, name) for name in ("density", "brighter", "past_depth", "cluster")},
        **{name: getattr(crowding, name) for name in ("separation", "contrast", "blend")},
    }
    colour = np.where(np.isnan(stars.colour), TYPICAL_COLOUR, stars.colour)
    return Features(values).given(colour=colour, no_parallax=0, no_colour=0)
