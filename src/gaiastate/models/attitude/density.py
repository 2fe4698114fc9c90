"""The log-density of `population_model` under its default priors, with its gradient, in NumPy.

`fit_attitude` runs NUTS on this, since PyTensor takes several times longer to compile the model than NUTS
takes to sample it. The tests hold the two equal. For each hyperparameter the sampler moves three numbers:

    location = middle + core · a        scatter = spread · exp(b)        tails = 1 + exp(c)
"""

from collections.abc import Sequence

import numpy as np

from gaiastate.models.attitude.interface import Parameter
from gaiastate.models.attitude.quadrature import CELL, Cells, stack_cells

SCATTER_NU = 4.0  # scatter / spread is a half Student-t with these degrees of freedom
TAILS_PRIOR = float(np.log(3.0)), 0.8  # the mean and standard deviation of log(tails − 1)


class PopulationDensity:
    """Call it with (a, b, c), each with an entry for every hyperparameter, joined into one vector."""

    def __init__(self, parameters: Sequence[Parameter], cells: Sequence[Cells]) -> None:
        self.names = [p.name for p in parameters]
        self._cells = stack_cells(cells)
        self._is_scale = np.array([p.is_scale for p in parameters])
        self._guess, self._doubt = np.array([(p.guess, p.spread) for p in parameters]).T

    def population(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The model's `location`, `scale`, `tails` and `typical` at a point."""
        location, _, scale, tails = self._unpack(x)
        typical = np.where(self._is_scale, np.exp(location * self._is_scale), location)
        return {"location": location, "scale": scale, "tails": tails, "typical": typical}

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density, up to a constant, and its gradient. Far from the data they may not be finite."""
        cells, (a, b, c) = self._cells, x.reshape(3, -1)
        with np.errstate(all="ignore"):
            location, scatter, scale, tails = self._unpack(x)
            z, nu = (cells.nodes - location[:, None]) / scale[:, None], tails[:, None]
            log_bulge = np.log1p(z * z / nu)
            weight = cells.widths * np.exp(-(nu + 1) / 2 * log_bulge)
            weight /= weight.sum(axis=1, keepdims=True)
            marginal = (cells.likelihood @ weight[:, :, None])[:, :, 0]
            # The derivative by each cell's log-weight: the days that it holds, less those it should.
            excess = weight * (((1 / marginal)[:, None] @ cells.likelihood)[:, 0] - marginal.shape[1])
            pull = excess * (nu + 1) * z / (nu + z * z)
            moment = (pull * z).sum(axis=1)
            by_variance = moment / scale**2  # twice the derivative by scale²
            by_tails = (moment / tails - (excess * log_bulge).sum(axis=1)) / 2

            off, ratio = (location - self._guess) / self._doubt, np.exp(2 * b) / SCATTER_NU
            odd = (c - TAILS_PRIOR[0]) / TAILS_PRIOR[1]
            prior = b - (off**2 + odd**2 + (SCATTER_NU + 1) * np.log1p(ratio)) / 2
            gradient = (
                cells.core
                * (pull.sum(axis=1) / scale + by_variance * CELL**2 * cells.core * a - off / self._doubt),
                by_variance * scatter**2 + 1 - (SCATTER_NU + 1) * ratio / (1 + ratio),
                by_tails * (tails - 1) - odd / TAILS_PRIOR[1],
            )
            return float(np.log(marginal).sum() + prior.sum()), np.concatenate(gradient)

    def _unpack(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        cells, (a, b, c) = self._cells, x.reshape(3, -1)
        scatter = cells.spread * np.exp(b)
        scale = np.sqrt(scatter**2 + (CELL * cells.core) ** 2 * (1 + a * a))
        return cells.middle + cells.core * a, scatter, scale, 1 + np.exp(c)
