"""What the steps share: the problem, and all that one Markov chain carries besides its PyMC point."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.sampler.arrangement import Arrangement
from gaiastate.fits.sampler.curves.surrogate import Surrogate
from gaiastate.fits.sampler.densities import Densities
from gaiastate.fits.sampler.latent import Latent
from gaiastate.models.gaps.recursion import Rates, switching_rates
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]

NO_PULL = np.zeros((N_BINS, 3))


class Problem(NamedTuple):
    """What is to be sampled."""

    survey: Arrangement
    densities: Densities

    def rates(self, vector: Floats) -> dict[str, Rates]:
        """The rates of each family."""
        scales = zip(self.survey.families, self.densities.time_scales(vector)[1].tolist(), strict=True)
        return {family: switching_rates(q, r, self.continuous(family)) for family, (q, r) in scales}

    def continuous(self, family: str) -> bool:
        """Whether a family's chains are processes in continuous time."""
        return self.survey.options.continuous or bool(family)

    def processes(self, vector: Floats) -> Floats:
        """Level, log ε and log l of each bin."""
        return self.densities.efficiency(vector, NO_PULL)[2]


class Trial(NamedTuple):
    """What the filter said of one proposal of the efficiency's hyperparameters, less the sweep's tilt."""

    position: Floats
    processes: Floats
    value: Floats
    gradient: Floats


class Alone(NamedTuple):
    """A bin whose hyperparameters move on their own."""

    entries: NDArray[np.intp]  # in the block
    rows: Floats  # theirs, of the block's covariance
    root: Floats  # of their own covariance

    @classmethod
    def of(cls, entries: NDArray[np.intp], covariance: Floats) -> "Alone":
        """From the covariance of the whole block."""
        return cls(entries, covariance[entries], np.linalg.cholesky(covariance[np.ix_(entries, entries)]))


@dataclass
class Lattice:
    """How a bin's hyperparameters are proposed when its curve is summed out on a lattice."""

    at: NDArray[np.intp]  # their entries in the vector
    reference: Floats  # their values in the posterior's bulk
    root: Floats  # symmetric, of their covariance given all others
    slope: Floats  # the log-likelihood's gradient is about slope - bend @ values
    bend: Floats
    prior_bend: Floats
    turn: float = 1.2
    lessons: list[tuple[Floats, Floats]] = field(default_factory=list)  # each a slope and a bend


@dataclass
class Proposal:
    """How the efficiency's hyperparameters are proposed."""

    surrogate: Surrogate
    reference: Floats  # a vector in the posterior's bulk
    joint: NDArray[np.intp]  # the entries of the block that move together
    root: Floats  # of their inverse mass matrix
    alone: dict[int, Alone]  # by bin
    whole_root: Floats  # of the whole block's inverse mass matrix
    each: dict[int, Alone] = field(default_factory=dict)  # all bins that could move alone
    whole_time: float = 0.0  # of a path of the whole block, if one is worth its cost
    step_size: float = 0.25
    merged: int = 0  # if not 0, the joint paths follow the filter, on so many cells merged into one
    apart: list[int] = field(default_factory=list)  # the bins whose hyperparameters move only on lattices
    bias: Floats = field(default_factory=NO_PULL.copy)  # the slope of the exact likelihood less the filter's


@dataclass
class Chain:
    """A chain's hidden state and tuning. It adapts for its first `tune` sweeps, and never afterwards."""

    latent: Latent
    rng: np.random.Generator
    tune: int
    sweeps: int = 0
    spreads: dict[str, Floats] = field(default_factory=dict)  # by family, the covariance of its candidates
    turns: Floats = field(default_factory=lambda: np.ones(N_BINS))  # of each bin that moves alone
    proposal: Proposal | None = None
    lattices: dict[int, Lattice] = field(default_factory=dict)  # by bin
    # The squared jumps of each hyperparameter since the last refit, in either block.
    jumps: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    trials: list[Trial] = field(default_factory=list)
    # For each trial and bin: the move, and the filter's and the surrogate's error over it.
    errors: list[tuple[Floats, Floats, Floats]] = field(default_factory=list)

    @property
    def tuning(self) -> bool:
        """Whether it still adapts."""
        return self.sweeps < self.tune

    def count_jump(self, block: int, old: Floats, new: Floats) -> None:
        """While lattices are on trial, note how far a block moved."""
        if self.tuning and self.lattices:
            self.jumps[block] += (new - old) ** 2
