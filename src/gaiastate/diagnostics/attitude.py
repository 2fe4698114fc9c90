"""The attitude's figures, and its hyperparameters beside those of Boubert et al."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from gaiastate.fits.attitude.fit import load_attitude
from gaiastate.spacecraft.clocks import rev_to_t, t_to_rev, t_to_year, year_to_t
from gaiastate.storage.attitude import attitude_stages
from gaiastate.storage.run_folder import RunFolder

# The paper's 16th, 50th and 84th percentiles for DR2, in our units. Its z axis is minus ours.
PAPER = {
    "sigma_mekf": (1.20, 1.28, 1.34),
    "sigma_p": (52.94, 56.04, 61.80),
    "delta_c": (28.28, 31.61, 37.74),
    "delta_p": (-46.93, -43.70, -41.90),
}
PAPER_OFFSETS = (-12.9, 11.4)
# Our δ_c corrects the whole row pitch. The paper's seems to leave out the share of the row's 1,966 pixels.
_PIXELS_SHARE = 1.966  # mas of pitch per µas of δ_p
_PAPER_PITCH = PAPER["delta_c"][1] + _PIXELS_SHARE * PAPER["delta_p"][1]
_FIELDS = (("preceding", "#0072B2"), ("following", "#D55E00"))
_GAP_COLOUR, _DAY_COLOUR, _POSTERIOR_COLOUR, _PAPER_COLOUR = "#BFD9EE", "#999999", "#D55E00", "#0072B2"
_COLUMNS = 1500  # of the time plots


def attitude_table(
    run: str | Path | RunFolder, model: str | None = None, method: str | None = None
) -> pd.DataFrame:
    """Text columns `quantity`, `unit`, `this run` and `paper`, for the run's best fit or the one named.

    Ranges are 16th to 84th percentiles: of the typical day's posterior, or of the daily maxima for "ml".
    """
    tree = load_attitude(run, model, method)
    result, rows = json.loads(tree.attrs["summary"]), []
    paper = {name: _with_range(*PAPER[name]) for name in _paper_values(tree)}
    paper |= {"delta_c": f"{_PAPER_PITCH:.1f} (converted)", "sigma_eta": "17000 (assumed)"}
    for symbol, (name, found) in zip(
        tree["days"]["symbol"].to_numpy(), result["hyperparameters"].items(), strict=True
    ):
        ours = _with_range(found["low"], found["median"], found["high"])
        rows.append((str(symbol), found["unit"], ours, paper.get(name, "")))
        if name == "delta_c":
            values = tree["posterior"]["typical"] if "posterior" in tree else tree["days"]["estimate"]
            own = values.sel(parameter="delta_c") - _PIXELS_SHARE * values.sel(parameter="delta_p")
            ours = _with_range(*np.percentile(own, [16, 50, 84]))
            rows.append(("δ_c, as the paper defines it", "mas", ours, _with_range(*PAPER[name])))
    offsets = zip(
        result["across_scan_offsets"], result["across_scan_offset_errors"], PAPER_OFFSETS, strict=True
    )
    for (field, _), (offset, error, theirs) in zip(_FIELDS, offsets, strict=True):
        rows.append((f"across-scan offset, {field}", "arcsec", _with_error(offset, error, 2), f"{theirs}"))
    drift = _with_error(result["clock_drift_ms_per_rev"], result["clock_drift_error"], 3)
    rows.append(("clock drift", "ms/rev", drift, ""))
    return pd.DataFrame(rows, columns=["quantity", "unit", "this run", "paper"])


def attitude_figures(
    run: str | Path | RunFolder, gaps: Any = None, model: str | None = None, method: str | None = None
) -> dict[str, Figure]:
    """The figures `corner`, `across_scan` and `along_scan`, for the run's best fit or the one named.

    Args:
        gaps: To mark: a table with `start_rev` and `end_rev`, or pairs of those revolutions.
    """
    tree = load_attitude(run, model, method)
    model, estimates = tree.attrs["model"], tree["days"]["estimate"].to_numpy()
    if f"attitude-{model}-ml" in attitude_stages(run):
        estimates = load_attitude(run, model, "ml")["days"]["estimate"].to_numpy()
    if hasattr(gaps, "keys"):
        gaps = np.column_stack([gaps["start_rev"], gaps["end_rev"]])
    spans = np.asarray([] if gaps is None else gaps, dtype=float).reshape(-1, 2)
    figures = {
        "corner": _corner(tree, estimates),
        "across_scan": _offsets(tree, "across", spans),
        "along_scan": _offsets(tree, "along", spans),
    }
    for figure in figures.values() if not tree.attrs["converged"] else ():
        figure.suptitle(f"NOT CONVERGED: {tree.attrs['problems']}", color="red")
    return figures


def _paper_values(tree: xr.DataTree) -> dict[str, float]:
    """The paper's medians, as we define them. Only its own model's σ_MEKF has to absorb the precession."""
    medians = {name: values[1] for name, values in PAPER.items()} | {"delta_c": _PAPER_PITCH}
    return {name: v for name, v in medians.items() if name != "sigma_mekf" or tree.attrs["model"] == "paper"}


def _with_range(low: float, median: float, high: float) -> str:
    digits = int(np.clip(1 - np.floor(np.log10(max(high - low, 1e-9))), 0, 6))
    return f"{median:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def _with_error(value: float, error: float | None, digits: int) -> str:
    return f"{value:.{digits}f}" + ("" if error is None else f" ± {error:.{digits}f}")


def _corner(tree: xr.DataTree, estimates: np.ndarray) -> Figure:
    """Each day's estimate, under the posterior of each day and of the typical day."""
    days, paper = tree["days"], _paper_values(tree)
    names, own = days["parameter"].to_numpy(), estimates
    typical = tree["posterior"]["typical"].to_numpy().reshape(-1, len(names)) if "posterior" in tree else None
    layers = [(own, _DAY_COLOUR, "each day alone")]
    if typical is not None:
        layers += [
            (days["median"].to_numpy(), "black", "each day, pooled"),
            (typical, _POSTERIOR_COLOUR, "typical day"),
        ]
    limits = []
    for j, name in enumerate(names):
        ends = [
            np.percentile(v, [2, 98]) for v in (x[np.isfinite(x[:, j]), j] for x, _, _ in layers) if len(v)
        ]
        low, high = np.min(ends), np.max(ends)
        if name in paper:
            low, high = min(low, paper[name]), max(high, paper[name])
        pad = 0.1 * (high - low) + 1e-6
        limits.append((max(low - pad, 0) if days["is_scale"].to_numpy()[j] else low - pad, high + pad))
    figure = Figure(figsize=(1.7 * len(names) + 1, 1.6 * len(names) + 0.6), layout="constrained")
    grid = figure.subplots(len(names), len(names), sharex="col")
    for (i, j), axes in np.ndenumerate(grid):
        if j > i:
            axes.set_visible(False)
            continue
        for values, colour, _ in layers:
            if i == j:
                counts, edges = np.histogram(values[np.isfinite(values[:, j]), j], 60, limits[j])
                axes.stairs(
                    counts / max(1, int(counts.max())), edges, color=colour, fill=colour == _DAY_COLOUR
                )
            else:
                size = 2 if len(values) > 200 else 4
                axes.plot(values[:, j], values[:, i], ".", color=colour, ms=size, mew=0, rasterized=True)
        for line, name in ((axes.axvline, names[j]), (axes.axhline, names[i]))[: 1 if i == j else 2]:
            if name in paper:
                line(paper[name], color=_PAPER_COLOUR, lw=1, ls="--")
        axes.set(xlim=limits[j], ylim=(0, 1.05) if i == j else limits[i])
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.tick_params(labelleft=j == 0 and i > 0, left=i != j, labelsize=8)
    for k, (symbol, unit) in enumerate(zip(days["symbol"].to_numpy(), days["unit"].to_numpy(), strict=True)):
        grid[-1, k].set_xlabel(f"{symbol}\n({unit})", fontsize=9)
        grid[k, 0].set_ylabel(f"{symbol}\n({unit})" if k else "", fontsize=9)
    handles = [Line2D([], [], marker="o", ls="", color=colour, label=label) for _, colour, label in layers]
    handles.append(Line2D([], [], ls="--", color=_PAPER_COLOUR, label="Boubert et al., DR2"))
    title = f"{tree.attrs['model']} model"
    figure.legend(handles=handles, loc="upper right", bbox_to_anchor=(0.97, 0.94), frameon=False, title=title)
    return figure


def _offsets(tree: xr.DataTree, direction: str, gaps: np.ndarray) -> Figure:
    """The whole span as a band that holds each column's values, and two days close up."""
    attitude, days = tree["attitude"], tree["days"]
    rev, values = t_to_rev(attitude["t_gaia"].to_numpy()), attitude[direction].to_numpy()
    error = np.broadcast_to(attitude[f"{direction}_error"].to_numpy().reshape(len(rev), -1), values.shape)
    # The paper's filter runs to degrees between detections, and the bands would show nothing else.
    known = np.where(attitude["across_error"].to_numpy() < 5, values, np.nan)
    figure = Figure(figsize=(11, 6), layout="constrained")
    whole, close = figure.subplots(2, height_ratios=(3, 2))
    starts = np.unique(np.linspace(0, len(rev), _COLUMNS, endpoint=False).astype(int))
    busiest = float(t_to_rev(days["day"].to_numpy()[np.argmax(days["detections"].to_numpy())]))
    near = (rev >= busiest - 2) & (rev <= busiest + 6)
    for fov, (_, colour) in enumerate(_FIELDS):
        low, high = np.fmin.reduceat(known[:, fov], starts), np.fmax.reduceat(known[:, fov], starts)
        whole.fill_between(rev[starts], low, high, color=colour, alpha=0.75, lw=0.4, step="post")
        x, y, width = rev[near], values[near, fov], error[near, fov]
        close.fill_between(x, y - width, y + width, color=colour, alpha=0.25, lw=0)
        close.plot(x, y, color=colour, lw=0.9)
    for axes, x, shown, tail in ((whole, rev, known, 0.02), (close, rev[near], known[near], 0.0)):
        if np.isfinite(shown).any():
            low, high = np.nanpercentile(shown, [tail, 100 - tail])
            axes.set_ylim(low - 0.15 * (high - low) - 0.1, high + 0.15 * (high - low) + 0.1)
        axes.set(xlim=(x[0], x[-1]), ylabel=f"{direction}-scan offset (arcsec)")
        _mark_gaps(axes, gaps)
    handles: list[Any] = [Patch(color=colour, label=f"{name} field") for name, colour in _FIELDS]
    handles += [Patch(color=_GAP_COLOUR, label="gap")] * bool(len(gaps))
    if "bad" in days and days["bad"].any():
        bad = t_to_rev(days["day"].to_numpy()[days["bad"].to_numpy()] + 0.5)
        edge = whole.get_xaxis_transform()
        handles += whole.plot(bad, np.full(len(bad), 0.97), "kv", ms=3, transform=edge, label="bad day")
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    years = whole.secondary_xaxis(
        "top", functions=(lambda r: t_to_year(rev_to_t(r)), lambda y: t_to_rev(year_to_t(y)))
    )
    years.ticklabel_format(useOffset=False)
    years.set_xlabel("year")
    close.set_title("Around the busiest day, with ±1σ", loc="left", fontsize=10)
    close.set_xlabel("on-board time (revolutions)")
    return figure


def _mark_gaps(axes: Axes, gaps: np.ndarray) -> None:
    spans = np.column_stack([gaps[:, 0], gaps[:, 1] - gaps[:, 0]]).tolist()
    axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=_GAP_COLOUR, lw=0.3, zorder=0)
