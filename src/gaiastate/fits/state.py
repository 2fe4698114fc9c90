"""A fit as a function of the transit: the probability of a detection, its interval and its draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import Profile
from gaiastate.models.gaps.scopes import SCOPES

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]

LEAST_FLAGS = 100  # a bin with fewer has little but its neighbours' efficiency
_SLOTS_PER_DAY, _SLOTS = 16, 100_000


@dataclass(frozen=True)
class Intervals:
    """Draws of the times when one two-state chain is off, in order of draw and then of time."""

    draw: NDArray[np.integer]
    start: Floats
    end: Floats
    n_draws: int

    @classmethod
    def from_draws(cls, draws: Sequence[Floats]) -> "Intervals":
        """From one array of shape (interval, 2) per draw."""
        start, end = np.concatenate(draws).T
        return cls(np.repeat(np.arange(len(draws)), [len(part) for part in draws]), start, end, len(draws))

    @cached_property
    def steps(self) -> tuple[Floats, Floats]:
        """The times when the probability of being off changes, and its value before each and after all."""
        times = np.concatenate([self.start, np.nextafter(self.end, np.inf)])
        order = np.argsort(times)
        return times[order], np.append(0, np.cumsum(np.where(order < len(self.start), 1, -1))) / self.n_draws

    def probability(self, t: Floats) -> Floats:
        """The share of draws that are off at each time."""
        times, shares = self.steps
        result = self._steady.take((t * _SLOTS_PER_DAY).astype(np.intp), mode="clip")
        changing = np.flatnonzero(result < 0)
        result[changing] = shares[np.searchsorted(times, t[changing], side="right")]
        return result

    @cached_property
    def _steady(self) -> Floats:
        """`probability` in each slot of time from zero, or -1 where it changes and must be searched for."""
        times, shares = self.steps
        slots = np.clip(times * _SLOTS_PER_DAY, 0, _SLOTS - 1).astype(np.intp)
        steady = np.repeat(shares, np.diff(slots, prepend=0, append=slots.max(initial=0) + 2))
        steady[slots] = -1
        return steady

    def covers(self, draw: int, t: Floats) -> NDArray[np.bool_]:
        """Whether one draw is off at each time."""
        part = slice(*np.searchsorted(self.draw, [draw, draw + 1]))
        return np.searchsorted(self.start[part], t, side="right") > np.searchsorted(self.end[part], t)


@dataclass(frozen=True)
class State:
    """Gaia's state between `start` and `end`. The methods expect flags for which `knows` is true."""

    start: float
    end: float
    cell_days: float
    flag_count: NDArray[np.integer]  # (bin,)
    moments: Mapping[str, Singles]  # mean (of the efficiency), x_mean, x_sd, x_lag; each (cell, bin)
    outages: Mapping[int, Intervals]  # by index into SCOPES; 0 is the gaps
    profile: Profile
    curves: Callable[[int], Singles] | None = None  # a bin's draws of x, (draw, cell), if they were stored
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def cell_times(self) -> Floats:
        """The middle of each time cell."""
        return (
            int(self.start / self.cell_days) + np.arange(len(self.moments["mean"])) + 0.5
        ) * self.cell_days

    @property
    def constrained(self) -> NDArray[np.bool_]:
        """Whether each magnitude bin had flags enough to speak for itself."""
        return self.flag_count >= LEAST_FLAGS

    @property
    def tells_samples_apart(self) -> bool:
        """Whether cleaned stars were fitted beside others. If not, give every flag as not cleaned."""
        return any(SCOPES[chain].cleaned for chain in self.outages)

    def knows(self, flags: Flags) -> NDArray[np.bool_]:
        """Whether each flag lies in the fitted span and in a constrained bin."""
        inside = (flags.t >= self.start) & (flags.t <= self.end)
        return inside & (flags.mag_bin >= 0) & self.constrained[flags.mag_bin]

    def observing(self, flags: Flags) -> Floats:
        """The probability that neither a gap nor an outage covers each flag."""
        chance = np.ones(len(flags.t))
        for chain, intervals in self.outages.items():
            covered = np.flatnonzero(SCOPES[chain].covers(flags))
            chance[covered] *= 1 - intervals.probability(flags.t[covered])
        return chance

    def probability(self, flags: Flags) -> Floats:
        """The posterior mean of the probability of a detection, taking its factors as independent."""
        efficiency = self.moments["mean"][self._cells(flags.t), flags.mag_bin]
        return self.observing(flags) * self.profile.survival(flags) * efficiency

    def summary(
        self, flags: Flags, quantiles: Sequence[float] = (0.05, 0.95), observing: Floats | None = None
    ) -> list[Floats]:
        """`probability`, then its quantiles: zero in a gap, and from a Gaussian x outside one.

        Args:
            observing: The result of that method, if it is at hand.
        """
        at = self._cells(flags.t) * len(self.flag_count) + flags.mag_bin
        observing = self.observing(flags) if observing is None else observing
        survival, doubtful = self.profile.survival(flags), np.flatnonzero(observing < 1)
        efficiency, mean, sd = (self.moments[name].take(at) for name in ("mean", "x_mean", "x_sd"))
        results = [observing * survival * efficiency]
        for quantile in quantiles:
            rank = 1 - (1 - quantile) / np.maximum(observing[doubtful], 1e-12)
            z = np.full(len(at), ndtri(max(quantile, 1e-12)))
            z[doubtful] = ndtri(np.maximum(rank, 1e-12))
            results.append(survival * ndtr(mean + sd * z))
            results[-1][doubtful[rank <= 0]] = 0
        return results

    @property
    def n_draws(self) -> int:
        """The number of joint draws."""
        return int(self.attrs.get("n_draws", min(100, *(part.n_draws for part in self.outages.values()))))

    def curve_draws(self, mag_bin: int) -> Singles:
        """Draws of x in one bin, (draw, cell). If none were stored, a Markov chain with their moments."""
        if self.curves is not None:
            return self.curves(mag_bin)
        mean, sd, lag = (self.moments[name][:, mag_bin] for name in ("x_mean", "x_sd", "x_lag"))
        z = np.random.default_rng(mag_bin).standard_normal((self.n_draws, len(mean)), dtype=np.float32)
        _correlate(z, np.ascontiguousarray(lag))
        return mean + sd * z

    def draws(self, flags: Flags) -> Singles:
        """Joint draws of the probability of a detection, (draw, flag). Draw i is the same in every call."""
        result = np.empty((self.n_draws, len(flags.t)), dtype=np.float32)
        for mag_bin in np.unique(flags.mag_bin):
            part = np.flatnonzero(flags.mag_bin == mag_bin)
            result[:, part] = ndtr(self.curve_draws(int(mag_bin))[: self.n_draws, self._cells(flags.t[part])])
        result *= self.profile.survival(flags).astype(np.float32)
        for chain, intervals in self.outages.items():
            part = np.flatnonzero(SCOPES[chain].covers(flags) & (intervals.probability(flags.t) > 0))
            for draw, row in enumerate(result):
                row[part[intervals.covers(draw, flags.t[part])]] = 0
        return result

    def _cells(self, t: Floats) -> NDArray[np.intp]:
        cells = (t / self.cell_days).astype(np.intp) - int(self.start / self.cell_days)
        return np.clip(cells, 0, len(self.moments["mean"]) - 1)


@njit(cache=True, nogil=True)
def _correlate(z: Singles, lag: Singles) -> None:
    for row in z:
        for cell in range(1, len(row)):
            row[cell] = lag[cell - 1] * row[cell - 1] + np.sqrt(1 - lag[cell - 1] ** 2) * row[cell]
