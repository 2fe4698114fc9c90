"""What a table that is offered as a light curve shows of where it came from: its release, or its product."""

import re
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from gaiastate.errors import InputError
from gaiastate.inputs.tables.chunk import Chunk, find_columns

_SOLUTIONS = {36929554: "dr2", 37531665: "dr3"}  # the leading digits of each release's solution ids
_LIGHT_CURVE_FILE = re.compile(r"(?i)EPOCH_PHOTOMETRY[-_ ]Gaia[ _]DR([234])")
_PRODUCT_FILE = re.compile(
    r"((?:XP|RVS|MCMC|EPOCH|RESIDUAL)(?:_[A-Z]+)*)[-_ ](?:Gaia[ _]E?DR\d[ _]\d+|COMBINED|RAW|DATAMODEL)"
)
_WITH_TRANSITS = ("EPOCH_PHOTOMETRY", "EPOCH_ASTROMETRY")
_PRODUCT_COLUMNS = {"wavelength": "a spectrum", "bp_coefficients": "a spectrum", "nsamples": "MCMC samples"}
_ALERT = re.compile(r"(?i)gaia\d\d[a-z]{3,4}|averagemag\.?")


class Origin(NamedTuple):
    """The signs that one table gives.

    Attributes:
        releases: Those that it names, in its solution ids, its metadata or the archive's name for the file.
        dr4_columns: It names none, but has the headings of DR4's draft data model.
        new_solution: It names none, but has solution ids, which are neither DR2's nor DR3's.
        flux_only: It has no magnitudes, so they depend on the release's zero point.
        simulated: Its metadata says that `simulate` made it.
        product: What it holds, if that is another of the archive's products.
    """

    releases: frozenset[str] = frozenset()
    dr4_columns: bool = False
    new_solution: bool = False
    flux_only: bool = False
    simulated: bool = False
    product: str = ""


def origin_of(chunk: Chunk) -> Origin:
    """Of a light curve."""
    solutions = _solutions(chunk)
    match = re.search(r"(?i)Gaia[ _]DR([234])", chunk.meta.get("release", "")) or _LIGHT_CURVE_FILE.match(
        PurePath(chunk.file).name
    )
    releases = frozenset(solutions - {""} or ([f"dr{match[1]}"] if match else []))
    names = find_columns(chunk.header, {"g_obs_time": (), "g_transit_time": ()})
    return Origin(
        releases,
        dr4_columns=not releases and list(names) == ["g_obs_time"],
        new_solution=not releases and bool(solutions),
        flux_only="mag" not in chunk,
        simulated="(simulated)" in chunk.meta.get("release", ""),
    )


def _solutions(chunk: Chunk) -> set[str]:
    """The release of each solution id, or an empty string where it is not known."""
    if "solution_id" not in chunk:
        return set()
    distinct = pc.unique(chunk.columns["solution_id"])
    try:
        ids = Chunk(chunk.file, {"id": distinct}, chunk.rows[: len(distinct)]).floats("id")
    except InputError:  # only a hint, so a column that was mangled does no harm
        return set()
    return {_SOLUTIONS.get(int(x // 1e10), "") for x in ids if np.isfinite(x)}


def other_product(chunk: Chunk) -> str:
    """What a table holds if it is one of the products that the archive packs with light curves, else ""."""
    named = _PRODUCT_FILE.match(PurePath(chunk.file).name)
    if named and not re.fullmatch(f"({'|'.join(_WITH_TRANSITS)})(_DATAMODEL)?", named[1]):
        return named[1]
    found = find_columns(chunk.header, dict.fromkeys(_PRODUCT_COLUMNS, ()))
    return "" if "time" in chunk or "mag" in chunk else next((_PRODUCT_COLUMNS[name] for name in found), "")


def refuse_alerts(chunk: Chunk) -> None:
    """Name a light curve of the Science Alerts, whose title would otherwise pass for its heading."""
    if "transit_id" not in chunk and "time" not in chunk and any(map(_ALERT.fullmatch, chunk.header)):
        raise InputError(
            f"{chunk.file}: is a Gaia Science Alerts light curve, which has no source_id or transit ids and "
            "has gaps that are not Gaia's; give the archive's epoch photometry (`gaiastate fetch`). "
            "`gaiastate explain` reads alerts, apart from other light curves"
        )
