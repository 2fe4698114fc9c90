"""Star lists: positions in degrees or sexagesimal text, with whatever astrometry and names they have."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gaiastate.data_prep.tables.chunk import Chunk, find_columns
from gaiastate.data_prep.tables.reader import TableSource, read_chunks
from gaiastate.errors import InputError

SOURCE_ID_NAMES = ("Source", "gaia_source_id", "gaia_id", "gaia_dr3_source_id", "dr3_source_id", "GaiaDR3")
SOURCE_ID_SPARE_BITS = 7  # the component number, zero for nearly every source

_PARAMETERS = ("ra", "dec", "parallax", "pmra", "pmdec")
_VIZIER = dict(zip(_PARAMETERS, ("RA", "DE", "Plx", "pmRA", "pmDE"), strict=True))
_J2000 = {"ra": ("RAJ2000", "RA2000"), "dec": ("DEJ2000", "DECJ2000", "DEC2000")}
_NUMBERS: dict[str, tuple[str, tuple[str, ...]]] = {  # unit, other names
    "ra": ("deg", ("RA_ICRS", "RAdeg", "right_ascension", "alpha", *_J2000["ra"], "ra_hms")),
    "dec": (
        "deg",
        (
            "DE_ICRS",
            "DEC_ICRS",
            "DEdeg",
            "decdeg",
            "declination",
            "decl",
            "DE",
            "delta",
            *_J2000["dec"],
            "dec_dms",
        ),
    ),
    "parallax": ("mas", ("Plx", "plx_value")),
    "pmra": ("mas/yr", ("pm_ra_cosdec",)),
    "pmdec": ("mas/yr", ("pmDE",)),
    "ra_error": ("mas", ("e_RA_ICRS",)),
    "dec_error": ("mas", ("e_DE_ICRS",)),
    "parallax_error": ("mas", ("e_Plx",)),
    "pmra_error": ("mas/yr", ("e_pmRA",)),
    "pmdec_error": ("mas/yr", ("e_pmDE",)),
    **{
        f"{a}_{b}_corr": ("", (f"{_VIZIER[a]}{_VIZIER[b]}cor",))
        for i, a in enumerate(_PARAMETERS)
        for b in _PARAMETERS[i + 1 :]
    },
    "ref_epoch": ("", ()),
    "phot_g_mean_mag": ("", ("Gmag", "G", "mag", "magnitude")),
}
STAR_COLUMNS = tuple(_NUMBERS)
_WANTED = {
    "source_id": SOURCE_ID_NAMES,
    "epoch": (),
    "name": ("star", "star_name", "object", "target", "main_id", "designation", "DR3Name", "id"),
} | {column: names for column, (_, names) in _NUMBERS.items()}

_SEXAGESIMAL = (
    r"^(?P<sign>[-+−–]?)\s*(?P<whole>\d{1,3})(?P<mark>\s*[:hHdD°º]\s*|\s+)(?P<minutes>\d{1,2}(?:[.,]\d*)?)"
    r"(?:(?:\s*[:mM'′’]\s*|\s+)(?P<seconds>\d{1,2}(?:[.,]\d*)?))?\s*[smSM′″”’]*$"
)
_HOURS = {"h", "hr", "hour", "hours", "hourangle"}
_SPELLINGS = {"degrees": "deg", "degree": "deg", "°": "deg", "radians": "rad", "mas/year": "mas/yr"}


def read_stars(source: TableSource) -> pd.DataFrame:
    """A whole star list; see `read_star_chunks`."""
    stars = pd.concat(read_star_chunks(source), ignore_index=True)
    return stars.fillna({"name": ""}) if "name" in stars else stars


def read_star_chunks(source: TableSource, *, catalogue: bool = False) -> Iterator[pd.DataFrame]:
    """Yield a star list in order, at most about 100,000 rows at a time.

    Each frame has `source_id` (the row number, from 1, if the list has none), `name` if the list has names,
    and all of `STAR_COLUMNS` in the archive's units, NaN where not given.

    Args:
        catalogue: The list gives positions for light curves: require `source_id`, and skip rows that lack
            it or a position instead of refusing them.
    """
    done, file = 0, source
    for chunk in read_chunks(source, _WANTED):
        file = chunk.file
        chunk.require("a star list", ["ra"], ["dec"], *([["source_id"]] if catalogue else []))
        if len(chunk):
            stars = _stars(chunk, done, catalogue)
            done += len(chunk)
            yield stars
    if not done:
        raise InputError(f"{file}: lists no stars")


def _stars(chunk: Chunk, done: int, catalogue: bool) -> pd.DataFrame:
    labels: dict[str, np.ndarray] = {"source_id": np.arange(len(chunk)) + done + 1}
    if "name" in chunk:
        labels["name"] = chunk.text("name")
    if "source_id" in chunk and not catalogue and _holds_names(chunk):
        labels.setdefault("name", chunk.text("source_id"))
    elif "source_id" in chunk:
        labels["source_id"] = chunk.ids("source_id", SOURCE_ID_SPARE_BITS)
    if "epoch" in chunk and "ref_epoch" not in chunk and _holds_years(chunk):
        chunk = chunk.with_column("ref_epoch", chunk.columns["epoch"])
    values = {column: _values(chunk, column) for column in _NUMBERS}
    ra, dec = values["ra"], values["dec"]
    chunk.refuse((ra < -180) | (ra > 360), "ra", "is outside 0 to 360 degrees")
    chunk.refuse(np.abs(dec) > 90, "dec", "is outside -90 to 90 degrees; are ra and dec swapped?")
    chunk.refuse(np.abs(values["ref_epoch"] - 2000) > 150, "ref_epoch", "is not a Julian year such as 2016.0")
    values["ra"] = np.where(ra < 0, ra + 360, ra)
    if "ref_epoch" not in chunk and _at_j2000(chunk):
        values["ref_epoch"][:] = 2000.0
    stars = pd.DataFrame(labels | values)
    if catalogue:
        return stars[np.isfinite(ra + dec) & (labels["source_id"] > 0)]
    chunk.refuse(np.isnan(ra), "ra", "is missing")
    chunk.refuse(np.isnan(dec), "dec", "is missing")
    return stars


def _holds_names(chunk: Chunk) -> bool:
    if not chunk.is_text("source_id"):
        return False
    numeric = pc.match_substring_regex(
        chunk.cells("source_id"), r"(?i)^(gaia[ _]*e?dr\d[ _]*|=\")?\d[\d\s.,e+']*$"
    )
    return not pc.all(numeric, min_count=0).as_py()


def _holds_years(chunk: Chunk) -> bool:
    """Lists of variable stars also call the date of maximum light an epoch."""
    years = pc.match_substring_regex(chunk.cells("epoch"), r"^[Jj]?(19|20)\d\d([.,]\d*)?$")
    return bool(pc.all(years).as_py())


def _at_j2000(chunk: Chunk) -> bool:
    """Whether the positions come from columns such as RAJ2000, which catalogues give at that epoch."""
    found = find_columns(chunk.header, {"used": ("ra", *_WANTED["ra"]), "j2000": _J2000["ra"]})
    return found.get("j2000") == found["used"]


def _values(chunk: Chunk, column: str) -> NDArray[np.float64]:
    """A numeric column in the archive's unit."""
    if column not in chunk:
        return chunk.floats(column)
    scale = _scale(chunk, column)
    if column in ("ra", "dec") and chunk.is_text(column):
        values = _angles(chunk, column, scale)
    elif column == "ref_epoch" and chunk.is_text(column):
        values = chunk.with_column(column, pc.utf8_ltrim(chunk.cells(column), "Jj")).floats(column)
    else:
        values = chunk.floats(column) * scale
    chunk.refuse(np.isinf(values), column, "is infinite")
    return values


def _scale(chunk: Chunk, column: str) -> float:
    """The factor from the unit that the table states to the archive's. Other remarks are ignored."""
    unit, stated = _NUMBERS[column][0], chunk.units.get(column, "").strip().lower()
    stated = _SPELLINGS.get(stated, stated)
    if not unit or stated in ("", unit):
        return 1.0
    if stated in _HOURS and column == "ra":
        return 15.0
    from astropy import units

    parsed = units.Unit(re.sub(r"\*\*", "", stated), parse_strict="silent")
    return float(parsed.to(unit)) if parsed.is_equivalent(unit) else 1.0


def _angles(chunk: Chunk, column: str, scale: float) -> NDArray[np.float64]:
    """Degrees from text. A sexagesimal right ascension is in hours unless it is marked as degrees."""
    try:
        return chunk.columns[column].cast(pa.float64()).to_numpy(zero_copy_only=False) * scale
    except pa.ArrowInvalid:
        cells = chunk.cells(column)
    parts = pc.extract_regex(cells, _SEXAGESIMAL)
    sexagesimal = parts.is_valid().to_numpy(zero_copy_only=False)
    decimal = pc.if_else(parts.is_valid(), None, pc.replace_substring_regex(cells, r"\s*(°|d|deg)$", ""))
    values = chunk.with_column(column, decimal).floats(column) * scale
    text = dict(zip((f.name for f in parts.type), parts.flatten(), strict=True))
    whole, minutes, seconds = (
        np.nan_to_num(chunk.with_column(column, pc.replace_substring(text[part], ",", ".")).floats(column))
        for part in ("whole", "minutes", "seconds")
    )
    marks = {
        name: pc.match_substring_regex(text[part], pattern).fill_null(False).to_numpy(zero_copy_only=False)
        for name, part, pattern in (
            ("minus", "sign", "[-−–]"),
            ("deg", "mark", "[dD°º]"),
            ("h", "mark", "[hH]"),
        )
    }
    hours = sexagesimal & ~marks["deg"] if column == "ra" else marks["h"]
    chunk.refuse((minutes >= 60) | (seconds > 60), column, "has 60 or more minutes or seconds")
    chunk.refuse(hours & (column == "dec"), column, "is in hours; are ra and dec swapped?")
    chunk.refuse(
        hours & ((whole >= 24) | marks["minus"]), column, "is not 0 to 24 hours; are ra and dec swapped?"
    )
    angle = (whole + minutes / 60 + seconds / 3600) * np.where(hours, 15, 1) * np.where(marks["minus"], -1, 1)
    return np.where(sexagesimal, angle, values)
