"""Posterior predictive checks: flags drawn from a fit, summarised just as the real ones are.

The fit has seen the same flags, so these checks can expose a wrong model but cannot prove a right one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from gaiastate.models.flags import N_SITES, Flags
from gaiastate.models.gaps.runs import stretches_of
from gaiastate.spacecraft.clocks import t_to_rev
from gaiastate.spacecraft.magnitude_bins import N_BINS
from gaiastate.state.fitted import State

type Floats = NDArray[np.float64]

REPLICATES = 50
RUN_EDGES = np.unique(np.round(2 ** np.arange(0, 24, 0.5))).astype(int)
_OFFSET_EDGES = np.array([0, 30, 60, 90, 120, 140, 150, 155, 160, 164, 167, 170, 172, 174, 176, 180])
_LEVEL_EDGES = np.array([0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998])
_PERIODS = 100
FEWEST = 20  # flags in a point that is drawn
_LEAST_INSIDE = 0.7  # of a check's points, in 90% bands; the points are correlated and the bands noisy
_LEAST_P_VALUE = 1e-4  # of χ²; so small since the replicates' own mean and variance are noisy


class Check(NamedTuple):
    """One statistic in each of several groups of flags."""

    x: Floats  # (group,) where each is drawn
    observed: Floats  # (group,) NaN where the group has too few flags
    replicated: Floats  # (replicate, group)
    step: Floats | float = 1.0  # (group,) what one more flag or run changes the statistic by

    def band(self) -> Floats:
        """The 5%, 50% and 95% quantiles of the replicates."""
        # With these plotting positions a further replicate falls in the band nine times in ten.
        return np.quantile(self.replicated, [0.05, 0.5, 0.95], axis=0, method="weibull")

    def tested(self) -> NDArray[np.bool_]:
        """Which groups count: those that could have failed, and any that did.

        Replicates reuse the gaps that were fitted to the same flags. Where those gaps alone set a statistic,
        such as the number of very long runs, its band has no width, and agreement shows nothing.
        """
        low, _, high = self.band()
        return np.isfinite(self.observed) & ((high > low) | (self.observed != low))

    def outside(self) -> NDArray[np.bool_]:
        """Which observed values lie outside the 90% band."""
        low, _, high = self.band()
        return (self.observed < low) | (self.observed > high)

    def inside(self) -> tuple[int, int]:
        """How many of the `tested` values lie in the 90% band, and how many there are."""
        total = int(self.tested().sum())
        return total - int(self.outside().sum()), total

    def scores(self) -> Floats:
        """(observed − mean) / sd of the replicates, with an sd of at least one `step`; 0 if not `tested`."""
        sd = np.maximum(self.replicated.std(axis=0, ddof=1), self.step)
        return np.where(self.tested(), (self.observed - self.replicated.mean(axis=0)) / sd, 0)

    def fails(self) -> bool:
        """Whether too many values lie outside the band, or χ² = Σ scores² is too large, for chance."""
        inside, total = self.inside()
        too_few = inside < min(_LEAST_INSIDE * total, total - 2)  # a stray point or two is chance
        return too_few or bool(np.sum(self.scores() ** 2) > self.most_chi_square())

    def most_chi_square(self) -> float:
        """The largest χ² that passes."""
        return float(chdtri(max(self.tested().sum(), 1), _LEAST_P_VALUE))

    def worst(self) -> int:
        """The group with the largest score."""
        return int(np.abs(self.scores()).argmax())

    def errors(self) -> Floats:
        """The distances of the `tested` values from the replicates' median."""
        return np.abs(self.observed - self.band()[1])[self.tested()]


class Calibration(NamedTuple):
    """Flags grouped by their predicted probability."""

    size: Floats
    expected: Floats
    detected: Floats

    @property
    def error(self) -> float:
        """The expected calibration error: the mean over flags of their group's |predicted - observed|."""
        return float(np.abs(self.expected - self.detected).sum() / max(self.size.sum(), 1))

    @property
    def most_by_chance(self) -> float:
        """The `error` of right probabilities: its mean and two sds, from half-normal errors in each group."""
        variance = self.expected * (1 - self.expected / np.maximum(self.size, 1))
        mean, sd = np.sqrt(2 / np.pi * variance).sum(), np.sqrt((1 - 2 / np.pi) * variance.sum())
        return float((mean + 2 * sd) / max(self.size.sum(), 1))


def miss_runs(detected: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The number of runs of consecutive misses, by length in the bins that start at `RUN_EDGES`."""
    lengths = np.diff(stretches_of(~detected))[:, 0]
    which = np.searchsorted(RUN_EDGES, lengths, side="right") - 1
    return np.bincount(which, minlength=len(RUN_EDGES))


def predictive_checks(state: State, flags: Flags) -> dict[str, Check]:
    """The checks `magnitude`, `time`, `site`, `offset` and `runs`, for flags in order of time."""
    flags, rng = _as_fitted(state, flags), np.random.default_rng(0)
    if state.attrs.get("method") == "ml":
        chances = state.probability(flags).astype(np.float32)[None]
    else:
        chances = replace(state, attrs={"n_draws": min(state.n_draws, REPLICATES)}).draws(flags)
    outcomes = [flags.detected]
    outcomes += [rng.random(len(flags.t), np.float32) < chances[i % len(chances)] for i in range(REPLICATES)]
    misses = [np.flatnonzero(~outcome) for outcome in outcomes]

    period_count = int(np.clip(len(flags.t) // (10 * FEWEST), 1, _PERIODS))
    periods = np.linspace(flags.t[0], flags.t[-1], period_count + 1)
    groups: dict[str, tuple[NDArray, NDArray]] = {
        "magnitude": (np.arange(N_BINS), flags.mag_bin),
        "time": (t_to_rev(_middles(periods)), np.digitize(flags.t, periods[1:-1])),
        "site": (np.arange(N_SITES), flags.site),
        "offset": (_middles(_OFFSET_EDGES), np.digitize(np.abs(flags.offset), _OFFSET_EDGES[1:-1])),
    }
    checks = {}
    for name, (x, group) in groups.items():
        size = np.bincount(group, minlength=len(x))
        missed = np.array([np.bincount(group[part], minlength=len(x)) for part in misses])
        rates = 1 - missed / np.where(size >= min(FEWEST, int(size.max())), size, np.nan)
        checks[name] = Check(x, rates[0], rates[1:], 1 / np.maximum(size, 1))
    runs = np.array([miss_runs(outcome) for outcome in outcomes], dtype=float)
    used = np.flatnonzero(runs.any(axis=0)).max(initial=0) + 1
    return checks | {"runs": Check(RUN_EDGES[:used].astype(float), runs[0, :used], runs[1:, :used])}


def calibration(state: State, flags: Flags) -> Calibration:
    """How often the flags are detections, by the probability that the state gives them."""
    p = state.probability(_as_fitted(state, flags))
    level = np.digitize(p, _LEVEL_EDGES)
    return Calibration(*(np.bincount(level, w).astype(float) for w in (None, p, flags.detected)))


def _as_fitted(state: State, flags: Flags) -> Flags:
    return state.with_fitted_covariates(flags._replace(cleaned=flags.cleaned & state.tells_samples_apart))


def _middles(edges: NDArray) -> Floats:
    return (edges[1:] + edges[:-1]) / 2
