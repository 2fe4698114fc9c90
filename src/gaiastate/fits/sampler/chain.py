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

NO_GRADIENT = np.zeros((N_BINS, 3))  # for `Densities.efficiency`, to get the prior alone


class Problem(NamedTuple):
    """What is to be sampled."""

    survey: Arrangement
    densities: Densities

    @property
    def exact(self) -> bool:
        """Whether the filter's error is corrected. On half-hour cells, too few moves would be accepted."""
        return self.survey.options.long_cells

    def rates(self, vector: Floats) -> dict[str, Rates]:
        """The rates of each family."""
        scales = zip(self.survey.families, self.densities.time_scales(vector)[1].tolist(), strict=True)
        return {family: switching_rates(q, r, self.continuous(family)) for family, (q, r) in scales}

    def continuous(self, family: str) -> bool:
        """Whether a family's chains are processes in continuous time."""
        return self.survey.options.continuous or bool(family)

    def processes(self, vector: Floats) -> Floats:
        """Level, log ε and log l of each bin."""
        return self.densities.efficiency(vector, NO_GRADIENT)[2]


class DesignPoint(NamedTuple):
    """The filter's log-likelihood at one point, less its sweep's `Correction`; data for the surrogate."""

    position: Floats  # the efficiency's hyperparameters
    processes: Floats  # (bin, 3)
    value: Floats  # (bin,)
    gradient: Floats  # (bin, 3)


class BinBlock(NamedTuple):
    """The hyperparameters that set one bin's process and no other's."""

    entries: NDArray[np.intp]  # their places among the efficiency's hyperparameters
    rows: Floats  # their rows of the covariance of all those
    root: Floats  # the Cholesky factor of their own covariance

    @classmethod
    def of(cls, entries: NDArray[np.intp], covariance: Floats) -> "BinBlock":
        """From the covariance of all the efficiency's hyperparameters."""
        return cls(entries, covariance[entries], np.linalg.cholesky(covariance[np.ix_(entries, entries)]))


@dataclass
class Proposal:
    """How the efficiency's hyperparameters are proposed. The warm-up sets all of it."""

    surrogate: Surrogate
    reference: Floats  # a vector in the posterior's bulk
    bins: dict[int, BinBlock]  # all bins that can take Crank-Nicolson steps
    separate: list[int]  # those of them that are left out of the joint move
    joint: NDArray[np.intp]  # the entries of the joint move
    root: Floats  # of their inverse mass matrix
    whole_root: Floats  # the same for all entries
    whole_time: float = 0.0  # of a trajectory of all entries, if one is worth its cost
    step_size: float = 0.25
    merged: int = 0  # if not 0, trajectories follow the filter, with so many cells merged into one
    error_slope: Floats = field(default_factory=NO_GRADIENT.copy)  # of the exact likelihood less the filter's


@dataclass
class Chain:
    """A chain's hidden state and tuning. It adapts for its first `tune` sweeps, and never afterwards."""

    latent: Latent
    rng: np.random.Generator
    tune: int
    sweeps: int = 0
    spreads: dict[str, Floats] = field(default_factory=dict)  # by family, the covariance of its candidates
    angles: Floats = field(default_factory=lambda: np.ones(N_BINS))  # of each bin's Crank-Nicolson step
    widths: Floats | None = None  # of each effect's first interval in slice sampling
    proposal: Proposal | None = None
    design: list[DesignPoint] = field(default_factory=list)  # the proposals of the warm-up so far
    # For each of those and each bin: the move, and the filter's and the surrogate's error over it.
    errors: list[tuple[Floats, Floats, Floats]] = field(default_factory=list)

    @property
    def tuning(self) -> bool:
        """Whether it still adapts."""
        return self.sweeps < self.tune
