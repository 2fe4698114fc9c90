"""Posterior predictive checks: flags drawn from a fit, summarised just as the real ones are.

The fit has seen the same flags, so these checks can expose a wrong model but cannot prove a right one.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter
from numpy.typing import NDArray

from gaiastate.diagnostics import style
from gaiastate.models.flags import N_ROWS, N_SITES, Flags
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
_FEWEST = 20  # flags in a point that is drawn
_PERCENT_TICKS = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)


class Check(NamedTuple):
    """One statistic in each of several groups of flags."""

    x: Floats  # (group,) where each is drawn
    observed: Floats  # (group,) NaN where the group has too few flags
    replicated: Floats  # (replicate, group)

    def band(self) -> Floats:
        """The 5%, 50% and 95% quantiles of the replicates."""
        # With these plotting positions a further replicate falls in the band nine times in ten.
        return np.quantile(self.replicated, [0.05, 0.5, 0.95], axis=0, method="weibull")

    def typical_error(self) -> float:
        """The mean distance of the observed values from the replicates' median."""
        return float(np.nanmean(np.abs(self.observed - self.band()[1])))

    def inside(self) -> tuple[int, int]:
        """How many observed values lie in the 90% band, and how many there are."""
        low, _, high = self.band()
        return int(((self.observed >= low) & (self.observed <= high)).sum()), int(
            np.isfinite(self.observed).sum()
        )


class Calibration(NamedTuple):
    """Flags grouped by their predicted probability."""

    size: Floats
    expected: Floats
    detected: Floats

    @property
    def error(self) -> float:
        """The expected calibration error: the mean over flags of their group's |predicted - observed|."""
        return float(np.abs(self.expected - self.detected).sum() / max(self.size.sum(), 1))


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

    period_count = int(np.clip(len(flags.t) // (10 * _FEWEST), 1, _PERIODS))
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
        rates = 1 - missed / np.where(size >= min(_FEWEST, int(size.max())), size, np.nan)
        checks[name] = Check(x, rates[0], rates[1:])
    runs = np.array([miss_runs(outcome) for outcome in outcomes], dtype=float)
    used = np.flatnonzero(runs.any(axis=0)).max(initial=0) + 1
    return checks | {"runs": Check(RUN_EDGES[:used].astype(float), runs[0, :used], runs[1:, :used])}


def calibration(state: State, flags: Flags) -> Calibration:
    """How often the flags are detections, by the probability that the state gives them."""
    p = state.probability(_as_fitted(state, flags))
    level = np.digitize(p, _LEVEL_EDGES)
    return Calibration(*(np.bincount(level, w).astype(float) for w in (None, p, flags.detected)))


def _as_fitted(state: State, flags: Flags) -> Flags:
    return flags._replace(cleaned=flags.cleaned & state.tells_samples_apart)


def _middles(edges: NDArray) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


def predictive_figure(checks: Mapping[str, Mapping[str, Check]]) -> Figure:
    """The data over the 90% bands of each fit's checks, keyed "posterior" or "baseline"."""
    figure = style.new_figure(9)
    layout: list = [["time", "time"], ["excess", "excess"], ["magnitude", "runs"], ["site", "offset"]]
    panels = figure.subplot_mosaic(layout, height_ratios=(3, 2, 4, 4))
    best, data = next(iter(checks.items()))
    _excess(panels.pop("excess"), panels["time"], data["time"], best)
    for name, axes in panels.items():
        for fit, own in reversed(list(checks.items())):
            _band(axes, own[name], style.FIT_COLOURS[fit], f"{fit}: median and 90% of replicates")
        axes.plot(data[name].x, data[name].observed, "o", color=style.DATA, ms=3, label="data", clip_on=False)
        if name != "runs":
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            axes.set(ylabel="detected", ylim=np.clip(axes.get_ylim(), -0.01, 1.005))
    style.tidy(panels["time"], "By time")
    style.tidy(panels["magnitude"], "By magnitude", xlabel="G")
    style.label_bins(panels["magnitude"], np.flatnonzero(np.isfinite(data["magnitude"].observed)))
    style.tidy(
        panels["site"], "By CCD row", xlabel="rows of the preceding field, then of the following field"
    )
    panels["site"].set_xticks(range(N_SITES), [str(site % N_ROWS + 1) for site in range(N_SITES)])
    panels["site"].axvline(N_ROWS - 0.5, color=style.MUTED, lw=0.6)
    style.tidy(panels["offset"], "Across a row", xlabel="distance from the row's centre (arcsec)")
    panels["runs"].set_yscale("symlog", linthresh=1, linscale=0.5)
    style.tidy(panels["runs"], "Runs of misses", xscale="log", xlabel="consecutive misses", ylabel="runs")
    panels["runs"].set_ylim(bottom=0)
    handles = panels["time"].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False, reverse=True)
    return figure


def _excess(axes: Axes, above: Axes, check: Check, fit: str) -> None:
    """The differences by time, which are too small to see beside the gaps."""
    middle = check.band()[1]
    excess = Check(check.x, 100 * (check.observed - middle), 100 * (check.replicated - middle))
    _band(axes, excess, style.FIT_COLOURS[fit], fit)
    axes.plot(excess.x, excess.observed, "o", color=style.DATA, ms=3)
    axes.sharex(above)
    above.tick_params(labelbottom=False)
    style.tidy(axes, "", xlabel=style.REVOLUTIONS, ylabel=f"data − {fit}\n(% of transits)")


def _band(axes: Axes, check: Check, colour: str, label: str) -> None:
    low, middle, high = check.band()
    axes.fill_between(check.x, low, high, color=colour, alpha=0.25, lw=0)
    axes.plot(check.x, middle, "_-", color=colour, lw=1.1, ms=4, label=label)


def calibration_figure(panels: Mapping[str, Mapping[str, Calibration]]) -> Figure:
    """A panel for each title, with a curve for each model."""
    figure = style.new_figure(3.9, max(style.WIDTH * len(panels) / 3, 4.2 * min(len(panels), 2)))
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        limits = (4e-4, 1 - 4e-4)
        axes.plot(limits, limits, color=style.MUTED, lw=0.8)
        for name, curve in curves.items():
            shown = curve.size >= min(_FEWEST, curve.size.max())
            x, y = (np.clip(part[shown] / curve.size[shown], 5e-4, 1 - 5e-4) for part in curve[1:])
            label = f"{name}: {curve.error:.2%}"
            axes.plot(x, y, "o-", ms=3.5, lw=1, color=style.MODEL_COLOURS.get(name), label=label)
        style.tidy(axes, title, xscale="logit", yscale="logit", xlim=limits, ylim=limits)
        for axis, text in ((axes.xaxis, "predicted probability (%)"), (axes.yaxis, "detected (%)")):
            axis.set_ticks(_PERCENT_TICKS, [f"{100 * tick:g}" for tick in _PERCENT_TICKS], fontsize=9)
            axis.set_minor_formatter(NullFormatter())
            axis.set_label_text(text)
        axes.minorticks_off()
        axes.legend(title="calibration error", frameon=False, fontsize=9, title_fontsize=9, loc="upper left")
    return figure
