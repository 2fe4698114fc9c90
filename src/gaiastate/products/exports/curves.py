"""The efficiency that exports hold: the paper's, a share of all crossings of the focal plane.

It is the fitted curve times what the focal-plane profile and the bursts leave, dead strips included. With a
calibration it is that of ordinary stars at the middle of each magnitude bin, wherever the fields then point.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from gaiastate.models.catalogue.sky import DENSITY_KNOTS, hats, source_density
from gaiastate.products.transits.chances import multiply_intervals
from gaiastate.products.transits.faint_bins import FAINTER, base_bin, lower_to_fainter_bins
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES, N_BINS
from gaiastate.spacecraft.pointing import commanded
from gaiastate.state.calibration import Calibration
from gaiastate.state.fitted import State

_MIDDLES = (BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2
_DENSITIES = np.linspace(DENSITY_KNOTS[0], DENSITY_KNOTS[-1], 16)


class Curves:
    """The efficiency in some of a fit's time cells, a magnitude bin at a time.

    Attributes:
        bins: Those that are known.
    """

    def __init__(self, state: State, calibration: Calibration | None, cells: np.ndarray) -> None:
        self._state, self._calibration, self._cells = state, calibration, cells
        self._survival = state.mean_survival(cells)
        self._curve_draws = lru_cache(1 + len(FAINTER))(state.curve_draws)
        self._base = np.arange(N_BINS)
        if calibration is not None:
            self._base, self._sky = base_bin(_MIDDLES), _densities_seen(state, cells)
        self.bins: list[int] = np.flatnonzero(state.constrained[self._base]).tolist()

    def summary(self, mag_bin: int) -> np.ndarray:
        """(4, cell): the mean, then the 5%, 95% and 50% quantiles."""
        result = self._lowered(mag_bin, self._fitted)
        if self._calibration is not None:
            share = self._share(self._calibration, mag_bin)
            result[3] *= share.mean(axis=0)
            multiply_intervals(
                result[:3], np.array([share.mean(axis=0), *np.quantile(share, [0.05, 0.95], 0)])
            )
        return result

    def draws(self, mag_bin: int) -> np.ndarray:
        """Joint draws, (draw, cell)."""
        state = self._state
        result = self._lowered(mag_bin, self._drawn)
        if self._calibration is not None:
            result *= self._share(self._calibration, mag_bin).take(range(state.n_draws), axis=0, mode="wrap")
        return result

    def _lowered(self, mag_bin: int, of: Callable[[int], np.ndarray]) -> np.ndarray:
        """What `of` gives for a bin of the fit, (..., cell), with the rule for faint bins if it applies."""
        base = int(self._base[mag_bin])
        if self._calibration is None:
            return of(base)
        values, mag = [self._fitted(base)[0], of(base)], _MIDDLES[[mag_bin]]
        star, constrained = np.zeros(len(self._cells), int), self._state.constrained
        lower_to_fainter_bins(values, lambda b, _: [self._fitted(b)[0], of(b)], mag, star, constrained)
        return values[1]

    def _drawn(self, b: int) -> np.ndarray:
        return ndtr(self._curve_draws(b)[: self._state.n_draws, self._cells]) * self._survival[:, b]

    def _fitted(self, b: int) -> np.ndarray:
        mean = self._state.moments["mean"][self._cells, b]
        centre, sd = (part[self._cells] for part in self._state.gaussian(b))
        quantiles = ndtr(centre + sd * ndtri([[0.05], [0.95], [0.5]]))
        return self._survival[:, b] * np.vstack([mean, quantiles])

    def _share(self, calibration: Calibration, mag_bin: int) -> np.ndarray:
        """Posterior draws (draw, cell) of the share, averaged over stars and fields."""
        return (
            self._sky @ calibration.shares.mean(np.full(len(_DENSITIES), _MIDDLES[mag_bin]), _DENSITIES)
        ).T


def _densities_seen(state: State, cells: np.ndarray) -> np.ndarray:
    """(cell, `_DENSITIES`), the share of each cell for which the two fields look at each density."""
    law, seen = commanded(), np.zeros((len(cells), len(_DENSITIES)))
    moments = state.cell_times[cells] + state.cell_days * np.linspace(-0.45, 0.45, 10)[:, None]
    for t in np.clip(moments, law.start, law.end):
        for fov in (0, 1):
            x, y, z = law.direction(t, fov, 0.0).T
            seen += hats(source_density(np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))), _DENSITIES)
    return seen / seen.sum(axis=1, keepdims=True)
