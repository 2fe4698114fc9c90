"""Epoch photometry in the long, wide and array layouts, reduced to one record per transit."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.light_curve_columns import (
    FIRST,
    LAST,
    ZEROS,
    LightCurveSelector,
    band_of,
    clock_of,
)
from gaiastate.inputs.readers.origins import Origin, origin_of, other_product, refuse_alerts
from gaiastate.inputs.readers.star_lists import SOURCE_ID_SPARE_BITS
from gaiastate.inputs.tables.chunk import Chunk
from gaiastate.inputs.tables.reader import TableSource, read_chunks
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.clocks import DAY, JD_ZERO
from gaiastate.spacecraft.releases import get_release
from gaiastate.storage.sorted_store import join

EPOCH = np.dtype(
    [
        ("source_id", "i8"),
        ("transit_id", "i8"),  # 0 where unknown
        ("t_bary", "f8"),  # the light curve's own time; NaN where it has none
        ("mag", "f4"),
        ("mag_error", "f4"),
        ("rejected", "?"),
        ("cleaned", "?"),  # from a table with neither transit ids nor rejection flags
        ("input", "i4"),  # which of the user's inputs held it, for messages
    ]
)

_MAX_LIGHT_TIME = 0.0065  # days: 1.03 au and the crossing of the focal plane
_MAG_PER_LOG_FLUX = 2.5 / np.log(10)


class MissingSourceId(InputError):
    """A light curve does not say which star it is of."""


@dataclass(frozen=True)
class Epochs:
    """The transits of some rows of one table."""

    file: str
    records: NDArray[np.void]
    rows: int
    """How many rows were read; array cells count once for each element."""
    other_bands: int
    """Rows left out as BP or RP."""
    unusable: int
    """Rows left out because they have neither a transit id nor a time."""
    origin: Origin


def read_light_curves(source: TableSource) -> Iterator[Epochs]:
    """Yield the transits in `source`, some at a time, in the order of its rows.

    A table of another of the archive's products, such as a spectrum, gives no transits, and its `origin`
    names the product.
    """
    for chunk in read_chunks(source, LightCurveSelector()):
        if product := other_product(chunk):
            yield Epochs(chunk.file, np.zeros(0, EPOCH), 0, 0, 0, Origin(product=product))
            continue
        refuse_alerts(chunk)
        if "bjd" in chunk and "time" not in chunk and "transit_id" not in chunk:
            chunk = chunk.with_column("time", chunk.columns["bjd"])
        chunk.require("a Gaia light curve", ["transit_id", "time"], ["mag", "flux"])
        yield _epochs(replace(chunk, columns={k: v for k, v in chunk.columns.items() if k != "bjd"}))


def _epochs(table: Chunk) -> Epochs:
    rows = table.exploded()
    in_g = in_g_band(rows)
    chunk = rows.where(in_g)
    origin = origin_of(chunk)
    records = _records(chunk, g_zero_point(min(origin.releases, default="dr3")))
    usable = (records["transit_id"] > 0) | np.isfinite(records["t_bary"])
    chunk.refuse(usable & (records["source_id"] == 0), "source_id", "is missing")
    if "band" not in chunk and len(chunk) and chunk.rows[0] == 1:
        _refuse_mixed_bands(chunk.file, records[:1000])
    kept = records if usable.all() else records[usable]
    colour_only = _colour_only(rows.where(~in_g), kept)
    other_bands = len(rows) - len(chunk) - len(colour_only)
    return Epochs(
        chunk.file, join([kept, colour_only], EPOCH), len(rows), other_bands, len(chunk) - len(kept), origin
    )


def g_zero_point(release: str) -> float:
    """The release's zero point, or DR3's where its own is not known."""
    return get_release(release).zero_point or g_zero_point("dr3")


def in_g_band(chunk: Chunk) -> NDArray[np.bool_]:
    """Which rows are of G. A band that is not Gaia's is refused."""
    if "band" not in chunk:
        return np.ones(len(chunk), bool)
    encoded = chunk.columns["band"].cast(pa.string()).fill_null("").dictionary_encode()
    bands, index = (
        np.array(list(map(band_of, encoded.dictionary.to_pylist())), str),
        encoded.indices.to_numpy(),
    )
    chunk.refuse(~np.isin(bands, ["G", "BP", "RP"])[index], "band", "is not G, BP or RP")
    return (bands == "G")[index]


def _colour_only(colours: Chunk, in_g: NDArray[np.void]) -> NDArray[np.void]:
    """Transits with BP or RP rows but no G row, which is how DR2's bulk files show one without a G flux."""
    if not len(colours) or "transit_id" not in colours:
        return np.zeros(0, EPOCH)
    ids = pd.DataFrame({"source_id": _source_ids(colours), "transit_id": colours.ids("transit_id")})
    known = pd.DataFrame({column: in_g[column] for column in ids})
    new = ~pd.concat([known, ids]).duplicated().to_numpy()[len(known) :] & (ids > 0).all(axis=1).to_numpy()
    records = np.zeros(new.sum(), EPOCH)
    records["source_id"], records["transit_id"] = ids[new].to_numpy().T
    records["t_bary"] = records["mag"] = records["mag_error"] = np.nan
    records["rejected"] = True
    _checked_times(colours.where(new), records["transit_id"])
    return records


def _refuse_mixed_bands(file: str, records: NDArray[np.void]) -> None:
    """A long table that lost its band column would pass BP and RP magnitudes off as G."""
    ordered = records[np.lexsort([records["t_bary"], records["transit_id"], records["source_id"]])]
    repeated = (np.diff(ordered["transit_id"]) == 0) & (np.diff(ordered["source_id"]) == 0)
    seconds = np.diff(ordered["t_bary"]) * DAY  # BP follows G by 27 s; G's own CCDs are 4.9 s apart
    repeated &= (ordered["transit_id"][1:] > 0) | (seconds < 1) | ((seconds > 15) & (seconds < 60))
    differing = repeated & (np.abs(np.diff(ordered["mag"])) > 0.05)
    if differing.sum() > len(records) / 4:
        raise InputError(f"{file}: gives several magnitudes for each transit, but has no band column")


def _records(chunk: Chunk, zero_point: float) -> NDArray[np.void]:
    records = np.zeros(len(chunk), EPOCH)
    if not len(chunk):
        return records
    records["source_id"] = _source_ids(chunk)
    if "transit_id" in chunk:
        records["transit_id"] = chunk.ids("transit_id")
    records["t_bary"] = _checked_times(chunk, records["transit_id"])
    mag, error, flux = chunk.floats("mag"), chunk.floats("mag_error"), chunk.floats("flux")
    flux[~(flux > 0) | np.isinf(flux)] = np.nan
    mag = np.where(np.isfinite(mag), mag, zero_point - 2.5 * np.log10(flux))
    mag[(mag < -5) | (mag > 40)] = np.nan  # placeholders such as 99.99 and -999
    error = np.where(error > 0, error, _MAG_PER_LOG_FLUX * chunk.floats("flux_error") / flux)
    records["mag"], records["mag_error"] = mag, np.where((error > 0) & (error < 1e6), error, np.nan)
    flags = [flag for flag in ("rejected_by_photometry", "rejected_by_variability") if flag in chunk]
    records["rejected"] = np.any([np.isnan(mag), *map(chunk.bools, flags)], axis=0)
    records["cleaned"] = not flags and "transit_id" not in chunk
    return records


def _source_ids(chunk: Chunk) -> NDArray[np.int64]:
    """From the column, or else a parameter of the table, or else the one long number in the file's name."""
    if "source_id" in chunk:
        return chunk.ids("source_id", SOURCE_ID_SPARE_BITS)
    stated = next((chunk.meta[key] for key in ("source_id", "sourceid") if key in chunk.meta), "")
    numbers = re.findall(r"^\D*(?:\d\D+)?(\d{1,19})$", stated.strip()) or re.findall(
        r"(?<!\d)\d{10,19}(?!\d)", PurePath(chunk.file).name
    )
    if len(set(numbers)) != 1 or not 0 < int(numbers[0]) < 2**63:
        raise MissingSourceId(
            f"{chunk.file}: has no source_id column; add one, or put a single star's id in the file's name"
        )
    return np.full(len(chunk), int(numbers[0]))


def _checked_times(chunk: Chunk, ids: NDArray[np.int64]) -> NDArray[np.float64]:
    """The time column, once it and the transit ids are shown to be Gaia's."""
    time, known = chunk.floats("time"), ids > 0
    if (dated := time[np.isfinite(time)]).size and (clock := clock_of(dated[0])):
        notice(f"the light curves' times are read as {clock}, at the barycentre and in TCB")
        time -= ZEROS[clock]
    outside = (time < FIRST) | (time > LAST)
    chunk.refuse(
        outside, "time", f"is outside the mission; times must be the archive's, BJD(TCB) - {JD_ZERO}"
    )
    if known.any():
        fields = transit_id.decode(ids)
        valid = (fields.t_gaia > FIRST) & (fields.t_gaia < LAST) & (fields.fov <= 1) & (fields.ccd_row >= 1)
        chunk.refuse(known & ~valid, "transit_id", "is not a Gaia transit id; was it rounded or cut short?")
        chunk.refuse(
            known & (np.abs(time - fields.t_gaia) > _MAX_LIGHT_TIME),
            "time",
            f"disagrees with its transit_id; times must be the archive's, BJD(TCB) - {JD_ZERO}, unrounded",
        )
    return time
