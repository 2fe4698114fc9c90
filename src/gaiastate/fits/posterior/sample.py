"""Sample the joint posterior of a PyMC model from `models.joint`, and return it as an ArviZ DataTree."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.fits.posterior.blocks import Blocks
from gaiastate.fits.posterior.chain import Problem
from gaiastate.fits.posterior.convergence import Convergence, check_convergence
from gaiastate.fits.posterior.sampling import SEGMENT, Sampler
from gaiastate.fits.posterior.warmup import warm_up
from gaiastate.fits.state import Intervals, State
from gaiastate.fits.state_file import X_STEP, state_tree
from gaiastate.models.joint import JointModel
from gaiastate.progress import progress_bar, say

LEAST_DRAWS, MOST_DRAWS = 250, 2000  # per chain
CURVE_DRAWS, GAP_DRAWS = 100, 500  # the most that are stored


def sample_posterior(
    model: JointModel, *, seed: int = 0, chains: int = 4, draws: int | None = None
) -> xr.DataTree:
    """Sample the hyperparameters, the gaps and the efficiency curves together.

    Args:
        model: From `build_model`, with any priors or potentials of your own.
        seed: The same seed gives the same draws.
        chains: At least two.
        draws: Per chain, rounded up to a multiple of 50. By default sampling goes on until R-hat <= 1.01 and
            bulk ESS >= 400 for every hyperparameter, or up to 2,000.

    Returns:
        The groups of docs/outputs.md. If the checks fail there is a `ConvergenceWarning`, the attribute
        `converged` is 0, and `problems` says why.
    """
    if not hasattr(model, "survey"):
        raise InputError("sample_posterior needs a model from gaiastate.build_model")
    if chains < 2 or (draws is not None and draws < 1):
        raise InputError("sampling needs at least two chains and one draw")
    with progress_bar("Compiling the model"):
        problem = Problem(model.survey, Blocks(model))
    sampler = warm_up(problem, seed, chains)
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
    values = sampler.stacked("values")
    processes = values.pop("processes")
    derived = {"sd": np.exp(processes[..., 1]), "timescale": np.exp(processes[..., 2])}
    tree["posterior"] = _dataset(values | derived, model)
    tree["sample_stats"] = _dataset(sampler.stacked("stats"), model)
    prior = pm.draw(model.free_RVs, draws=500, random_seed=seed, mode="FAST_COMPILE")
    tree["prior"] = _dataset(
        {v.name: part[None] for v, part in zip(model.free_RVs, prior, strict=True)}, model
    )
    return tree


def run_sampler(sampler: Sampler, draws: int | None = None) -> Convergence:
    """Take `draws` from each chain; by default, as many as convergence needs."""
    done, target = 0, draws or LEAST_DRAWS
    while True:
        with (
            threadpool_limits(1),
            progress_bar(f"Sampling to {target} draws a chain", target - done) as advance,
        ):
            while done < target:
                sampler.advance()
                done += SEGMENT
                advance(SEGMENT)
        values = sampler.stacked("values")
        free = {name: values[name] for name in sampler.problem.blocks.names}
        convergence = check_convergence(free, sampler.stacked("stats")["diverging"])
        if draws or convergence.mixed() or done >= MOST_DRAWS:
            return convergence
        say(f"Drawing more: {convergence.problems[0]}")
        target = min(done + SEGMENT * (1 + done // 250), MOST_DRAWS)


def posterior_state(sampler: Sampler) -> State:
    """The gaps, outages and curves that the sampler has drawn."""
    survey = sampler.problem.survey
    segments = [segment for chain in sampler.segments for segment in chain]
    latents = _thin([latent for segment in segments for latent in segment.latents], CURVE_DRAWS)
    intervals = {chain: [latent[1][chain] for latent in latents] for chain in survey.switches}
    # Gaps are cheap to store, so more of them follow the draws that belong to the curves.
    intervals[0] += _thin([gaps for segment in segments for gaps in segment.gaps], GAP_DRAWS - len(latents))
    curves, t = np.stack([latent[0] for latent in latents]), survey.switches[0].t
    return State(
        start=float(t[0]),
        end=float(t[-1]),
        cell_days=survey.cell_days,
        flag_count=survey.flag_count,
        moments={name: part.astype(np.float32) for name, part in sampler.curve_moments().items()},
        outages={chain: Intervals.from_draws(part) for chain, part in intervals.items()},
        profile=survey.profile,
        curves=lambda mag_bin: curves[:, :, mag_bin] * np.float32(X_STEP),
        attrs={"n_draws": len(latents)},
    )


def _thin[T](items: list[T], most: int) -> list[T]:
    return [items[i] for i in np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]


def _dataset(arrays: dict[str, Any], model: JointModel) -> xr.Dataset:
    def dims(name: str, array: Any) -> tuple[str, ...]:
        if name in ("sd", "timescale"):
            return ("mag_bin",)
        return model.named_vars_to_dims.get(name) or tuple(f"{name}_dim_{i}" for i in range(array.ndim - 2))

    dataset = xr.Dataset({name: (("chain", "draw", *dims(name, a)), a) for name, a in arrays.items()})
    known = {"chain": dataset.sizes["chain"], "draw": dataset.sizes["draw"], "mag_bin": N_BINS}
    return dataset.assign_coords({dim: np.arange(size) for dim, size in known.items() if dim in dataset.dims})
