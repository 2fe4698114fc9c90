"""The block of the covariates' effects β, given the paths.

It first draws which of the misses that no chain silences were lost to the held factor c. Those say nothing of
β. With f as in `models.covariates`, the others give

    log L(β) = Σ_detections log f + Σ_misses log(1 − f Φ(x))

log f is linear in a flag's distances from the anchors, so the detections enter only through the sums of
theirs. The density has a kink where an effect changes sign, so each coordinate is drawn by slice sampling
with shrinkage (Neal 2003), which needs no gradient.

Real curves are often so high that a miss there is either f's or a dip's. Given x, a small effect is then held
several times more tightly than in its posterior. So β and x are drawn in turn, several times in a sweep.
"""

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.sampler.chain import Chain, Problem
from gaiastate.fits.sampler.curves.filtering import filter_cells
from gaiastate.fits.sampler.curves.metropolis import redraw_blocks
from gaiastate.models.covariates import loss_rates

type Floats = NDArray[np.float64]

_JUMPS, _GAIN = 30.0, 0.05  # the warm-up moves the log of each width by this share towards so many jumps
_ROUNDS, _STRETCH = 5, 16  # draws of β in a sweep; cells of the curves that are redrawn at once between them


def update_effects(problem: Problem, chain: Chain, vector: Floats) -> Floats:
    """Draw the block, in turn with the curves, and return the new vector."""
    survey, latent = problem.survey, chain.latent
    if survey.covariates is None:
        return vector
    if chain.widths is None:
        chain.widths = np.resize(
            1 / np.ptp(survey.covariates.anchors, axis=0), len(problem.densities.effects)
        )
        latent.set_effect(survey, problem.densities.effect(vector)[1])
    vector = _draw_effects(problem, chain, vector)
    # Short cells are dear to redraw, and their curves, which take in the dead strips, are not so high.
    for _ in range(_ROUNDS - 1 if problem.exact and chain.proposal is not None else 0):
        latent.attribute_misses(survey, chain.rng)
        counts = latent.counts(survey)
        redraw_blocks(counts, filter_cells(counts, problem.processes(vector)), latent.x, _STRETCH, chain.rng)
        latent.set_curves(latent.x)
        vector = _draw_effects(problem, chain, vector)
    return vector


def _draw_effects(problem: Problem, chain: Chain, vector: Floats) -> Floats:
    (survey, densities), latent, rng = problem, chain.latent, chain.rng
    assert chain.widths is not None
    miss = latent.miss.take(survey.slot)
    chance = 1 - latent.survival(survey) + latent.survival(survey) * miss
    chosen = np.flatnonzero((latent.silenced == 0) & (rng.random(len(miss)) * chance >= 1 - survey.survival))
    distances, efficiency = (
        survey.miss_distances.take(chosen, axis=1),
        1 - miss[chosen].astype(float).clip(1e-15),
    )

    def density(at: Floats) -> float:
        prior, effect = densities.effect(at)
        rates = loss_rates(effect)
        return (
            prior - rates @ survey.hit_distances + np.log(1 - efficiency * np.exp(-rates @ distances)).sum()
        )

    vector, value = vector.copy(), density(vector)
    for k, entry in enumerate(densities.effects):
        old, level, width = vector[entry], value - rng.standard_exponential(), chain.widths[k]
        ends = old + width * (np.array([0, 1]) - rng.random())
        while True:
            vector[entry] = rng.uniform(*ends)
            if (value := density(vector)) >= level or vector[entry] == old:
                break
            ends[int(vector[entry] > old)] = vector[entry]
        if chain.tuning and vector[entry] != old:
            chain.widths[k] *= (_JUMPS * abs(vector[entry] - old) / width) ** _GAIN
    latent.set_effect(survey, densities.effect(vector)[1])
    return vector
