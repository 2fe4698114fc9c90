"""The paper's figure: the gaps, above the efficiency by magnitude and time."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray

from gaiastate.diagnostics import style
from gaiastate.spacecraft.clocks import rev_to_t, t_to_rev, t_to_year, year_to_t
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES, N_BINS
from gaiastate.state.fitted import LEAST_FLAGS, State

_COLUMNS = 1200


def overview_figure(state: State, gaps: Mapping[str, NDArray[np.float64]]) -> Figure:
    """A strip for each list of gaps, given as (gap, 2) times at Gaia, and the state's mean efficiency."""
    used = np.flatnonzero(state.constrained)
    bins = np.arange(used[0], used[-1] + 1) if len(used) else np.arange(N_BINS)
    heights = (0.22 * len(gaps) + 0.1, max(2.0, 0.21 * len(bins)))
    figure = style.new_figure(sum(heights) + 1.4)
    above, below = figure.subplots(2, sharex=True, height_ratios=heights)
    _strips(above, gaps)
    _efficiency(figure, below, state, bins)
    years = above.secondary_xaxis(
        "top", functions=(lambda r: t_to_year(rev_to_t(r)), lambda y: t_to_rev(year_to_t(y)))
    )
    years.ticklabel_format(useOffset=False)
    years.set_xlabel("year")
    if not state.attrs.get("converged", True):
        figure.suptitle("NOT CONVERGED", color="#B3261E", x=0.01, ha="left", fontweight="bold")
    return figure


def _strips(axes: Axes, gaps: Mapping[str, NDArray[np.float64]]) -> None:
    for row, (name, spans) in enumerate(gaps.items()):
        start, end = t_to_rev(spans).T
        bars = list(zip(start, end - start, strict=True))
        # The outline keeps a gap of minutes visible on an axis of years.
        axes.broken_barh(bars, (row - 0.4, 0.8), color=style.FIT_COLOURS.get(name, style.MUTED), lw=0.4)
    axes.set_yticks(range(len(gaps)), list(gaps), fontsize=9)
    axes.set(ylim=(len(gaps) - 0.4, -0.6), ylabel="gaps")
    axes.tick_params(left=False, bottom=False)


def _efficiency(figure: Figure, axes: Axes, state: State, bins: NDArray[np.intp]) -> None:
    t = state.cell_times
    width = -(-len(t) // _COLUMNS)
    starts = np.arange(0, len(t), width)
    # Inside a gap the curves follow the prior alone, so they get no weight there.
    observing = 1 - state.outages[0].probability(t)
    weight = np.add.reduceat(observing, starts)
    total = np.add.reduceat(state.moments["mean"][:, bins] * observing[:, None], starts)
    mean = (total / np.maximum(weight, 1e-9)[:, None]).T
    in_gap = weight < 0.5 * np.diff(starts, append=len(t))
    shown = np.ma.masked_where(in_gap | ~state.constrained[bins, None], mean)
    low = min(np.floor(20 * np.quantile(shown.compressed(), 0.01)) / 20, 0.9) if shown.count() else 0.0
    left = t[0] - state.cell_days / 2
    span = t_to_rev(np.array([left, left + len(starts) * width * state.cell_days]))
    image = axes.imshow(
        shown,
        cmap=colormaps["viridis"].with_extremes(bad="white"),
        vmin=low,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
        extent=(span[0], span[1], len(bins), 0),
    )
    for row in np.flatnonzero(~state.constrained[bins]):
        axes.axhspan(int(row), int(row) + 1, color="#DDDDDD", lw=0)
    if not state.constrained.any():
        note = f"No magnitude bin has {LEAST_FLAGS} transits"
        axes.text(0.5, 0.5, note, ha="center", va="center", transform=axes.transAxes)
    axes.set_yticks(range(len(bins) + 1), [f"{g:g}" for g in BIN_EDGES[bins[0] : bins[-1] + 2]], fontsize=9)
    axes.set(xlim=span, ylim=(len(bins), 0), xlabel=style.REVOLUTIONS, ylabel="G (edges of the bins)")
    axes.ticklabel_format(axis="x", useOffset=False)
    figure.colorbar(
        image,
        ax=axes,
        label="detection efficiency",
        format=PercentFormatter(1, decimals=0),
        ticks=MaxNLocator(6, steps=[1, 2, 5, 10]),
        extend="min" if low else "neither",
        pad=0.01,
    )
