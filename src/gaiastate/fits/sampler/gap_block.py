"""The first block of a sweep: each family's time scales with its paths summed out, and then the paths.

The time scales q and r are chosen among candidates, in proportion to their posterior density. The present
value and the candidates are all scattered alike about one random centre, so the choice is reversible
(multiple-proposal Metropolis, Tjelmeland 2004). It is overrelaxed, which halves the time that the number of
events takes to wander. The paths are then drawn by forward filtering and backward sampling.
"""

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.rounding import rounded
from gaiastate.fits.sampler.chain import Chain, Problem
from gaiastate.fits.sampler.gaps.candidates import log_likelihoods
from gaiastate.fits.sampler.gaps.known import known_log_likelihood
from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.models.gaps.recursion import switching_rates
from gaiastate.models.gaps.scopes import GAPS, LONGER, Layer

type Floats = NDArray[np.float64]

_SCANNED = 10  # candidates for the gaps, each of which costs a scan


def update_gaps(problem: Problem, chain: Chain, vector: Floats, every_run: bool = False) -> Floats:
    """Draw the time scales and paths of every layer given the curves, and return the new vector."""
    survey, latent = problem.survey, chain.latent
    for layer in survey.by_layer:
        if len(problem.densities.families[layer.family]):
            vector = _draw_time_scales(problem, chain, vector, layer)
        rates = problem.rates(vector)
        latent.draw_layer(survey, layer, None if every_run else chain.sweeps, rates[layer.family], chain.rng)
        if layer in LONGER:
            latent.swap_gaps(survey, layer, rates, chain.rng)
    if (shorter := list(LONGER)[chain.sweeps % len(LONGER)]) in survey.by_layer:
        latent.swap_outages(survey, shorter, rates, chain.rng)
    return vector


def _draw_time_scales(problem: Problem, chain: Chain, vector: Floats, layer: Layer) -> Floats:
    """The layer's summed runs must be redrawn next."""
    family, count = layer.family, _SCANNED if layer == GAPS else WIDTH
    own = problem.densities.families[family]
    scatter = chain.rng.standard_normal((count, len(own))) @ np.linalg.cholesky(chain.spreads[family]).T
    candidates = np.tile(vector, (count, 1))
    candidates[:, own] = rounded(vector[own] + scatter - scatter[0])
    priors, scales = problem.densities.many_time_scales(candidates)
    q, r = scales[:, problem.survey.families.index(family)].T
    with np.errstate(all="ignore"):
        rates = np.array(np.broadcast_arrays(*switching_rates(q, r, problem.continuous(family))))
        density = priors + log_likelihood(problem, chain, layer, rates)
    density[~(np.isfinite(density) & (q > 0) & (r > 0))] = -np.inf
    chosen = candidates[_overrelaxed(density, np.argsort(candidates[:, own].sum(axis=1)), chain.rng)]
    if chain.tuning:
        # A jump has twice the posterior's covariance or more, which suits the candidates.
        jump, memory = (chosen - vector)[own], max(0.03, 1 / (5 + chain.sweeps / 2))
        spread = 0.8 * np.outer(jump, jump) + (0.05 * jump @ jump + 1e-8) * np.eye(len(own))
        chain.spreads[family] += memory * (spread - chain.spreads[family])
    return chosen


def _overrelaxed(log_density: Floats, order: NDArray[np.intp], rng: np.random.Generator) -> int:
    """The candidate as far from one end of the ordered distribution as candidate 0 is from the other."""
    weights = np.exp(log_density - log_density.max())[order]
    edges, own = np.cumsum(weights), np.argmin(order)
    mirrored = edges[-1] - edges[own] + weights[own] * rng.random()
    return order[min(np.searchsorted(edges, mirrored), np.flatnonzero(weights)[-1])]


def log_likelihood(problem: Problem, chain: Chain, layer: Layer, rates: Floats) -> Floats:
    """For each column of `rates`, up to a constant: with the layer's summed runs free, all else fixed."""
    survey, latent = problem.survey, chain.latent
    arranged = survey.by_layer[layer]
    chance = latent.chances(survey, layer, arranged.summed)
    if arranged.layout is None:
        summed = log_likelihoods(arranged.summed.runs, chance, rates.astype(np.float32))
    else:
        tables = arranged.layout.dt, arranged.layout.if_gap, arranged.layout.if_observing(chance)
        summed = problem.densities.scan(rates.T.copy(), *tables)
    return known_log_likelihood(rates, latent.weights[layer]) + summed
