"""Transits in the CSV layout of ESA's Gaia Observation Forecast Tool, which orbit fitters read."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from astropy.table import Table

from gaiastate.products.chances import BASES, LISTED
from gaiastate.spacecraft.clocks import JD_ZERO, t_to_utc
from gaiastate.spacecraft.focal_plane import ARCSEC

_NAMES = (
    "Target",
    "ra[rad]",
    "dec[rad]",
    "ra[h:m:s]",
    "dec[d:m:s]",
    "ObservationTimeAtGaia[UTC]",
    "CcdRow[1-7]",
    "zetaFieldAngle[rad]",
    "scanAngle[rad]",
    "Fov[FovP=preceding/FovF=following]",
    "parallaxFactorAlongScan",
    "parallaxFactorAcrossScan",
    "ObservationTimeAtBarycentre[BarycentricJulianDateInTCB]",
)
GOST_HEADER = ", ".join(_NAMES) + "\n"


def gost_rows(transits: Table) -> pa.Table:
    """The transits that are on a CCD and in no listed gap, since the layout cannot mark the others."""
    keep = np.asarray(transits["on_ccd"]) & (np.asarray(transits["basis"]) != BASES[LISTED])
    values = {name: np.asarray(transits[name])[keep] for name in transits.colnames}
    target = pa.array(values["source_id"]).cast(pa.string())
    if "name" in values:  # GOST quotes nothing, so a name cannot hold a separator
        name = pc.replace_substring_regex(pa.array(values["name"], pa.string()), r'[,"\r\n]', " ")
        target = pc.if_else(pc.equal(name, ""), target, name)
    columns = (
        target,
        np.radians(values["ra"]),
        np.radians(values["dec"]),
        _sexagesimal(values["ra"] / 15, signed=False),
        _sexagesimal(values["dec"], signed=True),
        np.datetime_as_string(t_to_utc(values["t_gaia"]), unit="ms"),
        values["ccd_row"],
        values["zeta"] * ARCSEC,
        np.radians(values["scan_angle"]),
        np.where(values["fov"] == 0, "FoVP", "FoVF"),
        values["parallax_factor_al"],
        values["parallax_factor_ac"],
        values["t_bary"] + JD_ZERO,
    )
    return pa.table(dict(zip(_NAMES, columns, strict=True)))


def _sexagesimal(angles: np.ndarray, signed: bool) -> pa.Array:
    def text(angle: float) -> str:
        seconds, thousandths = divmod(round(abs(angle) * 3_600_000), 1000)
        whole = (
            f"{'-' if angle < 0 else '+'}{seconds // 3600:02d}" if signed else f"{seconds // 3600 % 24:02d}"
        )
        return f"{whole}:{seconds // 60 % 60:02d}:{seconds % 60:02d}.{thousandths:03d}"

    distinct, index = np.unique(angles, return_inverse=True)
    return pa.array(map(text, distinct.tolist()), pa.string()).take(index)
