"""The figures of the predictive checks and of calibration."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from gaiastate.diagnostics import style
from gaiastate.diagnostics.predictive import FEWEST, Calibration, Check
from gaiastate.models.flags import N_ROWS, N_SITES

_OTHER_COLOURS = ("#000000", "#882255", "#999933", "#888888")  # for models that have no colour of their own
_PERCENT_TICKS = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)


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
    _run_ratios(panels["runs"].inset_axes((0.45, 0.55, 0.53, 0.43)), data["runs"], best)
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


def _run_ratios(axes: Axes, check: Check, fit: str) -> None:
    """The commoner runs over the replicates' median, since a logarithmic axis hides a miss of a tenth."""
    middle = check.band()[1]
    shown = check.tested() & (middle >= FEWEST)
    ratios = Check(
        check.x[shown], check.observed[shown] / middle[shown], check.replicated[:, shown] / middle[shown]
    )
    axes.set_visible(bool(shown.any()))
    if shown.any():
        _band(axes, ratios, style.FIT_COLOURS[fit], fit)
        axes.plot(ratios.x, ratios.observed, "o", color=style.DATA, ms=3)
        axes.set_xscale("log")
        axes.set_xticks(ratios.x[:7], [f"{length:.0f}" for length in ratios.x[:7]])
        axes.minorticks_off()
        axes.tick_params(labelsize=8)
        axes.set_ylabel(f"data / {fit}", fontsize=8)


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
        axes.set_prop_cycle(color=_OTHER_COLOURS)
        for name, curve in curves.items():
            shown = curve.size >= min(FEWEST, curve.size.max())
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
