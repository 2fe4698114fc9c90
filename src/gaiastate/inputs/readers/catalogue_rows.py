"""Rows of `gaia_source` for a calibration: reading them, and signs of cuts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.star_lists import StarReader, with_python_advice
from gaiastate.inputs.readers.stars.layout import Layout
from gaiastate.inputs.readers.stars.motions import NUMBERS
from gaiastate.inputs.readers.stars.values import Values
from gaiastate.inputs.tables.chunk import Chunk
from gaiastate.inputs.tables.reader import TableSource
from gaiastate.spacecraft.releases import RELEASES

DR2_NAMES = {
    "matched_transits": "matched_observations",
    "astrometric_matched_transits": "astrometric_matched_observations",
}
OF_TRANSITS = {  # each with VizieR's names. The other columns are those of any star list
    "matched_transits": ("MatchObs", DR2_NAMES["matched_transits"]),
    "astrometric_matched_transits": ("MatchObsA", DR2_NAMES["astrometric_matched_transits"]),
    "visibility_periods_used": ("Nper",),
}
_OF_QUALITY = {
    "phot_g_n_obs": ("o_Gmag",),
    "phot_bp_n_obs": ("o_BPmag",),
    "phot_rp_n_obs": ("o_RPmag",),
    "rv_nb_transits": ("o_RV",),
    "astrometric_params_solved": ("Solved",),
    "ruwe": (),
    "phot_g_mean_flux_over_error": ("RFG",),
    "phot_bp_mean_flux_over_error": ("RFBP",),
    "phot_rp_mean_flux_over_error": ("RFRP",),
    "radial_velocity_error": ("e_RV",),
}
_OF_SPECTRA = {"radial_velocity": ("RV",), "has_xp_continuous": ("XPcont",)}
_REQUIRED = ("ra", "dec", "phot_g_mean_mag", "parallax")
_ERRORS = [name for name in NUMBERS if name.endswith(("_error", "_corr"))]
COLUMNS = (
    *_REQUIRED,
    *OF_TRANSITS,
    "pmra",
    "pmdec",
    "ref_epoch",
    "bp_rp",
    *_OF_QUALITY,
    *_OF_SPECTRA,
    *_ERRORS,
)
_COUNTS = [name for name in COLUMNS if name.endswith(("_transits", "_used", "_n_obs"))]
_NO_G = (0, 25)
_SELECTED_FROM = {"has_colour": 300, "has_rv": 100, "has_xp_continuous": 300}  # rows that all have it


def read_rows(source: TableSource, release: str) -> pd.DataFrame:
    """One sample's rows that have a G, as floats under DR3's names, with a notice of any sign of a cut.

    The column `needs_parallax` is true throughout a sample that was evidently selected to have parallaxes.
    `has_parallax`, `has_colour`, `has_rv` and `has_xp_continuous` are 1 or 0. They are NaN where they say
    nothing of other stars: in a file in which the column is absent or empty, and in a sample that was
    selected on it.
    """
    files, parts = zip(*_parts(source, release), strict=True)
    name = files[0] if len(set(files)) == 1 else str(source)
    rows = pd.concat(parts, keys=files).dropna(subset="phot_g_mean_mag")
    present = {
        "has_colour": rows["bp_rp"].notna(),
        "has_rv": rows.filter(like="radial_velocity").notna().any(axis=1),
    }
    flags = {flag: (1.0 * has).where(has.groupby(level=0).transform("any")) for flag, has in present.items()}
    rows = rows.assign(**flags).reset_index(drop=True)
    if rows.empty:
        raise InputError(f"{name}: has no row with a G magnitude")
    faint = rows[rows["phot_g_mean_mag"] > 20.3]
    rows["needs_parallax"] = bool(rows["parallax"].notna().all() and (len(faint) >= 20 or len(rows) >= 300))
    if rows["needs_parallax"].any():
        notice(f"{name}: every row has a parallax, so it is fitted as a sample that required one")
    rows["has_parallax"] = (1.0 * rows["parallax"].notna()).mask(rows["needs_parallax"])
    for flag, least in _SELECTED_FROM.items():
        if (rows[flag] == 1).sum() >= least and not (rows[flag] == 0).any():
            rows[flag] = np.nan
    if signs := _signs_of_cuts(rows, faint):
        notice(
            f"{name}: looks cut ({'; '.join(signs)}). Cuts on quality drop the stars with few transits, "
            "so the calibration will be too hopeful; download rows with no such cut"
        )
    if _cut_on_ruwe(rows):
        rows["ruwe"] = np.nan
    return rows


def _parts(source: TableSource, release: str) -> Iterator[tuple[str, pd.DataFrame]]:
    further, file = OF_TRANSITS | _OF_QUALITY | _OF_SPECTRA, ""

    def complete(chunk: Chunk, layout: Layout, values: Values, before: int) -> None:
        nonlocal file
        file = chunk.file
        chunk.require("a sample of gaia_source", *([name] for name in _REQUIRED[2:]))
        if "has_xp_continuous" in chunk:
            values["has_xp_continuous"] = chunk.numbers("has_xp_continuous")
        values |= {name: chunk.floats(name) for name in COLUMNS if name not in values}
        _check(chunk, values, release)

    try:
        for values in StarReader(source, unused=("source_id", "name"), further=further, resolver=complete):
            yield file, pd.DataFrame({name: values[name] for name in COLUMNS})
    except InputError as error:
        raise InputError(with_python_advice(str(error), "calibrate", "calibrate(StarList(...))")) from None


def _check(chunk: Chunk, values: Values, release: str) -> None:
    mag = values["phot_g_mean_mag"]
    chunk.refuse((mag <= _NO_G[0]) | (mag > _NO_G[1]), "phot_g_mean_mag", "is not a G magnitude")
    for name in _COUNTS:
        required = name in OF_TRANSITS and not np.isnan(values[name]).all()
        count = values[name] if required else np.nan_to_num(values[name])
        chunk.refuse(~((count >= 0) & (count < 1e5) & (count == np.floor(count))), name, "is not a count")
    epochs = values["ref_epoch"]
    other = [known.name for known in RELEASES.values() if (epochs == known.ref_epoch).any()]
    if any("matched_observations" in name.lower() for name in chunk.header):
        other = ["dr2"]
    if other and release not in other:
        raise InputError(
            f"{chunk.file}: holds rows of {other[0]}, not of {release}; give --release {other[0]}"
        )


def _cut_on_ruwe(rows: pd.DataFrame) -> bool:
    return bool(rows["ruwe"].count() >= 300 and rows["ruwe"].max() <= 2)


def _signs_of_cuts(rows: pd.DataFrame, faint: pd.DataFrame) -> list[str]:
    """Things that several percent of an uncut sample's rows have, and none of these."""
    parallaxes = faint["parallax"].dropna()
    colours, periods = faint["phot_bp_n_obs"].dropna(), rows["visibility_periods_used"]
    signs = {
        f"no RUWE is above {rows['ruwe'].max():.2f}": _cut_on_ruwe(rows),
        "no faint star has a negative parallax": len(parallaxes) >= 30 and parallaxes.min() > 0,
        "every faint star has a BP magnitude": (len(colours) >= 500 and colours.min() > 0)
        or faint["bp_rp"].count() == len(faint) >= 500,
        f"no row has under {periods.min():.0f} visibility periods": len(faint) >= 100 and periods.min() > 9,
    }
    return [sign for sign, seen in signs.items() if seen]
