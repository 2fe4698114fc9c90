"""Run the steps for several chains, and keep what the results need of the hidden state."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numba import njit
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gaiastate.fits.sampler.chain import Chain, Problem
from gaiastate.fits.sampler.latent import Latent
from gaiastate.fits.sampler.outages import LayerPath
from gaiastate.fits.sampler.steps import TUNE, sweep
from gaiastate.models.gaps.scopes import Layer
from gaiastate.parallel import Shared
from gaiastate.spacecraft.magnitude_bins import N_BINS
from gaiastate.state.file import X_STEP

type Floats = NDArray[np.float64]
type Walker = tuple[Chain, Floats]  # a chain and its hyperparameters


class Segment(NamedTuple):
    """The draws of one chain over some sweeps."""

    vectors: Floats  # (sweep, hyperparameter)
    stats: dict[str, NDArray[Any]]
    gaps: list[dict[Layer, LayerPath]]  # thinned
    latents: list[
        tuple[NDArray[np.int8], dict[Layer, LayerPath], Floats]
    ]  # thinned further; x, all layers, β


class Sampler:
    """Several chains, and their draws so far. A parallel `mapper` needs the problem `shared` as well."""

    def __init__(
        self,
        problem: Problem,
        seed: int,
        chains: int,
        tune: int = TUNE,
        mapper: Callable[..., Iterator[Any]] = map,
        shared: Shared[Problem] | None = None,
    ) -> None:
        self.problem, self.seed, self._mapper, self._handle = problem, seed, mapper, shared or problem
        survey, densities = problem
        start, streams = densities.vector(densities.start), np.random.default_rng(seed).spawn(chains)
        self._walkers = [(Chain(Latent(survey), rng, tune), start) for rng in streams]
        self.forget()

    def forget(self) -> None:
        """Drop the draws so far. The chains stay where they are."""
        self.segments: list[list[Segment]] = [[] for _ in self._walkers]
        self._sums, self.draws = np.zeros((4, len(self.problem.survey.hits), N_BINS)), 0

    def advance(self, sweeps: int, thinning: int) -> None:
        """Finish any tuning, then keep more sweeps of each chain and the hidden state of 1 in `thinning`."""
        task = partial(_advance, self._handle, sweeps, thinning)
        for index, (walker, segment, sums) in enumerate(self._mapper(task, list(self._walkers))):
            self._walkers[index] = walker
            self.segments[index].append(segment)
            self._sums += sums[..., :N_BINS]
        self.draws += sweeps

    def vectors(self) -> Floats:
        """The hyperparameters, (chain, draw, hyperparameter)."""
        return np.array([np.concatenate([segment.vectors for segment in chain]) for chain in self.segments])

    def stats(self) -> dict[str, NDArray[Any]]:
        """The steps' statistics by name, each (chain, draw, ...)."""
        return {
            name: np.array(
                [np.concatenate([segment.stats[name] for segment in chain]) for chain in self.segments]
            )
            for name in self.segments[0][0].stats
        }

    def curve_moments(self) -> dict[str, Floats]:
        """By cell and bin: the mean efficiency, and the mean, sd and correlation with the next cell of x."""
        miss, mean, square, product = self._sums / (self.draws // 2 * len(self.segments))
        sd = np.sqrt(np.maximum(square - mean**2, 1e-8))
        lag = np.zeros_like(mean)
        lag[:-1] = np.clip((product[:-1] - mean[:-1] * mean[1:]) / (sd[:-1] * sd[1:]), 0, 1)
        return {"mean": 1 - miss, "x_mean": mean, "x_sd": sd, "x_lag": lag}


def _advance(
    handle: Problem | Shared[Problem], sweeps: int, thinning: int, walker: Walker
) -> tuple[Walker, Segment, Floats]:
    problem = handle if isinstance(handle, Problem) else handle.value
    survey, densities = problem
    step = sweep(problem, pm.Model(model=None))
    # A copy, so that a task can be run twice.
    chain = step.methods[0].common.chain = copy.deepcopy(walker[0])
    point, latent = densities.point(walker[1]), chain.latent
    vectors, rows, gaps, latents = [], [], [], []
    sums = np.zeros((4, *survey.hits.shape))
    with threadpool_limits(1):
        while chain.tuning:
            point, _ = step.step(point)
        for index in range(sweeps):
            point, (first, *_, second) = step.step(point)
            vectors.append(densities.vector(point))
            rows.append(
                first
                | second
                | {"efficiency_mean": latent.efficiency[0], "efficiency_sd": latent.efficiency[1]}
            )
            if index % 2 == 0:
                _accumulate(sums, latent.x, latent.miss)
            if index % thinning == 0:
                x = np.clip(np.rint(latent.x[:, :N_BINS] / X_STEP), -127, 127).astype(np.int8)
                latents.append((x, latent.paths(survey, problem.rates(vectors[-1])), latent.effect))
            elif index % -(-thinning // 5) == 0:
                gaps.append(latent.paths(survey, problem.rates(vectors[-1]), gaps_only=True))
    stats = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return (chain, vectors[-1]), Segment(np.array(vectors), stats, gaps, latents), sums


@njit(cache=True, nogil=True)
def _accumulate(sums: Floats, x: NDArray[np.float32], miss: NDArray[np.float32]) -> None:
    for cell in range(len(x)):
        for lane in range(x.shape[1]):
            here = np.float64(x[cell, lane])
            sums[0, cell, lane] += miss[cell, lane]
            sums[1, cell, lane] += here
            sums[2, cell, lane] += here * here
            sums[3, cell, lane] += here * x[min(cell + 1, len(x) - 1), lane]
