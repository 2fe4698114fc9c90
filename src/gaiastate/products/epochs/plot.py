"""A plot of one star's epochs, and of why the others are missing."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from gaiastate.errors import InputError
from gaiastate.products.epochs.causes import CAUSES
from gaiastate.products.figures import caution
from gaiastate.spacecraft.clocks import t_to_utc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = ("#009E73", "#0072B2", "#CC79A7", "#E69F00", "#D55E00", "0.55")
_MISSES = dict(zip((*CAUSES.values(), "unknown"), zip(_COLOURS, "PsD^Xv", strict=True), strict=True))


def plot_explanation(crossings: Table) -> "Figure":
    """One star's light curve and limits, each crossing's probability, and the likeliest cause of each miss.

    Args:
        crossings: From `explain`, for one star.

    Returns:
        A Matplotlib figure.
    """
    from matplotlib.figure import Figure

    if (count := len(set(crossings["source_id"].tolist()))) != 1:
        raise InputError(f"a plot of a light curve needs exactly one star with crossings, not {count:,}")
    figure = Figure(figsize=(9, 7), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(4, 2, 1.7))
    dates = t_to_utc(crossings["t_gaia"])
    detected, rejected, mag, expected, limit, p, cause = (
        np.asarray(crossings[name])
        for name in ("detected", "rejected", "mag", "g_expected", "g_limit", "p_detect", "cause")
    )
    for label, chosen, fill in (
        ("detected", detected & ~rejected, "full"),
        ("detected, but rejected", rejected, "none"),
    ):
        if chosen.any():
            style = {"color": "k", "fillstyle": fill, "markersize": 4}
            top.plot(dates[chosen], mag[chosen], "o", label=label, **style)
            middle.plot(dates[chosen], p[chosen], "o", **style)
    if not np.nanmax(np.append(mag, 0)) < 18:  # the limits would flatten a bright star's curve
        top.plot(dates, limit, "_", color="0.55", label="g_limit")
    shown: list[str] = []
    for name, (colour, marker) in _MISSES.items():
        if (chosen := cause.astype(str) == name).any():
            top.plot(dates[chosen], expected[chosen], marker, color=colour, markersize=5)
            middle.plot(dates[chosen], p[chosen], marker, color=colour, markersize=5)
            bottom.plot(dates[chosen], np.full(chosen.sum(), len(shown)), marker, color=colour, markersize=5)
            shown.append(f"{name} ({chosen.sum()})")
    top.set_ylabel("G (a miss is at its expected G)")
    top.invert_yaxis()
    middle.set(ylabel="P(detection)", ylim=(-0.08, 1.08))
    bottom.set_yticks(range(len(shown)), shown)
    bottom.set(ylim=(max(len(shown), 1) - 0.4, -0.6), xlabel="Date (UTC)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    name = crossings["name"][0] if "name" in crossings.colnames else f"Source {crossings['source_id'][0]}"
    title = f"{name}: {detected.sum()} of {len(crossings)} crossings detected{caution(crossings)}"
    note = "\nThe alerts' feed loses epochs of its own, above all faint ones" * ("caution" in crossings.meta)
    top.set_title(title + note, parse_math=False)
    return figure
