"""A fit as a function of the transit: the probability of a detection, its interval and its draws."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from gaiastate.models.flags import N_ROWS, N_SITES, Flags
from gaiastate.models.focal_plane.profile import INTERIOR, Profile
from gaiastate.models.gaps.scopes import SCOPES
from gaiastate.state.effects import Effects
from gaiastate.state.intervals import Chains, Intervals

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]

ALL_DRAWS = slice(None)
LEAST_FLAGS = 100  # a bin with fewer has little but its neighbours' efficiency
# Φ from −_REACH to _REACH, good to 1e-6; and Φ⁻¹(u⁴ / 2) for u from 0 to 1.
_REACH = 6.0
_NORMAL = ndtr(np.linspace(-_REACH, _REACH, 2049))
_SCORES = ndtri(np.maximum(np.linspace(0, 1, 1025) ** 4 / 2, 1e-12))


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
    curves: Callable[[int], np.ndarray] | None = None  # a bin's draws of x, (draw, cell), if they were stored
    attrs: Mapping[str, Any] = field(default_factory=dict)
    effects: Effects | None = None  # if the model has covariates
    curve_unit: float = 1.0  # of the values of `curves`

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The covariates whose values flags should carry. Those of the transit itself are not among them."""
        return () if self.effects is None else tuple(self.effects.covariates.by_star)

    def with_fitted_covariates(self, flags: Flags) -> Flags:
        """Flags of the fit's own run, with the values that their stars were fitted with."""
        return flags if self.effects is None else self.effects.covariates.look_up(flags)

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
        """The probability that neither a gap nor an outage of its row covers each flag."""
        chains, by_site, _ = self._chains
        return 1 - chains.off(flags.t, flags.site + np.int8(N_SITES) * flags.cleaned, by_site)

    @cached_property
    def _chains(self) -> tuple[Chains, NDArray[np.intp], NDArray[np.intp]]:
        """All chains; those that act on each site, then on its cleaned stars; and each bin's bursts."""
        by_site: list[list[int]] = [[] for _ in range(2 * N_SITES)]
        by_bin = np.full((len(self.flag_count), 1), -1)
        for index, (row, cleaned, mag_bin) in enumerate(SCOPES[chain] for chain in self.outages):
            if mag_bin is not None:
                by_bin[mag_bin] = index
            for kind, acting in enumerate(by_site if mag_bin is None else ()):
                if row in (0, kind % N_ROWS + 1) and cleaned in (None, kind >= N_SITES):
                    acting.append(index)
        padded = np.array(list(zip_longest(*by_site, fillvalue=-1)), dtype=np.intp).reshape(-1, len(by_site))
        return Chains(list(self.outages.values())), padded.T.copy(), by_bin

    def probability(self, flags: Flags) -> Floats:
        """The posterior mean of the probability of a detection, taking its factors as independent."""
        return self.summary(flags, quantiles=())[0]

    def summary(
        self, flags: Flags, quantiles: Sequence[float] = (0.05, 0.95), observing: Floats | None = None
    ) -> list[Floats]:
        """`probability`, then its quantiles: zero while a chain is off, else from a Gaussian x and c.

        Args:
            observing: The result of that method, if it is at hand.
        """
        (chains, _, by_bin), mag_bin = self._chains, np.maximum(flags.mag_bin, 0)  # −1 is no bin
        on = self.observing(flags) if observing is None else observing
        if by_bin.max() >= 0:
            on = on * (1 - chains.off(flags.t, mag_bin, by_bin))
        survival, spread = self.survival(flags)
        rows, table = self._side_by_side
        at = rows.take(self._cells(flags.t)) + mag_bin
        return list(_summary(np.array(quantiles, float), on, survival, spread, table, at))

    def survival(self, flags: Flags) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the profile's factor times that of any covariates."""
        mean, sd = self.profile.moments(flags)
        if self.effects is None:
            return mean, sd
        factor, spread = self.effects.moments(flags)
        return mean * factor, np.hypot(sd * factor, mean * spread)

    @cached_property
    def _side_by_side(self) -> tuple[NDArray[np.int32], Singles]:
        """Each cell's first row in a table of the mean and the `gaussian` by bin, which like cells share."""
        mean, sd = self.moments["mean"], self.moments["x_sd"]
        new = np.append(True, ((mean[1:] != mean[:-1]) | (sd[1:] != sd[:-1])).any(axis=1))
        table = np.stack([mean[new], _centre(mean[new], sd[new]), sd[new]], axis=-1)
        return ((np.cumsum(new) - 1) * mean.shape[1]).astype(np.int32), table.reshape(-1, 3)

    def mean_survival(self, cells: NDArray[np.intp]) -> Floats:
        """(cell, bin): what the profile, bursts and covariates leave, averaged over fields, cell and star."""
        moments = self.cell_times[cells] + self.cell_days * (np.arange(10)[:, None] - 4.5) / 10
        share = self.profile.across_the_fields(moments.ravel())
        if self.effects is not None:
            share *= self.effects.average.prod(axis=1).mean()
        for chain, intervals in self.outages.items():
            if (mag_bin := SCOPES[chain].mag_bin) is not None:
                share[:, mag_bin] *= 1 - intervals.probability(moments.ravel())
        return share.reshape(*moments.shape, share.shape[1]).mean(axis=0)

    def survival_draws(self, flags: Flags, which: slice = ALL_DRAWS) -> Singles:
        """Draws of `survival`, (draw, flag). A site and bin, or an edge, errs as one."""
        survival, spread = (part.astype(np.float32) for part in self.profile.moments(flags))
        bins = len(self.flag_count)
        place = np.where(np.abs(flags.offset) < INTERIOR, flags.mag_bin, bins + (flags.offset > 0))
        draws = self._profile_errors[which].take(place * np.intp(N_SITES) + flags.site, axis=1)
        draws *= spread
        draws += survival
        draws.clip(0, 1, out=draws)
        return draws if self.effects is None else draws * self.effects.draws(flags)[: self.n_draws][which]

    @cached_property
    def _profile_errors(self) -> Singles:
        """Standard normal quantiles, shuffled for each place so that they average to nothing."""
        scores = ndtri((np.arange(self.n_draws) + 0.5) / self.n_draws).astype(np.float32)
        places = (len(self.flag_count) + 2) * N_SITES
        return np.random.default_rng(0).permuted(np.tile(scores[:, None], places), axis=0)

    @property
    def n_draws(self) -> int:
        """The number of joint draws."""
        return int(self.attrs.get("n_draws", min(100, *(part.n_draws for part in self.outages.values()))))

    def gaussian(self, mag_bin: int) -> tuple[Singles, Singles]:
        """In each cell, the mean and sd of a Gaussian x that gives the mean efficiency; x may be skewed."""
        mean, sd = (self.moments[name][:, mag_bin] for name in ("mean", "x_sd"))
        return _centre(mean, sd), sd

    def curve_draws(self, mag_bin: int, which: slice = ALL_DRAWS) -> Singles:
        """Draws of x in one bin, (draw, cell). If none were stored, a Markov chain through the `gaussian`."""
        if self.curves is not None:
            return self.curves(mag_bin)[which] * np.float32(self.curve_unit)
        mean, sd = self.gaussian(mag_bin)
        z = np.random.default_rng(mag_bin).standard_normal((self.n_draws, len(mean)), dtype=np.float32)
        _correlate(z, np.ascontiguousarray(self.moments["x_lag"][:, mag_bin]))
        return mean + sd * z[which]

    @cached_property
    def derived(self) -> dict[str, Any]:
        """Where products keep what they make from this fit, so that further calls need not make it again."""
        return {}

    def draws(self, flags: Flags, which: slice = ALL_DRAWS) -> Singles:
        """Joint draws of the probability of a detection, (draw, flag). Draw i is the same in every call."""
        draws = range(self.n_draws)[which]
        result = np.empty((len(draws), len(flags.t)), dtype=np.float32)
        for mag_bin in np.unique(flags.mag_bin):
            part = np.flatnonzero(flags.mag_bin == mag_bin)
            curves = self.curve_draws(int(mag_bin), which)[: self.n_draws]
            result[:, part] = ndtr(curves[:, self._cells(flags.t[part])])
        result *= self.survival_draws(flags, which)
        for chain, intervals in self.outages.items():
            part = np.flatnonzero(SCOPES[chain].covers(flags))
            part = part[intervals.probability(flags.t[part]) > 0]
            for draw, row in zip(draws, result, strict=True) if len(part) else ():
                row[part[intervals.covers(draw, flags.t[part])]] = 0
        return result

    def _cells(self, t: Floats) -> NDArray[np.intp]:
        cells = (t / self.cell_days).astype(np.intp) - int(self.start / self.cell_days)
        return np.clip(cells, 0, len(self.moments["mean"]) - 1)


def _centre(mean: Singles, sd: Singles) -> Singles:
    return ndtri(mean.clip(1e-6, 1 - 1e-6)) * np.hypot(1, sd)


@njit(cache=True, nogil=True, error_model="numpy")
def _summary(
    levels: Floats, on: Floats, survival: Floats, spread: Floats, table: Singles, at: NDArray[np.int32]
) -> Floats:
    """The mean and quantiles of survival × Φ(x), or of zero while off.

    The factors' distances from the median add in squares. Each loop is short, so that many turns overlap.
    """
    result, middle, z = np.empty((1 + len(levels), len(on))), np.empty(len(on)), np.empty(len(on))
    moments = np.empty((len(on), 3), dtype=np.float32)
    for i in range(len(on)):
        moments[i, 0], moments[i, 1], moments[i, 2] = table[at[i], 0], table[at[i], 1], table[at[i], 2]
    for i in range(len(on)):
        result[0, i] = on[i] * survival[i] * moments[i, 0]
    for i in range(len(on) if len(levels) else 0):
        middle[i] = _read(_NORMAL, moments[i, 1] * (0.5 / _REACH) + 0.5)
    for k in range(len(levels)):
        level, row = levels[k], result[1 + k]
        for i in range(len(on)):
            rank = 1 - (1 - level) / max(on[i], 1e-12)
            z[i] = math.copysign(math.sqrt(math.sqrt(2 * max(min(rank, 1 - rank), 0.0))), 0.5 - rank)
        for i in range(len(on)):
            z[i] = _read(_SCORES, abs(z[i])) * math.copysign(1.0, z[i])
        for i in range(len(on)):
            row[i] = _read(_NORMAL, (moments[i, 1] + moments[i, 2] * z[i]) * (0.5 / _REACH) + 0.5)
        for i in range(len(on)):
            reach = math.sqrt((survival[i] * (row[i] - middle[i])) ** 2 + (z[i] * spread[i] * middle[i]) ** 2)
            end = min(max(survival[i] * middle[i] + math.copysign(reach, z[i]), 0.0), 1.0)
            row[i] = 0.0 if (on[i] <= 1 - level) & (on[i] < 1) else end
    return result


@njit(cache=True, nogil=True, forceinline=True)
def _read(table: Floats, place: float) -> float:
    """Interpolate a table whose entries are evenly spaced from 0 to 1."""
    place = min(max(0.0, place), 1.0) * (len(table) - 1)
    k = np.uint32(min(place, len(table) - 2))
    return table[k] + (place - k) * (table[k + np.uint32(1)] - table[k])


@njit(cache=True, nogil=True)
def _correlate(z: Singles, lag: Singles) -> None:
    for row in z:
        for cell in range(1, len(row)):
            row[cell] = lag[cell - 1] * row[cell - 1] + np.sqrt(1 - lag[cell - 1] ** 2) * row[cell]
