"""What a fit found of its covariates, as a table."""

import numpy as np
import pandas as pd
import xarray as xr

from gaiastate.models.covariates import loss_rates
from gaiastate.state.effects import Effects


def effects_table(effects: Effects, posterior: xr.Dataset) -> pd.DataFrame:
    """By covariate: the 5%, 50% and 95% quantiles of β, its `least` and `greatest` values, and f at each.

    A state keeps only some draws of β, so they serve only where the posterior has none, as when β was fixed.
    """
    covariates, draws = effects.covariates, effects.effect
    if "effect" in posterior:
        draws = posterior["effect"].to_numpy().reshape(-1, draws.shape[1])
    losses = loss_rates(draws)[..., None] * covariates.distances(covariates.extent)
    factors = np.median(np.exp(-np.add(*np.split(losses, 2, axis=1))), axis=0)
    return pd.DataFrame(
        np.column_stack([np.quantile(draws, [0.05, 0.5, 0.95], axis=0).T, covariates.extent.T, factors]),
        index=list(covariates.names),
        columns=["low", "median", "high", "least", "greatest", "at_least", "at_greatest"],
    )
