"""Dips in efficiency that several bins share: a factor of the detection probability in each half hour.

Each bin's curve is independent of the others', and slow. Left to them, a sudden loss in many bins at once
looks less likely than a shower of short gaps. So such dips are calibrated first, like the focal-plane
profile. They are held while sampling, and then become part of the fitted curves.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from gaiastate.models.flags import Flags
from gaiastate.models.options import CELL_DAYS
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]

_NODES, _WEIGHTS = hermegauss(7)
_WIDEST = 1.0  # the sd of the factor's probit


class Dips(NamedTuple):
    """The share of detections that is kept, and its sd; each (cell, bin), in the cells of a fit's results."""

    first_cell: int
    kept: Singles
    sd: Singles

    def factor(self, flags: Flags) -> Singles:
        """The share kept at each flag."""
        return self.kept.take(slots(flags, self.first_cell))

    def lower_moments(self, moments: Mapping[str, Singles]) -> dict[str, Singles]:
        """From the moments of the curves alone, those of Φ⁻¹(kept × Φ(x))."""
        at, result = np.nonzero(self.kept < 1), {name: part.copy() for name, part in moments.items()}
        own = ndtr(moments["x_mean"][at] + moments["x_sd"][at] * _NODES[:, None])
        weights, sums = _WEIGHTS / _WEIGHTS.sum(), np.zeros((2, len(at[0])))
        for weight, kept in zip(weights, self._shares(at, _NODES[:, None]), strict=True):
            x = _probit(kept * own)
            sums += weight * np.array([weights @ x, weights @ x**2])
        result["x_mean"][at], result["x_sd"][at] = sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 1e-8))
        return result | {"mean": moments["mean"] * self.kept}

    def lower_draws(self, x: Singles, mag_bin: int) -> Singles:
        """The same for one bin's draws, (draw, cell). In a draw, all of a day's dips err as one."""
        cells, result = np.flatnonzero(self.kept[:, mag_bin] < 1), x.copy()
        day = (cells * CELL_DAYS).astype(np.intp)
        errors = np.random.default_rng(0).standard_normal((day.max(initial=0) + 1, len(x)))
        result[:, cells] = _probit(self._shares((cells, mag_bin), errors[day].T) * ndtr(x[:, cells]))
        return result

    def _shares(self, at: tuple, z: Floats) -> Floats:
        """Probit-normal, with the mean `kept` and about its sd, at the standard scores `z`."""
        middle = ndtri(self.kept[at].astype(float))
        spread = np.minimum(self.sd[at] * np.sqrt(2 * np.pi) * np.exp(middle**2 / 2), _WIDEST)
        return ndtr(middle * np.hypot(1, spread) + spread * z)


def slots(flags: Flags, first_cell: int) -> NDArray[np.intp]:
    """Each flag's index in a flattened (cell, bin)."""
    return ((flags.t / CELL_DAYS).astype(np.intp) - first_cell) * N_BINS + flags.mag_bin


def _probit(p: Floats) -> Floats:
    return ndtri(p.clip(1e-20, 1 - 1e-15))
