"""Run the chains in short segments, and keep what the results need of the latent draws."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.fits.posterior.blocks import Nuts
from gaiastate.fits.posterior.chain import Chain, Evaluation, Problem, Proposal
from gaiastate.fits.state_file import X_STEP
from gaiastate.parallel import map_tasks, map_threads

type Floats = NDArray[np.float64]

SEGMENT = 50  # sweeps
_SETTLING = 10  # sweeps of the latent state alone, with which a chain begins


class Segment(NamedTuple):
    """The draws of one chain over `SEGMENT` sweeps."""

    values: list[dict[str, Floats]]
    stats: list[dict[str, Any]]
    evaluations: list[Evaluation]
    gaps: list[Floats]  # thinned; each (gap, 2)
    latents: list[
        tuple[NDArray[np.int8], dict[int, Floats]]
    ]  # thinned further; x, and each chain's intervals


class Sampler:
    """Several chains, and their draws so far."""

    def __init__(self, problem: Problem, proposal: Proposal, chains: list[Chain], thinning: int = 10) -> None:
        self.problem, self.proposal, self._thinning = problem, proposal, thinning
        self._snapshots = [chain.snapshot() for chain in chains]
        self.segments: list[list[Segment]] = [[] for _ in chains]
        self._sums, self._summed = np.zeros((4, len(problem.survey.hits), N_BINS)), 0

    def evaluate(self, positions: Floats) -> list[Evaluation]:
        """`Chain.evaluate`, with the positions dealt out among the chains. None of them moves."""

        def share(index: int) -> list[Evaluation]:
            chain = Chain.resume(self.problem, self._snapshots[index])
            return list(chain.evaluate(self.proposal.surrogate, positions[index :: len(self._snapshots)]))

        return [evaluation for part in map_threads(share, range(len(self._snapshots))) for evaluation in part]

    def burn(self) -> list[Segment]:
        """Run one more segment of every chain, and return it instead of keeping it."""
        return [segment for segment, _ in self._run()]

    def advance(self) -> None:
        """Run and keep one more segment of every chain."""
        for chain, (segment, sums) in zip(self.segments, self._run(), strict=True):
            chain.append(segment)
            self._sums += sums[..., :N_BINS]
            self._summed += SEGMENT // 2

    def _run(self) -> Iterator[tuple[Segment, NDArray[np.float32]]]:
        task = partial(_advance, self.problem, self.proposal, self._thinning)
        for chain, (snapshot, segment, sums) in enumerate(map_tasks(task, list(self._snapshots))):
            self._snapshots[chain] = snapshot
            yield segment, sums

    def stacked(self, field: str) -> dict[str, NDArray[Any]]:
        """The `values` or `stats` by name, each of shape (chain, draw, ...)."""
        chains = [[row for segment in chain for row in getattr(segment, field)] for chain in self.segments]
        return {name: np.array([[row[name] for row in rows] for rows in chains]) for name in chains[0][0]}

    def curve_moments(self) -> dict[str, Floats]:
        """By cell and bin: the mean efficiency, and the mean, sd and correlation with the next cell of x."""
        miss, mean, square, product = self._sums / self._summed
        sd = np.sqrt(np.maximum(square - mean**2, 1e-8))
        lag = np.zeros_like(mean)
        lag[:-1] = np.clip((product[:-1] - mean[:-1] * mean[1:]) / (sd[:-1] * sd[1:]), 0, 1)
        return {"mean": 1 - miss, "x_mean": mean, "x_sd": sd, "x_lag": lag}


def _advance(
    problem: Problem, proposal: Proposal, thinning: int, snapshot: tuple[Any, ...]
) -> tuple[tuple[Any, ...], Segment, NDArray[np.float32]]:
    chain = Chain.resume(problem, snapshot)
    latent, rng = chain.latent, chain.rng
    for _ in range(0 if latent.x.size else _SETTLING):
        latent.draw_switches(chain.rates, rng)
        latent.draw_curves(chain.filter(), rng)
    samplers = [Nuts(tuning, rng) for tuning in proposal.tunings]
    segment, sums = Segment([], [], [], [], []), np.zeros((4, *problem.survey.hits.shape), dtype=np.float32)
    for sweep in range(SEGMENT):
        evaluation, stats = chain.sweep(proposal, samplers, sweep)
        segment.evaluations.append(evaluation)
        segment.stats.append(stats)
        segment.values.append(chain.values())
        if sweep % 2 == 0:
            sums[0] += latent.miss
            sums[1] += latent.x
            sums[2] += latent.x * latent.x
            sums[3, :-1] += latent.x[:-1] * latent.x[1:]
            segment.gaps.append(latent.draw_intervals(0, chain.rates, rng))
        if sweep % thinning == 0:
            intervals = {index: latent.draw_intervals(index, chain.rates, rng) for index in latent.states}
            x = np.clip(np.rint(latent.x[:, :N_BINS] / X_STEP), -127, 127).astype(np.int8)
            segment.latents.append((x, intervals))
    return chain.snapshot(), segment, sums
