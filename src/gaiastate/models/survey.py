"""What a model of gaps and efficiency is built on: the flags, their time cells and the held factors."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gaiastate.models.covariates import Covariates
from gaiastate.models.efficiency.dips import Dips
from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import Profile
from gaiastate.models.gaps.scopes import Layer
from gaiastate.models.options import CELL_DAYS, ModelOptions

MOST_BLOCKS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """The data of one model, in order of time."""

    options: ModelOptions
    flags: Flags
    profile: Profile
    dips: Dips | None
    layers: tuple[Layer, ...]
    n_cells: int
    covariates: Covariates | None = field(default=None, kw_only=True)  # the flags carry their values

    @property
    def cell_days(self) -> float:
        """The time over which x is constant."""
        return CELL_DAYS * self.options.stride

    @cached_property
    def families(self) -> list[str]:
        """The prefixes of the layers' time scales; the gaps' comes first and is empty."""
        return [layer.family for layer in self.layers]

    def held_factors(self, flags: Flags) -> NDArray[np.float64]:
        """The factors of the detection probability that are calibrated beforehand."""
        return held_factors(flags, self.profile, self.dips)

    def distances(self) -> NDArray[np.float64]:
        """See `distances_of`."""
        return distances_of(self.flags, self.covariates)

    def cell(self, t: NDArray[np.float64]) -> NDArray[np.int32]:
        """The cell of x that holds each time."""
        return cell_of(t, self.flags.t[0], self.options.stride)

    def blocks(self) -> NDArray[np.intp]:
        """The block of the log-likelihood that holds each flag: equal times, of a day or more, from 0."""
        t = self.flags.t
        period = ((t - t[0]) / max(1.0, (t[-1] - t[0]) / MOST_BLOCKS * (1 + 1e-9))).astype(np.intp)
        return np.cumsum(np.diff(period, prepend=0) > 0)


def cell_of(t: NDArray[np.float64], start: float, stride: int) -> NDArray[np.int32]:
    """The cell of each time, counted from the one that holds `start`."""
    return (t / CELL_DAYS).astype(np.int32) // stride - int(start / CELL_DAYS) // stride


def held_factors(flags: Flags, profile: Profile, dips: Dips | None) -> NDArray[np.float64]:
    """The profile's factor of each flag, times that of any dip."""
    return profile.survival(flags) * (1 if dips is None else dips.factor(flags))


def distances_of(flags: Flags, covariates: Covariates | None) -> NDArray[np.float64]:
    """Those of `Covariates.distances`, with no rows if there are no covariates."""
    return (
        np.zeros((0, len(flags.t))) if covariates is None else covariates.distances(covariates.values(flags))
    )
