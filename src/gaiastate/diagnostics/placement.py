"""Each of the baseline's maximum-likelihood values, placed in a posterior."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from gaiastate.diagnostics import style

_SYMBOLS = {"q": "q (days)", "r": "r (days)", "sd": "ε", "timescale": "l (days)"}


def placement_table(estimate: xr.Dataset, posterior: xr.Dataset) -> pd.DataFrame:
    """A row for each value that the baseline has, with the posterior's 5%, 50% and 95% quantiles.

    `below` is the share of the posterior below the baseline's value, and `mag_bin` is -1 for q and r.
    """
    rows = []
    for name, symbol in _SYMBOLS.items():
        values = np.atleast_1d(estimate[name].to_numpy())
        draws = posterior[name].to_numpy().reshape(-1, len(values))
        for i in np.flatnonzero(np.isfinite(values)):
            low, median, high = np.quantile(draws[:, i], [0.05, 0.5, 0.95])
            mag_bin, below = i if estimate[name].ndim else -1, np.mean(draws[:, i] < values[i])
            rows.append((name, symbol, mag_bin, values[i], low, median, high, below))
    table = pd.DataFrame(
        rows, columns=["name", "symbol", "mag_bin", "baseline", "low", "median", "high", "below"]
    )
    return table.assign(inside=table["baseline"].between(table["low"], table["high"]))


def placement_figure(table: pd.DataFrame, model: str) -> Figure:
    """The table's values over their intervals in the posterior of `model`."""
    figure = style.new_figure(3.5)
    gaps, *per_bin = figure.subplots(1, 3, width_ratios=(1, 3, 3))
    _points(gaps, np.arange(2), table[table["mag_bin"] < 0], model)
    style.tidy(gaps, "Gaps", ylabel="time scale (days)", xlim=(-0.6, 1.6))
    gaps.set_xticks([0, 1], ["q", "r"])
    titles = {"sd": "Size of the efficiency's changes", "timescale": "Time scale of the efficiency's changes"}
    for axes, (name, title) in zip(per_bin, titles.items(), strict=True):
        rows = table[table["name"] == name]
        _points(axes, rows["mag_bin"].to_numpy(), rows, model)
        style.tidy(axes, title, xlabel="G", ylabel=_SYMBOLS[name])
        style.label_bins(axes, rows["mag_bin"].to_numpy())
    figure.legend(*gaps.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def _points(axes: Axes, x: np.ndarray, rows: pd.DataFrame, model: str) -> None:
    axes.vlines(x, rows["low"], rows["high"], color=style.POSTERIOR, lw=5, alpha=0.35)
    axes.plot(
        x, rows["median"], "_", color=style.POSTERIOR, ms=9, mew=2, label=f"{model} posterior: median and 90%"
    )
    axes.plot(x, rows["baseline"], "x", color=style.BASELINE, mew=1.5, label="baseline: maximum likelihood")
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
