"""Rows of `gaia_source` for a calibration: reading them, and signs of cuts."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from gaiastate.errors import InputError, notice
from gaiastate.inputs.tables.chunk import Chunk
from gaiastate.inputs.tables.reader import TableSource, read_chunks
from gaiastate.spacecraft.releases import RELEASES

_PARAMETERS = {"ra": "RA", "dec": "DE", "parallax": "Plx", "pmra": "pmRA", "pmdec": "pmDE"}
DR2_NAMES = {
    "matched_transits": "matched_observations",
    "astrometric_matched_transits": "astrometric_matched_observations",
}
_REQUIRED = {  # each with VizieR's names
    "ra": ("RA_ICRS",),
    "dec": ("DE_ICRS",),
    "phot_g_mean_mag": ("Gmag",),
    "parallax": ("Plx",),
    "matched_transits": ("MatchObs", DR2_NAMES["matched_transits"]),
    "astrometric_matched_transits": ("MatchObsA", DR2_NAMES["astrometric_matched_transits"]),
    "visibility_periods_used": ("Nper",),
}
_OPTIONAL = {
    "pmra": (),
    "pmdec": ("pmDE",),
    "ref_epoch": (),
    "phot_g_n_obs": ("o_Gmag",),
    "phot_bp_n_obs": ("o_BPmag",),
    "phot_rp_n_obs": ("o_RPmag",),
    "rv_nb_transits": ("o_RV",),
    "astrometric_params_solved": ("Solved",),
    "ruwe": (),
    "ra_error": ("e_RA_ICRS",),
    "dec_error": ("e_DE_ICRS",),
    **{f"{name}_error": (f"e_{_PARAMETERS[name]}",) for name in ("parallax", "pmra", "pmdec")},
    **{f"{a}_{b}_corr": (f"{_PARAMETERS[a]}{_PARAMETERS[b]}cor",) for a, b in combinations(_PARAMETERS, 2)},
}
COLUMNS = (*_REQUIRED, *_OPTIONAL)
_COUNTS = [name for name in _REQUIRED | _OPTIONAL if name.endswith(("_transits", "_used", "_n_obs"))]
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
    for chunk in read_chunks(source, _REQUIRED | _OPTIONAL):
        chunk.require("a sample of gaia_source", *([name] for name in _REQUIRED))
        values = {name: chunk.floats(name) for name in _REQUIRED | _OPTIONAL}
        _check(chunk, values, release)
        yield chunk.file, pd.DataFrame(values)


def _check(chunk: Chunk, values: dict[str, np.ndarray], release: str) -> None:
    for name in ("ra", "dec"):
        if not chunk.units.get(name, "").lower().startswith(("deg", "°")) and chunk.units.get(name):
            raise InputError(f"{chunk.file}: {name} is in {chunk.units[name]}; gaia_source has degrees")
    chunk.refuse(~(np.abs(values["ra"] - 180) <= 180), "ra", "is not from 0 to 360 degrees")
    chunk.refuse(~(np.abs(values["dec"]) <= 90), "dec", "is not from -90 to 90 degrees")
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
