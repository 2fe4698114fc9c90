"""The PyMC model of gaps and efficiency. The numbers in the comments are the equations of docs/models.md."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gaiastate.models.container import JointModel, Priors
from gaiastate.models.covariates import loss_rates
from gaiastate.models.efficiency.distribution import ProbitOU
from gaiastate.models.gaps.distribution import GapChain
from gaiastate.models.gaps.scopes import GAPS
from gaiastate.models.integrated import integrate_out
from gaiastate.models.options import ModelOptions
from gaiastate.models.priors import (
    BIN_PRIORS,
    EFFECT_SIGMA,
    NEIGHBOUR_CORRELATION,
    SPREAD_SIGMA,
    time_scale_priors,
)
from gaiastate.models.survey import Survey
from gaiastate.spacecraft.magnitude_bins import N_BINS


def joint_model(
    survey: Survey, priors: Mapping[str, Any] | None = None, explicit: bool = False
) -> JointModel:
    """Build the model; the arguments are those of `build_model`."""
    options = survey.options
    with JointModel(survey) as model, Priors(priors) as free:
        time_scales = [_time_scales(family, options, free) for family in survey.families]
        level = _by_bin("level", options, free) if options.means else pt.zeros(N_BINS)
        log_sd, log_timescale = _by_bin("log_sd", options, free), _by_bin("log_timescale", options, free)
        if options.means and not options.long_cells:
            log_sd = -pt.softplus(-4 * log_sd) / 4  # (6)
        sd = pm.Deterministic("sd", pt.exp(log_sd), dims="mag_bin")
        timescale = pm.Deterministic("timescale", pt.exp(log_timescale), dims="mag_bin")
        processes = pm.Deterministic("processes", pt.stack([level, pt.log(sd), pt.log(timescale)], axis=1))
        effect = _effect(survey, free)

        if explicit:
            detections(survey, processes, time_scales, effect, observed=survey.flags.detected, dims="flag")
        else:
            integrate_out(detections, survey, processes, time_scales, effect)
    return model


def detections(
    survey: Survey,
    processes: Any,
    time_scales: Any,
    effect: Any,
    observed: Any = None,
    dims: str | None = None,
) -> Any:
    """The flags, and the hidden curves and chains behind them, as variables of the enclosing model.

    Args:
        processes: (bin, 3): level, log ε and log l.
        time_scales: (family, 2): q and r.
        effect: (covariate,): β.
    """
    flags, (level, log_sd, log_timescale) = survey.flags, (processes[:, k] for k in range(3))
    scales = {family: (time_scales[k][0], time_scales[k][1]) for k, family in enumerate(survey.families)}
    cell_times = survey.cell_days * (int(flags.t[0] / survey.cell_days) + 0.5 + np.arange(survey.n_cells))

    x = ProbitOU("x", cell_times, level, pt.exp(log_sd), pt.exp(log_timescale))  # (3)
    p = survey.held_factors(flags) * pm.math.invprobit(x[flags.mag_bin, survey.cell(flags.t)])  # (1)
    if survey.covariates is not None:
        p = p * pt.exp(-loss_rates(effect, pt) @ survey.distances())  # (1, 8)
    for layer in [layer for layer in survey.layers if layer != GAPS]:
        chain = layer.chain(flags)
        on = GapChain(layer.name, flags.t, 1.0, *scales[layer.family], chains=chain, dims=dims)  # (2)
        p = p * pt.where(chain < 0, 1, on)  # (1)
    continuous, blocks = survey.options.continuous, survey.blocks()
    return GapChain(
        "detected",
        flags.t,
        p,
        *scales[""],
        continuous=continuous,
        blocks=blocks,
        observed=observed,
        dims=dims,
    )  # (1, 2)


def _time_scales(family: str, options: ModelOptions, free: Priors) -> list[Any]:
    """q and r of a family of chains."""
    return [
        free(name, pm.LogNormal.dist(math.log(median), sigma or 1.0))  # (7)
        if sigma or free.replaces(name)
        else pm.Data(name, median)
        for name, (median, sigma) in zip(
            (f"{family}q", f"{family}r"), time_scale_priors(family, options), strict=True
        )
    ]


def _effect(survey: Survey, free: Priors) -> Any:
    """The coefficient of each covariate, in its own units."""
    if survey.covariates is None:
        return pt.constant(np.zeros(0))
    pm.modelcontext(None).add_coord("covariate", survey.covariates.names)
    low, high = survey.covariates.anchors
    return free("effect", pm.Normal.dist(0, EFFECT_SIGMA / (high - low)), "covariate")  # (9)


def _by_bin(name: str, options: ModelOptions, free: Priors) -> Any:
    """A parameter of each magnitude bin."""
    prior, rho = BIN_PRIORS[name], NEIGHBOUR_CORRELATION
    if not options.pooled or free.replaces(name):
        return free(name, pm.Normal.dist(*prior.alone, shape=N_BINS))  # (7)
    mean = free(f"{name}_mean", pm.Normal.dist(*prior.mean))  # (5)
    spread = free(f"{name}_spread", pm.LogNormal.dist(math.log(prior.spread), SPREAD_SIGMA))  # (5)
    along_magnitude = pm.AR.dist(  # (4)
        rho=pt.stack([mean * (1 - rho), rho]),
        sigma=spread * math.sqrt(1 - rho**2),
        init_dist=pm.Normal.dist(mean, spread),
        constant=True,
        ar_order=1,
        shape=N_BINS,
    )
    return free(name, along_magnitude)
