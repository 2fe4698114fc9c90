"""What a model of the attitude offers to the fits: a likelihood for a day's data, and a smoother."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gaiastate.models.attitude.observations import Observations


class Parameter(NamedTuple):
    """A hyperparameter with one value a day. Fits work on its *coordinate*: the log of a scale, else itself.

    Attributes:
        is_scale: Otherwise it shifts the measurements, and the log-likelihood is a parabola in it.
        guess, spread: The mean and standard deviation of the prior on the typical day's coordinate.
    """

    name: str
    symbol: str
    unit: str
    is_scale: bool
    guess: float
    spread: float

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        """The parameter in its own unit."""
        return np.exp(coordinate) if self.is_scale else coordinate


SIGMA_MEKF = Parameter("sigma_mekf", "σ_MEKF", "mas s^-1.5", True, 0.0, 2.0)
SIGMA_P = Parameter("sigma_p", "σ_p", "mas", True, np.log(50.0), 1.5)
DELTA_C = Parameter("delta_c", "δ_c", "mas", False, 0.0, 100.0)
DELTA_P = Parameter("delta_p", "δ_p", "µas", False, 0.0, 150.0)


class Smoothed(NamedTuple):
    """The attitude at chosen times, given all the observations, in arcseconds.

    Attributes:
        angles: (n, 3) rotation vector, in the body frame, from the commanded attitude to the inferred one.
        covariance: (n, 3, 3) of the attitude's error about the body axes.
        along, across: (n, 2) how far each field points from its commanded place.
        angular_velocity, angular_velocity_error: (n, 3) about the body axes, in arcseconds per second.
    """

    angles: np.ndarray
    covariance: np.ndarray
    along: np.ndarray
    across: np.ndarray
    angular_velocity: np.ndarray
    angular_velocity_error: np.ndarray


type Likelihood = Callable[[np.ndarray, int | None], np.ndarray]
"""Log-likelihoods at points (k, parameters). Given an index, it may omit the terms of the other groups."""

type Schedule = Callable[[np.ndarray], np.ndarray]
"""The coordinates (n, parameters) that hold at each of n times."""


class AttitudeModel(Protocol):
    """A state-space model of the attitude. Instances are small and picklable."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        """The daily hyperparameters."""

    @property
    def groups(self) -> Sequence[Sequence[int]]:
        """Their indices, in groups such that the log-likelihood is a sum of one term for each."""

    def likelihood(self, seen: Observations) -> Likelihood:
        """The likelihood of a stretch of observations, with the attitude marginalised by the filter."""

    def smooth(self, seen: Observations, t: np.ndarray, schedule: Schedule) -> Smoothed:
        """The attitude at increasing times `t`."""

    def calibration(self, seen: Observations, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the place on the focal plane adds to `along` and `across`, at coordinates (n, parameters)."""


def merge_times(t_seen: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two increasing series as one, and a mask of the entries that came from the first."""
    both = np.concatenate([t_seen, t])
    order = np.argsort(both, kind="stable")
    return both[order], order < len(t_seen)
