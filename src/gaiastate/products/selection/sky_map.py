"""Maps of the sky."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from gaiastate.errors import InputError
from gaiastate.products.columns import labelled_table
from gaiastate.products.exports.healpix import map_column
from gaiastate.products.figures import caution
from gaiastate.products.transits.predict import averaging_predictor
from gaiastate.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FRAMES = {  # Astropy's name, and the title's
    "icrs": ("icrs", "ICRS"),
    "galactic": ("galactic", "Galactic coordinates"),
    "ecliptic": ("barycentricmeanecliptic", "ecliptic coordinates"),
}


def sky_map(
    mag: float,
    nside: int = 64,
    *,
    catalogue: bool = False,
    frame: str = "icrs",
    neighbours: Any = None,
    where: str | None = None,
    colour: float | None = None,
    parallax: float | None = None,
    **options: Any,
) -> Table:
    """The transits and expected detections of a star of magnitude `mag` at the centre of each HEALPix pixel.

    Args:
        nside: The map has 12 nside² pixels, in nested order.
        catalogue: Give the columns of `Predictor.catalogue` instead.
        frame: Of the pixels: icrs, galactic or ecliptic. The columns `ra` and `dec` are always ICRS.
        neighbours: As for `Predictor.catalogue`.
        where: Give the columns of `SelectionFunction` for this clause instead, or after the catalogue's.
        colour, parallax: With `where`, the star's true BP − RP, and parallax in mas.
        options: Those of `Predictor`.

    Returns:
        An Astropy table with a row for each pixel. `write_table` makes a FITS file of it that healpy reads.
    """
    from astropy_healpix import HEALPix

    if nside not in [2**level for level in range(11)]:
        raise InputError(f"nside must be a power of two up to 1024, not {nside}")
    if (frame := frame.strip().lower()) not in _FRAMES:
        raise InputError(f"a map cannot be in the frame {frame!r}; choose from {', '.join(_FRAMES)}")
    if where is None and (colour, parallax) != (None, None):
        raise InputError("only a map of a selection function takes a colour or a parallax; give where too")
    pixels = np.arange(12 * nside**2)
    ra, dec = _to_icrs(HEALPix(nside, order="nested").healpix_to_lonlat(pixels), frame)
    about = {"mag": float(mag), "nside": nside, "ordering": "nested", "frame": frame}
    if where is not None:
        from gaiastate.products.selection.function import selection_at_places

        with progress_bar("Mapping the sky"):
            table = selection_at_places(
                where, ra, dec, mag, colour, parallax, catalogue, neighbours, **options
            )
        return _by_pixel(table, about)
    predictor = averaging_predictor(**options)
    if catalogue:
        with progress_bar("Mapping the sky"):
            return _by_pixel(predictor.catalogue(ra, dec, mag=mag, neighbours=neighbours), about)
    sums, beyond = np.zeros((3, len(pixels))), np.zeros(len(pixels), dtype=bool)
    with progress_bar("Mapping the sky", len(pixels)) as advance:
        for piece in predictor.chunks(ra, dec, mag=mag, neighbours=neighbours):
            pixel, p = np.asarray(piece["source_id"]) - 1, np.asarray(piece["p_detect"], dtype=float)
            for total, terms in zip(
                sums, [np.ones(len(p)), np.isnan(p) * 1.0, np.nan_to_num(p)], strict=True
            ):
                np.add.at(total, pixel, terms)
            if "extrapolated" in piece.colnames:
                beyond[pixel] = piece["extrapolated"]
            advance(np.ptp(pixel) + 1 if len(pixel) else 0)
    n_transits, n_unknown = sums[:2].astype(int)
    columns = {"healpix": pixels, "ra": ra, "dec": dec, "n_transits": n_transits, "n_unknown": n_unknown}
    columns["n_mean"] = np.where((n_unknown > 0) & (sums[2] == 0), np.nan, sums[2])
    return labelled_table(
        columns | ({"extrapolated": beyond} if "extrapolated" in piece.colnames else {}),
        predictor.meta | about,
    )


def _by_pixel(table: Table, about: dict[str, Any]) -> Table:
    rows = {name: np.asarray(table[name]) for name in table.colnames if name not in ("source_id", "mag")}
    return labelled_table({"healpix": np.arange(len(table))} | rows, table.meta | about)


def _to_icrs(angles: tuple[Any, Any], frame: str) -> tuple[np.ndarray, np.ndarray]:
    if frame == "icrs":
        return angles[0].deg, angles[1].deg
    from astropy.coordinates import SkyCoord

    place = SkyCoord(*angles, frame=_FRAMES[frame][0]).icrs
    return place.ra.deg, place.dec.deg


def plot_sky(table: Table, column: str | None = None) -> "Figure":
    """A Mollweide view of a column of a table from `sky_map`; by default its main one.

    Args:
        table: From `sky_map`.
        column: The one to colour by.

    Returns:
        A Matplotlib figure.
    """
    from astropy import units
    from astropy_healpix import HEALPix
    from matplotlib.figure import Figure
    from matplotlib.patheffects import withStroke

    meta, column = table.meta, column or map_column(table)
    if column not in table.colnames:
        raise InputError(f"the map has no column {column!r}; choose from {', '.join(table.colnames[3:])}")
    values = np.asarray(table[column], dtype=float)
    if column in ("n_mean", "p_published", "p_parallax", "p_selected") and not values.any():
        raise InputError(f"{column} is 0 over the whole sky at G = {meta['mag']:g}, so there is no map")
    if np.isnan(values).all() or (column == "n_mean" and not np.any(values > 0)):
        what = "detection probability" if column == "n_mean" else column
        raise InputError(f"no {what} is known at G = {meta['mag']:g}, so there is no map")
    x, y = np.linspace(-np.pi, np.pi, 961), np.linspace(-np.pi / 2, np.pi / 2, 481)
    ra, dec = np.meshgrid(-(x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
    pixel = HEALPix(meta["nside"], order="nested").lonlat_to_healpix(ra * units.rad, dec * units.rad)
    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.add_subplot(projection="mollweide")
    style, ticks = _colours(column, values)
    mesh = axes.pcolormesh(x, y, np.maximum(values[pixel], style["norm"].vmin), rasterized=True, **style)
    longitudes = np.arange(-120, 121, 60)
    axes.set_xticks(
        np.radians(longitudes),
        [f"{-angle % 360}°" for angle in longitudes],
        color="white",
        path_effects=[withStroke(linewidth=2, foreground="0.2")],
    )
    axes.set_yticks(np.radians(np.arange(-60, 61, 30)))
    axes.grid(color="white", alpha=0.25)
    extend = "neither" if column.startswith("p_") else "both"
    bar = figure.colorbar(mesh, location="bottom", shrink=0.6, ticks=ticks, format="%g", extend=extend)
    bar.minorticks_off()
    unit = f" ({table[column].unit})" if table[column].unit else ""
    label = "Expected detections" if column == "n_mean" else column + unit
    if "extrapolated" in table.colnames and table["extrapolated"].any():
        label += f"; extrapolated over {table['extrapolated'].mean():.1%} of the sky"
    label += "; partly a forecast" if "forecast" in meta else ""
    if meta.get("where"):
        label += "\n" + textwrap.fill(meta["where"], 80, max_lines=3)
    bar.set_label(label, parse_math=False)
    frame = _FRAMES[meta.get("frame", "icrs")][1]
    axes.set_title(f"{meta['release'].upper()} at G = {meta['mag']:g}, in {frame}{caution(table)}", pad=14)
    return figure


def _colours(column: str, values: np.ndarray) -> tuple[dict[str, Any], list[float] | None]:
    """A colour scale and its ticks: logarithmic for counts and errors, centred for correlations."""
    from matplotlib.colors import LogNorm, Normalize

    if column.endswith("_corr"):
        return {"norm": Normalize(-0.8, 0.8), "cmap": "RdBu_r"}, None
    if column.startswith("p_") or column == "density" or not np.ptp(np.append(values[values > 0], 1)):
        return {"norm": Normalize(*np.nanquantile(values, [0, 1]))}, None
    low, high = np.quantile(values[values > 0], [0.001, 0.999])
    ticks = [
        tick for tick in np.outer(10.0 ** np.arange(-3, 4), [1, 1.5, 2, 3, 5, 7]).flat if low <= tick <= high
    ]
    return {"norm": LogNorm(low, high)}, ticks
