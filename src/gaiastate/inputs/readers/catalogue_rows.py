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
_OF_TRANSITS = {  # each with VizieR's names. The other columns are those of any star list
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
}
_REQUIRED = ("ra", "dec", "phot_g_mean_mag", "parallax", *_OF_TRANSITS)
_ERRORS = [name for name in NUMBERS if name.endswith(("_error", "_corr"))]
COLUMNS = (*_REQUIRED, "pmra", "pmdec", "ref_epoch", *_OF_QUALITY, *_ERRORS)
_COUNTS = [name for name in COLUMNS if name.endswith(("_transits", "_used", "_n_obs"))]
_NO_G = (0, 25)


def read_rows(source: TableSource, release: str) -> pd.DataFrame:
    """One sample's rows that have a G, as floats under DR3's names, with a notice of any sign of a cut.

    The column `needs_parallax` is true throughout a sample that was evidently selected to have parallaxes.
    """
    files, parts = zip(*_parts(source, release), strict=True)
    name = files[0] if len(set(files)) == 1 else str(source)
    rows = pd.concat(parts, ignore_index=True).dropna(subset="phot_g_mean_mag").reset_index(drop=True)
    if rows.empty:
        raise InputError(f"{name}: has no row with a G magnitude")
    faint = rows[rows["phot_g_mean_mag"] > 20.3]
    rows["needs_parallax"] = bool(rows["parallax"].notna().all() and (len(faint) >= 20 or len(rows) >= 300))
    if rows["needs_parallax"].any():
        notice(f"{name}: every row has a parallax, so it is fitted as a sample that required one")
    if signs := _signs_of_cuts(rows, faint):
        notice(
            f"{name}: looks cut ({'; '.join(signs)}). Cuts on quality drop the stars with few transits, "
            "so the calibration will be too hopeful; download rows with no such cut"
        )
    return rows


def _parts(source: TableSource, release: str) -> Iterator[tuple[str, pd.DataFrame]]:
    further, file = _OF_TRANSITS | _OF_QUALITY, ""

    def complete(chunk: Chunk, layout: Layout, values: Values, before: int) -> None:
        nonlocal file
        file = chunk.file
        chunk.require("a sample of gaia_source", *([name] for name in _REQUIRED[2:]))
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
        count = values[name] if name in _REQUIRED else np.nan_to_num(values[name])
        chunk.refuse(~((count >= 0) & (count < 1e5) & (count == np.floor(count))), name, "is not a count")
    epochs = values["ref_epoch"]
    other = [known.name for known in RELEASES.values() if (epochs == known.ref_epoch).any()]
    if any("matched_observations" in name.lower() for name in chunk.header):
        other = ["dr2"]
    if other and release not in other:
        raise InputError(
            f"{chunk.file}: holds rows of {other[0]}, not of {release}; give --release {other[0]}"
        )


def _signs_of_cuts(rows: pd.DataFrame, faint: pd.DataFrame) -> list[str]:
    """Things that several percent of an uncut sample's rows have, and none of these."""
    ruwe, parallaxes = rows["ruwe"].dropna(), faint["parallax"].dropna()
    colours, periods = faint["phot_bp_n_obs"].dropna(), rows["visibility_periods_used"]
    signs = {
        f"no RUWE is above {ruwe.max():.2f}": len(ruwe) >= 300 and ruwe.max() <= 2,
        "no faint star has a negative parallax": len(parallaxes) >= 30 and parallaxes.min() > 0,
        "every faint star has a BP magnitude": len(colours) >= 500 and colours.min() > 0,
        f"no row has under {periods.min():.0f} visibility periods": len(faint) >= 100 and periods.min() > 9,
    }
    return [sign for sign, seen in signs.items() if seen]
