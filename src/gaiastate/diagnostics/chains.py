"""ArviZ's checks of the sampler: R-hat, ESS, ranks, energy, and prior against posterior."""

import warnings
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from gaiastate.diagnostics import style
from gaiastate.fits.convergence import LEAST_ESS, MOST_RHAT, SUMMARIES

_RANKED = 4
_COLUMNS = 4


def convergence_table(watched: xr.Dataset) -> pd.DataFrame:
    """The median, 90% interval, R-hat and bulk and tail ESS of the `watched_draws`, by name."""
    stacked = watched.to_dataarray("name").to_dataset(name="value")
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {
            "r_hat": az.rhat(stacked),
            "ess_bulk": az.ess(stacked, method="bulk"),
            "ess_tail": az.ess(stacked, method="tail"),
        }
    for name, quantile in (("low", 0.05), ("median", 0.5), ("high", 0.95)):
        columns[name] = stacked.quantile(quantile, ("chain", "draw"))
    table = pd.DataFrame({name: column["value"].to_series() for name, column in columns.items()})
    return table.assign(
        passes=(table["r_hat"] <= MOST_RHAT) & (table[["ess_bulk", "ess_tail"]].min(axis=1) >= LEAST_ESS)
    )


def chain_figures(tree: xr.DataTree, posterior: xr.Dataset, table: pd.DataFrame) -> dict[str, Figure]:
    """The figures `rank`, for the worst R-hats of the `convergence_table`, `energy` and `prior`.

    Args:
        posterior: The `watched_draws`.
    """
    prior = _scalars(tree["prior"].to_dataset())
    # A chain that never moved has no density to draw.
    moving = table[table["high"] > table["low"]]
    figures = {}
    if len(moving):
        worst = list(moving["r_hat"].nlargest(_RANKED).index)
        ranked = xr.DataTree.from_dict({"posterior": posterior[worst].rename({n: _plain(n) for n in worst})})
        figures["rank"] = _plot(az.plot_rank, ranked, 2.6, method="envelope", col_wrap=_COLUMNS)
        for axes, name in zip(figures["rank"].axes, worst, strict=False):
            axes.set_title(f"{_plain(name)}\nR-hat {table['r_hat'][name]:.3f}", fontsize=10)
            axes.set(xlabel="fractional rank", ylabel="")
        figures["rank"].axes[0].set_ylabel("excess over uniform")
        figures["prior"] = _prior_figure(prior, posterior, [name for name in moving.index if name in prior])
    energy = tree["sample_stats"].to_dataset()[["energy"]]
    if np.isfinite(energy["energy"]).all():
        figures["energy"] = _plot(az.plot_energy, xr.DataTree.from_dict({"sample_stats": energy}), 2.6)
    return figures


def _prior_figure(prior: xr.Dataset, posterior: xr.Dataset, names: list[str]) -> Figure:
    """The parameters that belong to no one bin; where they are few, those of the best-known bin too."""
    shown = [name for name in names if "[" not in name or name.startswith("effect[")]
    per_bin = [name for name in names if name not in shown]
    if len(shown) < _COLUMNS and per_bin:
        best = min(per_bin, key=lambda name: float(posterior[name].std() / prior[name].std()))
        shown += [name for name in per_bin if name.endswith(best[best.index("[") :])]
    times = [name for name in shown if name.rsplit("_")[-1] in ("q", "r") and prior[name].min() > 0]
    groups = {
        group: xr.Dataset(
            {"log10 " * (n in times) + _plain(n): np.log10(v[n]) if n in times else v[n] for n in shown}
        )
        for group, v in (("prior", prior), ("posterior", posterior))
    }
    height = 1.5 * -(-len(shown) // _COLUMNS) + 0.3
    colours = [style.MUTED, style.POSTERIOR]
    return _plot(
        az.plot_prior_posterior, xr.DataTree.from_dict(groups), height, col_wrap=_COLUMNS, color=colours
    )


def watched_draws(tree: xr.DataTree) -> xr.Dataset:
    """The free hyperparameters, and those summaries of the gaps and curves that vary."""
    free, stats = tree["posterior"].to_dataset()[list(tree["prior"].data_vars)], tree["sample_stats"]
    draws = _scalars(free.assign({name: stats[name] for name in SUMMARIES if name in stats}))
    summaries = [name for name in map(str, draws) if name.startswith(SUMMARIES)]
    return draws.drop_vars([name for name in summaries if np.ptp(draws[name].to_numpy()) == 0])


def _scalars(dataset: xr.Dataset) -> xr.Dataset:
    """A variable for each element, named as the convergence test names it."""
    return xr.Dataset(
        {
            str(name) + "".join(f"[{i}]" for i in at): (("chain", "draw"), values.to_numpy()[:, :, *at])
            for name, values in dataset.items()
            for at in np.ndindex(values.shape[2:])
        },
        {dim: dataset[dim] for dim in ("chain", "draw")},
    )


def _plain(name: str) -> str:
    """A user's name for a variable, which Matplotlib must not read as mathematics."""
    return name.replace("$", r"\$")


def _plot(function: Callable[..., Any], tree: xr.DataTree, height: float, **options: Any) -> Figure:
    """One of ArviZ's plots, taken away from pyplot so that it opens no window and is shown in no notebook."""
    size = {"figsize": (style.WIDTH, height), "layout": "constrained"}
    with plt.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        figure = function(tree, backend="matplotlib", figure_kwargs=size, **options).viz["figure"].item()
    plt.close(figure)
    for axes in figure.axes:
        axes.title.set_fontsize(10)
        axes.tick_params(labelsize=9)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
