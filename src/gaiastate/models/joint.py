"""The PyMC model of gaps and efficiency: P(detection) = A(t) R_row(t) c Φ(x_bin(t)).

The model's variables are the hyperparameters. Its two potentials are the likelihood with the gap path A
summed out given the curves x, and with x integrated out given A. `fits.posterior.sample_posterior` alternates
between them and redraws A and x, which gives the joint posterior. `pymc.sample` would hold both at their
starting values.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.errors import InputError
from gaiastate.models.efficiency.op import efficiency_likelihood
from gaiastate.models.gaps.recursion import switching_rates
from gaiastate.models.gaps.scan import gap_likelihood, known_path_likelihood
from gaiastate.models.latent import Latent
from gaiastate.models.survey import Survey

NEIGHBOUR_CORRELATION = 0.8

# For each parameter of a bin: the normal prior of the population's mean, the median of the population's
# spread, and the normal prior that stands alone where bins are not pooled.
_BIN_PRIORS = {
    "level": ((1.2, 0.7), 0.4, (1.2, 1.0)),
    "log_sd": ((-0.9, 0.6), 0.3, (-0.3, 0.8)),
    "log_timescale": ((0.3, 1.2), 0.6, (0.5, 1.5)),
}


class JointModel(pm.Model):
    """A PyMC model that remembers the data it was built from."""

    survey: Survey


def joint_model(survey: Survey, priors: Mapping[str, Any] | None = None) -> JointModel:
    """Build the model. `priors` maps names of its free variables to replacements made with `.dist`."""
    replacements = dict(priors or {})
    model = JointModel(coords={"mag_bin": np.arange(N_BINS)})
    model.survey, options = survey, survey.options

    def free(name: str, default: Any, per_bin: bool = False) -> Any:
        prior = replacements.pop(name, default)
        if getattr(prior, "ndim", None) != per_bin:
            shape = f"shape={N_BINS}" if per_bin else "no shape"
            raise InputError(f"the prior of {name} must be a PyMC distribution made with .dist and {shape}")
        return model.register_rv(prior, name, dims="mag_bin" if per_bin else None)

    def bin_parameter(name: str) -> Any:
        population, typical_spread, alone = _BIN_PRIORS[name]
        if name == "level" and not options.means:
            return pt.zeros(N_BINS)
        if not options.pooled:
            return free(name, pm.Normal.dist(*alone, shape=N_BINS), per_bin=True)
        mean = free(f"{name}_mean", pm.Normal.dist(*population))
        spread = free(f"{name}_spread", pm.LogNormal.dist(math.log(typical_spread), 0.35))
        rho = NEIGHBOUR_CORRELATION
        along_magnitude = pm.AR.dist(
            rho=pt.stack([mean * (1 - rho), rho]),
            sigma=spread * math.sqrt(1 - rho**2),
            init_dist=pm.Normal.dist(mean, spread),
            constant=True,
            ar_order=1,
            shape=N_BINS,
        )
        return free(name, along_magnitude, per_bin=True)

    with model:
        data = {name: pm.Data(name, value) for name, value in Latent(survey).data().items()}
        q = free("q", pm.LogNormal.dist(math.log(3.0), 1.2))
        r = free("r", pm.LogNormal.dist(math.log(0.05), 1.2))
        rates = switching_rates(q, r, options.continuous)
        scan_data = (data[name] for name in ("dt", "possible_in_gap", "miss_chance", "transitions"))
        pm.Potential("gaps", gap_likelihood(rates, *scan_data))

        for family in survey.families()[1:]:
            q = free(f"{family}q", pm.LogNormal.dist(math.log(20.0), 1.5))
            r = free(f"{family}r", pm.LogNormal.dist(math.log(0.03), 1.0))
            rates = switching_rates(q, r, continuous=True)
            pm.Potential(f"{family}outages", known_path_likelihood(rates, data[f"{family}transitions"]))

        level, log_sd, log_timescale = map(bin_parameter, _BIN_PRIORS)
        if options.means:
            # ε levels off at 1. Beyond it, about a high level, x is far from Gaussian and the filter fails.
            log_sd = -pt.softplus(-4 * log_sd) / 4
        processes = pm.Deterministic("processes", pt.stack([level, log_sd, log_timescale], axis=1))
        cell_data = (data[name] for name in ("hits", "misses", "cell_days"))
        pm.Potential("efficiency", efficiency_likelihood(processes, *cell_data))
    if replacements:
        known = ", ".join(variable.name for variable in model.free_RVs)
        raise InputError(f"the model has no variable {', '.join(replacements)}; it has {known}")
    return model
