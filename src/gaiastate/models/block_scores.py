"""log P(a block of flags | the flags before it, the hyperparameters), with everything hidden integrated out.

An assumed-density filter: it keeps a probability for each chain and a Gaussian for each curve, and after
each flag forgets how they depend on one another. Given the held factors its terms are proper
forecasts, but their sum only approximates the likelihood.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.models.covariates import loss_rates
from gaiastate.models.gaps.recursion import switching_rates
from gaiastate.models.gaps.runs import FAR
from gaiastate.models.survey import Survey

type Floats = NDArray[np.float64]


class BlockScores:
    """A survey's scores as a function of the hyperparameters."""

    def __init__(self, survey: Survey) -> None:
        flags, self._survey = survey.flags, survey
        self._chain = np.column_stack([layer.chain(flags) for layer in survey.layers])
        self._cell_time, self._blocks = survey.cell(flags.t) * survey.cell_days, survey.blocks()
        self._held, self._distances = survey.held_factors(flags), survey.distances()

    def __call__(
        self, detected: NDArray[np.integer], processes: Floats, time_scales: Floats, effect: Floats
    ) -> Floats:
        """The score of each block; the arguments are those of `joint.detections`."""
        survey = self._survey
        scales = dict(zip(survey.families, time_scales, strict=True))
        continuous = survey.options.continuous
        rates = np.array(
            [
                switching_rates(q, r, continuous or bool(family))
                for family, (q, r) in ((layer.family, scales[layer.family]) for layer in survey.layers)
            ]
        )
        survival = self._held * np.exp(-loss_rates(effect) @ self._distances) if len(effect) else self._held
        columns = self._cell_time, survival, self._blocks
        return _filter(
            survey.flags.t, survey.flags.mag_bin, detected > 0, self._chain, *columns, processes, rates
        )


@njit(cache=True, nogil=True, error_model="numpy")
def _filter(
    t: Floats,
    mag_bin: NDArray[np.int8],
    detected: NDArray[np.bool_],
    chain: NDArray[np.int8],
    cell_time: Floats,
    survival: Floats,
    block: NDArray[np.intp],
    processes: Floats,
    rates: Floats,
) -> Floats:
    scores, layers = np.zeros(block[-1] + 1), len(rates)
    off, last = np.zeros((layers, len(processes))), np.full((layers, len(processes)), -FAR)
    variance, timescale = np.exp(2 * processes[:, 1]), np.exp(processes[:, 2])
    mean = processes[:, 0] * np.sqrt(1 + variance)
    m, v, moved = mean.copy(), variance.copy(), np.zeros(len(mean))
    for i in range(len(t)):
        b, open_share = mag_bin[i], survival[i]
        if cell_time[i] > moved[b]:
            keep = math.exp((moved[b] - cell_time[i]) / timescale[b])
            moved[b] = cell_time[i]
            m[b], v[b] = mean[b] + keep * (m[b] - mean[b]), variance[b] + keep * keep * (v[b] - variance[b])
        for layer in range(layers):
            k = chain[i, layer]
            if k >= 0:
                dt = t[i] - last[layer, k]
                last[layer, k] = t[i]
                begin = -rates[layer, 0] * math.expm1(-rates[layer, 1] * dt)
                finish = -rates[layer, 2] * math.expm1(-rates[layer, 3] * dt) if off[layer, k] else 0.0
                off[layer, k] = min(off[layer, k] * (1 - finish) + (1 - off[layer, k]) * begin, 1 - 1e-15)
                open_share *= 1 - off[layer, k]
        scale = 1 / math.sqrt(1 + v[b])
        z = max(m[b] * scale, -35.0)
        p = open_share * 0.5 * math.erfc(-z / math.sqrt(2))
        chance = max(p if detected[i] else 1 - p, 1e-300)
        scores[block[i]] += math.log(chance)
        pull = (
            (1 if detected[i] else -1)
            * open_share
            * math.exp(-0.5 * z * z)
            / (math.sqrt(2 * math.pi) * chance)
        )
        m[b], v[b] = m[b] + v[b] * scale * pull, v[b] - (v[b] * scale) ** 2 * pull * (z + pull)
        for layer in range(layers):
            k = chain[i, layer]
            if k >= 0:
                off[layer, k] = 0.0 if detected[i] else off[layer, k] / chance
    return scores
