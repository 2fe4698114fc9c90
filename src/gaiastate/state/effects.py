"""The fitted effects of covariates, as a factor of the probability of a detection."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gaiastate.models.covariates import Covariates, loss_rates
from gaiastate.models.flags import Flags

type Floats = NDArray[np.float64]

_QUANTILES = 4000  # of the fitted values, over which the factor is averaged
_CHUNK = 4096  # flags whose draws are held at once


@dataclass(frozen=True, eq=False)
class Effects:
    """Draws of the factor f of `models.covariates`.

    Where a flag has no value of a covariate, that covariate's factor is its mean over the fitted flags. The
    result is then the probability for a star picked at random from the fit.
    """

    covariates: Covariates
    effect: Floats  # (draw, covariate); draw i goes with draw i of the curves
    average: Floats  # (draw, covariate): each one's factor, averaged over the fitted flags

    @classmethod
    def of(cls, covariates: Covariates, effect: Floats, fitted: Flags) -> "Effects":
        """From draws of β, and the flags that they were fitted to."""
        levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        typical = np.quantile(covariates.values(fitted), levels, axis=0, method="inverted_cdf")
        losses = loss_rates(effect)[..., None] * covariates.distances(typical)
        return cls(covariates, effect, np.exp(-np.add(*np.split(losses, 2, axis=1))).mean(axis=2))

    def draws(self, flags: Flags) -> NDArray[np.float32]:
        """Joint draws of f, (draw, flag)."""
        z = self.covariates.values(flags)
        rates = np.hstack([loss_rates(self.effect), -np.log(self.average)])
        distances = np.vstack([np.nan_to_num(self.covariates.distances(z)), np.isnan(z.T)])
        return np.exp((-rates @ distances).clip(min=-80).astype(np.float32))

    def moments(self, flags: Flags) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation of f."""
        mean, sd = np.empty((2, len(flags.t)))
        for first in range(0, len(flags.t), _CHUNK):
            part = slice(first, first + _CHUNK)
            draws = self.draws(flags.select(part))
            mean[part], sd[part] = draws.mean(axis=0), draws.std(axis=0)
        return mean, sd

    def beyond(self, flags: Flags) -> NDArray[np.bool_]:
        """(flag, covariate): whether a value lies outside the range of those fitted."""
        z, (least, greatest) = self.covariates.values(flags), self.covariates.extent
        return (z < least) | (z > greatest)
