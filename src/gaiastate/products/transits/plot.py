"""A plot of one star's transits."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from gaiastate.errors import InputError
from gaiastate.products.figures import caution
from gaiastate.spacecraft.clocks import t_to_utc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIELDS = (("preceding field", "#0072B2", "o"), ("following field", "#D55E00", "s"))


def plot_transits(transits: Table) -> "Figure":
    """The probability and the scan angle of each of one star's transits.

    Args:
        transits: From `predict`, for one star.

    Returns:
        A Matplotlib figure.
    """
    from matplotlib.figure import Figure

    if len({*zip(*(transits[name].tolist() for name in ("source_id", "ra", "dec")), strict=True)}) != 1:
        raise InputError("a plot of transits needs exactly one star, which has transits")
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    dates = t_to_utc(transits["t_gaia"])
    p, low, high, angle = (
        np.asarray(transits[n]) for n in ("p_detect", "p_detect_low", "p_detect_high", "scan_angle")
    )
    for fov, (label, colour, marker) in enumerate(_FIELDS):
        own = np.asarray(transits["fov"] == fov)
        top.vlines(dates[own], low[own], high[own], color=colour, alpha=0.5)
        top.plot(dates[own], p[own], marker, color=colour, fillstyle="none", label=label)
        bottom.plot(dates[own], angle[own], marker, color=colour, fillstyle="none")
    in_gap = np.asarray(transits["gap"]) != b""
    for label, marker, chosen, height in (
        ("in a gap", "x", in_gap, -0.08),
        ("in a dead strip", "+", ~np.asarray(transits["on_ccd"]), -0.08),
        ("probability unknown", "|", np.isnan(p), -0.15),
    ):
        if chosen.any():
            top.plot(dates[chosen], np.full(chosen.sum(), height), marker, color="0.3", label=label)
    top.set(ylabel="P(detection), 90% interval", ylim=(-0.2, 1.05), yticks=np.linspace(0, 1, 6))
    bottom.set(ylabel="Scan angle (deg)", ylim=(-190, 190), yticks=range(-180, 181, 90), xlabel="Date (UTC)")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    first = transits[0]
    name = f"{first['name']}, " if "name" in transits.colnames and first["name"] else ""
    title = f"{name}RA {first['ra']:.4f}°, Dec {first['dec']:+.4f}°: {len(transits)} crossings"
    top.set_title(f"{title} in {transits.meta['release'].upper()}{caution(transits)}", parse_math=False)
    return figure
