"""A sampler's draws as the model's variables, and as a fitted state."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph import vectorize_graph

from gaiastate.fits.sampler.densities import Densities
from gaiastate.fits.sampler.outages import draw_outages
from gaiastate.fits.sampler.sampling import Sampler
from gaiastate.models.options import CELL_DAYS
from gaiastate.state.effects import Effects
from gaiastate.state.file import X_STEP
from gaiastate.state.fitted import State
from gaiastate.state.intervals import Intervals

CURVE_DRAWS, GAP_DRAWS = 100, 500  # the most that are stored


def named_draws(
    model: pm.Model, densities: Densities, vectors: NDArray[np.float64]
) -> dict[str, NDArray[Any]]:
    """The free variables and deterministics, each (chain, draw, ...)."""
    variables = model.unobserved_RVs
    vector, outputs = densities.on_vector(model.replace_rvs_by_values(variables))
    batch = pt.dtensor3()
    function = pm.compile(
        [batch], vectorize_graph(outputs, {vector: batch}), mode="FAST_COMPILE", on_unused_input="ignore"
    )
    # A deterministic of constants has no chains or draws of its own.
    return {
        v.name: np.broadcast_to(part, vectors.shape[:2] + part.shape[part.ndim - v.ndim :]).copy()
        for v, part in zip(variables, function(vectors), strict=True)
    }


def posterior_state(sampler: Sampler, curve_draws: int = CURVE_DRAWS) -> State:
    """The gaps, outages and curves that the sampler has drawn."""
    survey = sampler.problem.survey
    segments = [segment for chain in sampler.segments for segment in chain]
    latents = _thin([latent for segment in segments for latent in segment.latents], curve_draws)
    # Gaps are cheap to store, so more of them follow the draws that belong to the curves.
    gaps = _thin([gaps for segment in segments for gaps in segment.gaps], GAP_DRAWS - len(latents))
    intervals = draw_outages(
        survey, [*(paths for _, paths, _ in latents), *gaps], np.random.default_rng(sampler.seed)
    )
    start, end = survey.flags.t[[0, -1]]
    fine = np.arange(int(start / CELL_DAYS), int(end / CELL_DAYS) + 1) // survey.options.stride
    cell, curves = fine - fine[0], np.stack([latent[0].T for latent in latents], axis=1)
    moments = {name: part.astype(np.float32)[cell] for name, part in sampler.curve_moments().items()}
    moments["x_lag"][:-1][np.diff(cell) == 0] = 1
    dips, covariates, effect = survey.dips, survey.covariates, np.array([latent[2] for latent in latents])

    def bin_draws(mag_bin: int) -> NDArray[np.float32]:
        x = curves[mag_bin].take(cell, axis=1) * np.float32(X_STEP)
        return x if dips is None else dips.lower_draws(x, mag_bin)

    return State(
        start=float(start),
        end=float(end),
        cell_days=CELL_DAYS,
        flag_count=survey.flag_count,
        moments=moments if dips is None else dips.lower_moments(moments),
        outages={scope: Intervals.from_draws(part) for scope, part in intervals.items()},
        profile=survey.profile,
        curves=bin_draws,
        attrs={"n_draws": len(latents)},
        effects=None if covariates is None else Effects.of(covariates, effect, survey.flags),
    )


def _thin[T](items: list[T], most: int) -> list[T]:
    return [items[i] for i in np.linspace(0, len(items) - 1, max(0, min(most, len(items)))).astype(int)]
