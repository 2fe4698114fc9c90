"""The colours and labels that the report's figures share."""

from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gaiastate.spacecraft.magnitude_bins import BIN_EDGES

# Okabe and Ito's palette, which colour-blind readers can tell apart.
POSTERIOR, BASELINE, DATA, MUTED = "#0072B2", "#D55E00", "#111111", "#8A8A8A"
FIT_COLOURS = {"posterior": POSTERIOR, "baseline": BASELINE}
MODEL_COLOURS = {"baseline": BASELINE, "paper": "#CC79A7", "hierarchical": "#009E73", "full": POSTERIOR}
WIDTH = 10.0  # inches
REVOLUTIONS = "on-board time (revolutions of 6 h)"


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """A figure that pyplot does not know, so that it needs no display and no closing."""
    return Figure(figsize=(width, height), layout="constrained")


def tidy(axes: Axes, title: str, **settings: object) -> None:
    """Give a panel its title and labels, and leave it two spines."""
    axes.set_title(title, loc="left", fontsize=10.5)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(**settings)


def bin_label(mag_bin: int) -> str:
    """A bin's range of G."""
    return f"{BIN_EDGES[mag_bin]:g}–{BIN_EDGES[mag_bin + 1]:g}"


def label_bins(axes: Axes, bins: Iterable[int]) -> None:
    """Name the magnitude bins along the x axis."""
    ticks = list(bins)
    axes.set_xticks(ticks, map(bin_label, ticks), rotation=50, ha="right", rotation_mode="anchor", fontsize=8)
