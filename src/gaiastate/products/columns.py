"""The units and meanings of the columns of every product."""

from collections.abc import Mapping
from typing import Any

from astropy.table import Column, Table

from gaiastate.models.catalogue.row import COUNTS
from gaiastate.models.catalogue.scans import CORRELATIONS, ERRORS
from gaiastate.products.positions import Columns

_COLUMNS: dict[str, tuple[str | None, str]] = {
    "source_id": (None, "as given, or the star's place in the input, from 1"),
    "name": (None, "as given"),
    "ra": ("deg", "ICRS"),
    "dec": ("deg", "ICRS"),
    "t_gaia": ("d", "JD(TCB) - 2455197.5 at Gaia, at the CCD strip AF1"),
    "t_bary": ("d", "the same at the barycentre"),
    "fov": (None, "field of view: 0 preceding, 1 following"),
    "ccd_row": (None, "nearest CCD row, 1 to 7"),
    "on_ccd": (None, "false in the dead strip between two rows"),
    "zeta": ("arcsec", "across-scan field angle"),
    "scan_angle": ("deg", "position angle of the scan, from north through east"),
    "parallax_factor_al": (None, "along-scan shift per unit parallax"),
    "parallax_factor_ac": (None, "across-scan shift per unit parallax"),
    **{f"gaia_{axis}": ("AU", f"Gaia's barycentric ICRS position at t_gaia, along {axis}") for axis in "xyz"},
    "p_detect": (None, "probability of a published detection; NaN if unknown"),
    "p_detect_low": (None, "its 5% quantile"),
    "p_detect_high": (None, "its 95% quantile"),
    "p_observing": (None, "probability that no gap and no outage of the row covers the transit"),
    "basis": (None, "of p_detect: fit, proxy, forecast, gap list or faint; unknown: no mag, bad mag, no fit"),
    "gap": (None, "the listed gap's description, or 'fitted' or 'Science Alerts' where p_observing < 0.5"),
    "p_draw": (None, "joint posterior draws of p_detect"),
    "mag": ("mag", "G; in counts with a light curve, that of the mean flux at the transits"),
    **{
        f"{band.lower()}_error": (
            "mag",
            f"the median error that the archive states for such a transit's {band}",
        )
        for band in ("G", "BP", "RP")
    },
    "al_error": ("mas", "the error along scan of the mean of the transit's CCDs"),
    "p_usable": (None, "probability of a detection that has a G flux and is not rejected"),
    "errors_extrapolated": (None, "true where G, BP, RP or the colour lies beyond the real epochs"),
    "n_transits": (None, "crossings of the focal plane, dead strips and gaps included"),
    "n_unknown": (None, "transits of unknown probability, which the counts leave out"),
    "n_mean": (None, "expected number of detections"),
    "n_sd": (None, "standard deviation of the number of detections"),
    "n_low": (None, "its 5% quantile"),
    "n_median": (None, "its median"),
    "n_high": (None, "its 95% quantile"),
    "n": (None, "a number of detections"),
    "probability": (None, "of exactly n detections"),
    "p_at_least": (None, "probability of at least `at_least` (or n) detections"),
    "p_at_least_low": (None, "its 5% quantile"),
    "p_at_least_high": (None, "its 95% quantile"),
    "at_least": (None, "the threshold of p_at_least"),
    "p_at_least_draw": (None, "its joint posterior draws"),
    "density": (None, "log10 of the number of DR3 sources to G = 19 per square degree"),
    "extrapolated": (
        None,
        "true in a crowded core, where the calibration had few such rows, or for a covariate out of range",
    ),
    "has_neighbours": (None, "true where the neighbours cover the star; elsewhere its crowding is predicted"),
    **{name: (None, "its mean, given that the star is published with this quantity") for name in COUNTS},
    **{name: ("mas / yr" if "pm" in name else "mas", "of a five-parameter solution") for name in ERRORS},
    **dict.fromkeys(CORRELATIONS, (None, "of a five-parameter solution")),
    "p_published": (None, "probability that a star of this G and place is in gaia_source"),
    "p_parallax": (None, "probability that it is there with a parallax"),
    "p_selected": (None, "probability that a star is in gaia_source and passes the clause `where` in meta"),
    **{
        f"{name}_{end}": (None, f"its {level}% quantile")
        for name in (*COUNTS, "p_published", "p_parallax", "p_selected")
        for end, level in (("low", 5), ("high", 95))
    },
    **dict.fromkeys(
        ("p_published_draw", "p_parallax_draw", "p_selected_draw"), (None, "its joint posterior draws")
    ),
    "detected": (None, "whether the light curve has this crossing"),
    "rejected": (None, "detected, but flagged, untrusted or without a flux"),
    "g_expected": ("mag", "G from the star's other epochs, or from the given light curve"),
    "g_limit": ("mag", "the G at which p_detect would be 0.5; NaN if there is none"),
    "cause": (None, "the likeliest cause of a miss"),
    "p_cause_edge": (None, "probability that the miss is due to a dead strip or a CCD's edge"),
    "p_cause_gap": (None, "that it is due to a gap"),
    "p_cause_row": (None, "that it is due to an outage of the CCD row"),
    "p_cause_dip": (None, "that it is due to a dip in efficiency"),
    "p_cause_ordinary": (None, "that it is an ordinary loss, as of a star that is too faint"),
    "healpix": (None, "nested pixel, in the frame that meta names; the other columns are for its centre"),
    "mag_bin": (None, "magnitude bin, from 0"),
    "g_low": ("mag", "the bin is g_low < G <= g_high"),
    "g_high": ("mag", "the bin is g_low < G <= g_high"),
    "efficiency": (None, "share of crossings detected outside gaps and outages, dead strips included"),
    "efficiency_low": (None, "its 5% quantile"),
    "efficiency_median": (None, "its median"),
    "efficiency_high": (None, "its 95% quantile"),
    "p_gap": (None, "probability of a gap"),
    "rows_on": (None, "expected share of the CCD rows that have no outage of their own"),
}


class LabelledTable(Table):
    """An Astropy table whose text is still text in pandas.

    `basis` and `gap` are held as bytes, at a quarter of the memory. Astropy compares those with text, but
    pandas does not.
    """

    def to_pandas(self, *args: Any, **options: Any) -> Any:
        """As in Astropy."""
        return self._decoded().to_pandas(*args, **options)

    def to_df(self, *args: Any, **options: Any) -> Any:
        """As in Astropy."""
        return self._decoded().to_df(*args, **options)

    def _decoded(self) -> Table:
        table = Table(self, copy=False)
        table.convert_bytestring_to_unicode()
        return table


def describe_column(name: str) -> str:
    """The meaning of a column."""
    return _COLUMNS[name][1]


def labelled_table(
    columns: Columns, meta: Mapping[str, Any], own: Mapping[str, tuple[str | None, str]] = {}
) -> Table:
    """A table over the same arrays, with units and descriptions. Those in `own` replace the usual ones."""
    known = {**_COLUMNS, **own}
    labelled = [
        Column(values, name, unit=known[name][0], description=known[name][1], copy=False)
        for name, values in columns.items()
    ]
    return LabelledTable(labelled, meta=dict(meta), copy=False)
