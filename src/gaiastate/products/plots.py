"""One star's transits, and the expected number of detections over the sky."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from gaiastate.errors import InputError
from gaiastate.products.columns import labelled_table
from gaiastate.products.predict import Predictor
from gaiastate.progress import progress_bar
from gaiastate.spacecraft.clocks import t_to_utc
from gaiastate.storage.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IMAGES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_FIELDS = (("preceding field", "#0072B2", "o"), ("following field", "#D55E00", "s"))


def sky_map(mag: float, nside: int = 64, **options: Any) -> Table:
    """The transits and expected detections of a star of magnitude `mag` at the centre of each HEALPix pixel.

    Args:
        options: Those of `Predictor`.
    """
    from astropy_healpix import HEALPix

    if nside not in [2**level for level in range(11)]:
        raise InputError(f"nside must be a power of two up to 1024, not {nside}")
    predictor, pixels = Predictor(**options), np.arange(12 * nside**2)
    ra, dec = (angle.deg for angle in HEALPix(nside, order="nested").healpix_to_lonlat(pixels))
    sums = np.zeros((3, len(pixels)))
    with progress_bar("Mapping the sky", len(pixels)) as advance:
        for piece in predictor.chunks(ra, dec, mag=mag):
            pixel, p = np.asarray(piece["source_id"]) - 1, np.asarray(piece["p_detect"], dtype=float)
            for total, terms in zip(
                sums, [np.ones(len(p)), np.isnan(p) * 1.0, np.nan_to_num(p)], strict=True
            ):
                np.add.at(total, pixel, terms)
            advance(np.ptp(pixel) + 1 if len(pixel) else 0)
    n_transits, n_unknown = sums[:2].astype(int)
    columns = {"healpix": pixels, "ra": ra, "dec": dec, "n_transits": n_transits, "n_unknown": n_unknown}
    columns["n_mean"] = np.where((n_unknown > 0) & (sums[2] == 0), np.nan, sums[2])
    return labelled_table(columns, predictor.meta | {"mag": float(mag), "nside": nside, "ordering": "nested"})


def plot_sky(table: Table) -> "Figure":
    """A Mollweide view of a table from `sky_map`."""
    from astropy import units
    from astropy_healpix import HEALPix
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    meta, expected = table.meta, np.asarray(table["n_mean"])
    if not np.any(expected > 0):
        raise InputError(f"no detection probability is known at G = {meta['mag']:g}, so there is no map")
    x, y = np.linspace(-np.pi, np.pi, 961), np.linspace(-np.pi / 2, np.pi / 2, 481)
    ra, dec = np.meshgrid(-(x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
    pixel = HEALPix(meta["nside"], order="nested").lonlat_to_healpix(ra * units.rad, dec * units.rad)
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.add_subplot(projection="mollweide")
    low, high = np.quantile(expected[expected > 0], [0.001, 0.999])
    mesh = axes.pcolormesh(x, y, np.maximum(expected[pixel], low), norm=LogNorm(low, high), rasterized=True)
    longitudes = np.arange(-120, 121, 60)
    axes.set_xticks(np.radians(longitudes), [f"{-angle % 360}°" for angle in longitudes], color="white")
    axes.set_yticks(np.radians(np.arange(-60, 61, 30)))
    axes.grid(color="white", alpha=0.25)
    ticks = [tick for tick in (1, 2, 5, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300) if low <= tick <= high]
    bar = figure.colorbar(mesh, location="bottom", shrink=0.6, ticks=ticks, format="%g", extend="both")
    bar.minorticks_off()
    bar.set_label(
        f"Expected detections, {meta['fit_dates']}"
        if table["n_unknown"].mean() > 0.5
        else "Expected detections"
    )
    axes.set_title(f"{meta['release'].upper()} at G = {meta['mag']:g}, in ICRS{_caution(table)}", pad=14)
    return figure


def plot_transits(transits: Table) -> "Figure":
    """The probability and the scan angle of each of one star's transits."""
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
    top.set_title(f"{title} in {transits.meta['release'].upper()}{_caution(transits)}", parse_math=False)
    return figure


def check_image(path: str | Path) -> None:
    """Refuse a file name that gives no image format."""
    if Path(path).suffix.lower() not in _IMAGES:
        raise InputError(f"{path}: an image must end in one of {', '.join(_IMAGES)}")


def save_figure(figure: "Figure", path: str | Path) -> None:
    """Write a figure whole, or not at all."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=140)


def _caution(table: Table) -> str:
    return "" if table.meta.get("fit_converged", 1) else " (fit NOT CONVERGED)"
