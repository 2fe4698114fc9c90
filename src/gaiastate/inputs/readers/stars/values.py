"""The cells of some stars as ICRS positions, motions and magnitudes in the archive's units."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gaiastate.errors import notice
from gaiastate.inputs.readers.stars.angles import degrees, halves
from gaiastate.inputs.readers.stars.frames import System, Unclear, merged, parse_system, settled, to_icrs
from gaiastate.inputs.readers.stars.labels import read_ids
from gaiastate.inputs.readers.stars.layout import Layout
from gaiastate.inputs.readers.stars.motions import NUMBERS
from gaiastate.inputs.readers.stars.options import COLOUR, COVARIATE, MAG, VELOCITY
from gaiastate.inputs.readers.stars.sky import OLD_EQUINOXES, Sky
from gaiastate.inputs.readers.stars.truths import BANDS
from gaiastate.inputs.tables.chunk import Chunk, matches

type Values = dict[str, np.ndarray]

MAX_NAME_LENGTH = 256  # a name is repeated in each of its star's rows of a result
NO_ID = "has no id"

# Proxima and Barnard's star have half or more of the first three, and 99.99 is a common G for none.
_LARGEST = {
    "parallax": 1000,
    "pmra": 20_000,
    "pmdec": 20_000,
    MAG: 90,
    COLOUR: 9.9,
    VELOCITY: 5000,
} | dict.fromkeys(BANDS, 90)
_NUMERIC = (*NUMBERS, MAG, COLOUR, *BANDS, VELOCITY)
_PLACEHOLDERS = (999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99)


def read_values(chunk: Chunk, layout: Layout, lenient: bool, typed: bool = False) -> Values:
    """The columns that the table has, and always `ra`, `dec` and `ref_epoch`; NaN where missing.

    Args:
        lenient: Let a row have only one of its coordinates, which then counts as none.
        typed: The user gave the values directly, so none is a catalogue's placeholder.
    """
    values: Values = {}
    if "source_id" in chunk:
        values["source_id"], values[NO_ID] = read_ids(chunk, "source_id")
    if "name" in chunk:
        if chunk.is_text("name"):
            long = pc.utf8_length(chunk.columns["name"]).fill_null(0).to_numpy() > MAX_NAME_LENGTH
            long &= long.any() and np.array([len(name) > MAX_NAME_LENGTH for name in chunk.text("name")])
            cause = (
                f"is over the limit of {MAX_NAME_LENGTH} characters; shorten it, or give --column name=none"
            )
            chunk.refuse(long, "name", cause)
        values["name"] = chunk.text("name")
    chunk = halves(chunk, "motion", "pmra", "pmdec") if "motion" in chunk else chunk
    for role in (role for role in _NUMERIC if role in chunk):
        values[role] = chunk.floats(role)
        chunk.refuse(np.isinf(values[role]), role, "is infinite")
    values["ref_epoch"] = _epochs(chunk, layout)
    if layout.sky is None:
        values["ra"], values["dec"] = np.full((2, len(chunk)), np.nan)
        systems = []
    else:
        values["ra"], values["dec"] = _positions(chunk, layout.sky, lenient)
        systems = _systems(chunk, layout.sky, values["ref_epoch"])
    for role in (role for role in chunk.columns if role.startswith(COVARIATE)):
        values[role] = chunk.numbers(role)
        used = ~np.isnan(values["ra"]) | (layout.sky is None)
        chunk.refuse(np.isnan(values[role]) & used, role, "is missing")
    _convert_units(chunk, layout, values, typed)
    if BANDS[0] in values:
        values[COLOUR] = values.pop(BANDS[0]) - values.pop(BANDS[1])
    for system, rows in systems:
        _transform(system, rows & ~np.isnan(values["ra"]), values, layout.own_motion)
    return values


def _positions(chunk: Chunk, sky: Sky, lenient: bool) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    chunk = halves(chunk, "position", "ra", "dec") if "position" in chunk else chunk
    ra, dec = degrees(chunk, "ra", sky.lon), degrees(chunk, "dec", sky.lat)
    chunk.refuse((ra < -180) | (ra > 360), "ra", "is outside 0 to 360 degrees")
    chunk.refuse(np.abs(dec) > 90, "dec", "is outside -90 to 90 degrees; are ra and dec swapped?")
    if (halved := np.isnan(ra) != np.isnan(dec)).any():
        if not lenient:
            chunk.refuse(halved & np.isnan(ra), "ra", "is missing")
            chunk.refuse(halved, "dec", "is missing")
        ra[halved] = np.nan
    return np.where(ra < 0, ra + 360, ra), dec


def _years(chunk: Chunk, column: str) -> NDArray[np.float64]:
    if column in chunk and chunk.is_text(column):
        cells = chunk.columns[column].dictionary_encode()
        years = chunk.with_column(column, cells.dictionary).cells(column)
        chunk = chunk.with_column(column, pc.utf8_ltrim(years, "JjBb").take(cells.indices))
    return chunk.floats(column)


def _epochs(chunk: Chunk, layout: Layout) -> NDArray[np.float64]:
    epochs = _years(chunk, "ref_epoch")
    if "epoch of dec" in chunk:
        epochs = (epochs + _years(chunk, "epoch of dec")) / 2 + layout.epoch_zero
    chunk.refuse(np.abs(epochs - 2000) > 150, "ref_epoch", "is not a Julian year such as 2016.0")
    return np.where(np.isnan(epochs), layout.epoch or np.nan, epochs)


def _systems(chunk: Chunk, sky: Sky, epochs: np.ndarray) -> list[tuple[System, NDArray[np.bool_]]]:
    """Each system other than ICRS, with its rows. Rows with no epoch get the one that it implies."""
    words = [_said(role, chunk.cells(role)) for role in ("frame", "equinox") if role in chunk]
    if (
        not words
        and "ref_epoch" in chunk
        and "epoch of dec" not in chunk
        and sky.system.frame is None
        and (epochs < 1984).any()
    ):
        besselian = matches(cells := chunk.cells("ref_epoch"), "^[Bb]")
        unclear = np.isin(epochs, OLD_EQUINOXES) & ~besselian
        chunk.refuse(unclear, "ref_epoch", "means the equinox in old lists; say which it is with --frame")
        words = [pc.if_else(besselian, _said("equinox", cells), "")]
    if not words:
        epoch = float(np.nanmedian(epochs)) if not sky.system.is_icrs and np.isfinite(epochs).any() else None
        return [] if sky.system.is_icrs else [(sky.system._replace(epoch=epoch), np.ones(len(chunk), bool))]
    stated = pc.binary_join_element_wise(*(w.cast(pa.string()) for w in words), " ").dictionary_encode()
    column, systems = next(role for role in ("equinox", "frame", "ref_epoch") if role in chunk), []
    for index, text in enumerate(stated.dictionary.to_pylist()):
        rows = stated.indices.to_numpy() == index
        system, rest = parse_system(text)
        try:
            if rest:
                raise Unclear("not understood")
            system = settled(merged([system, sky.system]) if system[:2] == (None, None) else system)
        except Unclear:
            chunk.refuse(rows, column, "is not a frame or equinox of mean places")
        epochs[rows & np.isnan(epochs)] = (
            system.year or (system.equinox if "equinox" in chunk else None) or np.nan
        )
        systems += [] if system.is_icrs else [(system, rows)]
    return systems


def _said(word: str, cells: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(word, cells, " ").fill_null("")


def _convert_units(chunk: Chunk, layout: Layout, values: Values, typed: bool) -> None:
    for role in values.keys() & set(_NUMERIC):
        unit = layout.units.get(role) or layout.units.get("motion" if role in ("pmra", "pmdec") else "")
        numbers, scale = values[role], unit.scale if unit else 1.0
        if role in _LARGEST and not typed:
            _drop_placeholders(chunk, role, numbers, _LARGEST[role] / scale)
        if scale != 1:
            numbers *= scale
        if unit and unit.form == "time" and role == "pmra":
            numbers *= np.cos(np.radians(values["dec"]))


def _drop_placeholders(chunk: Chunk, role: str, numbers: np.ndarray, largest: float) -> None:
    least = min(largest, *_PLACEHOLDERS)
    large = np.flatnonzero((numbers >= least) | (numbers <= -least))
    size = np.abs(numbers[large])
    if len(unreal := large[(size > largest) | (np.isin(size.round(3), _PLACEHOLDERS) & (role != MAG))]):
        shown = f"{numbers[unreal[0]]:g} in row {chunk.rows[unreal[0]]}"
        notice(f"{chunk.file}: {role} is taken as missing where no star has such a value, as {shown}")
        numbers[unreal] = np.nan


def _transform(system: System, rows: NDArray[np.bool_], values: Values, own_motion: bool) -> None:
    if not rows.any():
        return
    motion = None
    if own_motion and values.keys() & {"pmra", "pmdec"}:
        east, north = (values.setdefault(role, np.full(len(rows), np.nan)) for role in ("pmra", "pmdec"))
        motion = east[rows], north[rows]
    ra, dec, motion = to_icrs(system, values["ra"][rows], values["dec"][rows], motion)
    values["ra"][rows], values["dec"][rows] = ra, dec
    if motion is not None:
        values["pmra"][rows], values["pmdec"][rows] = motion
