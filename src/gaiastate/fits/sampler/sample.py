"""Sample the joint posterior of a PyMC model from `models.joint`, and return it as an ArviZ DataTree."""

import math
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.fits.convergence import MOST_RHAT, SUMMARIES, Convergence, check_convergence
from gaiastate.fits.sampler.chain import Problem
from gaiastate.fits.sampler.densities import Densities, survey_of
from gaiastate.fits.sampler.forks import chain_mapper
from gaiastate.fits.sampler.results import named_draws, posterior_state
from gaiastate.fits.sampler.sampling import Sampler
from gaiastate.fits.sampler.steps import TUNE
from gaiastate.parallel import share
from gaiastate.progress import progress_bar, say
from gaiastate.state.file import state_tree

SEGMENT, LEAST_DRAWS, MOST_DRAWS = 50, 300, 8000  # per chain
CONFIRMATION = 0.2  # a pass must hold again after this share of further draws
_UNSETTLED = 1.1  # R-hat


def sample_posterior(
    model: pm.Model, *, seed: int = 0, chains: int = 4, draws: int | None = None
) -> xr.DataTree:
    """Sample a model by the same steps as `pm.sample`, until it converges, and keep its gaps and curves too.

    Args:
        model: From `build_model`, with any priors, potentials or deterministics of your own.
        seed: The same seed gives the same draws.
        chains: At least two.
        draws: Per chain, rounded up to a multiple of 50. By default sampling goes on until the checks of
            docs/models.md pass twice running, or up to 8,000.

    Returns:
        The groups of docs/outputs.md. If the checks fail there is a `ConvergenceWarning`, the attribute
        `converged` is 0, and `problems` says why.
    """
    survey = survey_of(model)
    if chains < 2 or (draws is not None and draws < 1):
        raise InputError("sampling needs at least two chains and one draw")
    with progress_bar("Compiling the model"):
        densities = Densities(model)
    if densities.hidden:
        raise InputError("sample_posterior keeps the curves itself; build the model without explicit=True")
    problem = Problem(survey, densities)
    tune = min(TUNE if problem.exact else TUNE // 2, max(draws or TUNE, SEGMENT))
    with share(Problem(survey.without_flags(), densities)) as shared, chain_mapper(chains) as mapper:
        sampler = Sampler(problem, seed, chains, tune, mapper, shared)
        convergence = run_sampler(sampler, draws)
    if convergence.problems:
        message = "the posterior has NOT CONVERGED: " + "; ".join(convergence.problems)
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    tree = state_tree(posterior_state(sampler))
    tree.attrs |= convergence._asdict() | {
        "method": "posterior",
        "seed": seed,
        "converged": int(not convergence.problems),
        "problems": "; ".join(convergence.problems),
    }
    tree["posterior"] = _dataset(named_draws(model, densities, sampler.vectors()), model)
    tree["sample_stats"] = _dataset(sampler.stats(), model)
    tree["prior"] = _dataset(_prior_draws(model, seed), model)
    return tree


def run_sampler(sampler: Sampler, draws: int | None = None) -> Convergence:
    """Take `draws` from each chain; by default, as many as convergence and its confirmation need."""
    target, passed = draws or LEAST_DRAWS, False
    while True:
        target = SEGMENT * math.ceil(target / SEGMENT)
        with progress_bar(f"{'Confirming with' if passed else 'Sampling to'} {target} draws a chain"):
            sampler.advance(target - sampler.draws, thinning=max(2, target // 30))
        convergence = _check(sampler)
        if draws or (passed and convergence.mixed()) or (target >= MOST_DRAWS and not convergence.mixed()):
            return convergence
        if not (passed := convergence.mixed()):
            say(f"Drawing more: {convergence.problems[0]}")
        if target == LEAST_DRAWS and convergence.max_rhat > _UNSETTLED:
            sampler.forget()  # the chains had not yet left their starts behind
        growth = np.clip((convergence.max_rhat - 1) / (MOST_RHAT - 1), 1.2, 1.6)
        target = int(target * (1 + CONFIRMATION)) if passed else min(int(target * growth), MOST_DRAWS)


def _check(sampler: Sampler) -> Convergence:
    """Ranks are the same on the sampler's scale as on a variable's own."""
    densities, vectors, stats = sampler.problem.densities, sampler.vectors(), sampler.stats()
    free = {
        name: vectors[..., at].reshape(*vectors.shape[:2], *densities.start[value.name].shape)
        for name, (value, at) in zip(densities.names, densities.places.items(), strict=True)
    }
    return check_convergence(free, stats["diverging"], {name: stats[name] for name in SUMMARIES})


def _prior_draws(model: pm.Model, seed: int) -> dict[str, Any]:
    """Of the free variables, with potentials ignored; none if a prior is improper."""
    try:
        draws = pm.draw(model.free_RVs, draws=500, random_seed=seed, mode="FAST_COMPILE")
    except NotImplementedError:
        return {}
    return {variable.name: part[None] for variable, part in zip(model.free_RVs, draws, strict=True)}


def _dataset(arrays: dict[str, Any], model: pm.Model) -> xr.Dataset:
    def dims(name: str, array: Any) -> list[str]:
        given = ("mag_bin",) if name in SUMMARIES[1:] else model.named_vars_to_dims.get(name, ())
        return [(given[i] if i < len(given) else None) or f"{name}_dim_{i}" for i in range(array.ndim - 2)]

    dataset = xr.Dataset({name: (("chain", "draw", *dims(name, a)), a) for name, a in arrays.items()})
    coords = {dim: range(size) for dim, size in dataset.sizes.items()}
    coords |= {dim: values for dim, values in model.coords.items() if dim in coords and values is not None}
    return dataset.assign_coords({dim: np.array(values) for dim, values in coords.items()})
