"""The block of the covariates' effects β, given the curves and the paths.

With the cause of each miss summed out, and f as in `models.covariates`,

    log L(β) = Σ_detections log f + Σ_misses log(1 − c f Φ(x))

over the misses that no chain silences. log f is linear in a flag's distances from the anchors, so the
detections enter only through the sums of theirs. The density has a kink where an effect changes sign, so each
coordinate is drawn by slice sampling with shrinkage (Neal 2003), which needs no gradient.
"""

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.sampler.chain import Chain, Problem
from gaiastate.models.covariates import loss_rates

type Floats = NDArray[np.float64]

_JUMPS, _GAIN = 10.0, 0.2  # the warm-up moves the log of each width by this share towards so many jumps


def update_effects(problem: Problem, chain: Chain, vector: Floats) -> Floats:
    """Draw the block, give the chain's misses their new factors, and return the new vector."""
    (survey, densities), latent, rng = problem, chain.latent, chain.rng
    if survey.covariates is None:
        return vector
    if chain.widths is None:
        chain.widths = np.resize(1 / np.ptp(survey.covariates.anchors, axis=0), len(densities.effects))
    chosen = np.flatnonzero(latent.silenced == 0)
    distances = survey.miss_distances.take(chosen, axis=1)
    chance = survey.survival[chosen] * (1 - latent.miss.take(survey.slot[chosen]).astype(float).clip(1e-15))

    def density(at: Floats) -> float:
        prior, effect = densities.effect(at)
        rates = loss_rates(effect)
        return prior - rates @ survey.hit_distances + np.log(1 - chance * np.exp(-rates @ distances)).sum()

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
