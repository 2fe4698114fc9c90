"""A run folder's flags as the models take them: whole, or a batch at a time in bounded memory."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow.parquet as pq
from numpy.typing import NDArray

from gaiastate.errors import InputError
from gaiastate.fits.star_sample import Columns, sampled_batches, sampled_table, star_share
from gaiastate.models.flags import Flags, site_index
from gaiastate.spacecraft.clocks import t_to_rev
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES, magnitude_bin, mean_of_others
from gaiastate.storage.run_folder import RunFolder

MOST_CHECKED = 1_000_000
_COLUMNS = (
    *("t_gaia", "mag", "mag_bin", "detected", "rejected", "source_id"),
    *("fov", "ccd_row", "row_offset", "zeta_error", "cleaned"),
)


def read_flags(folder: RunFolder, count_rejected: bool = True, mean_bins: bool = True) -> Flags:
    """The fitted stars' flags in order of time, leaving out those that lie in no magnitude bin.

    Args:
        count_rejected: If false, epochs that the pipeline rejected are misses.
        mean_bins: Bin each flag by its star's other epochs. If false, do as the paper does: a detection by
            its own magnitude, and a miss by an infilled one.
    """
    columns = sampled_table(folder, "flags.parquet", _names(folder), star_share(folder))
    bins = _bins(columns, mean_bins)
    order = np.flatnonzero(bins >= 0)
    if not len(order):
        raise InputError(f"{folder.path}: no star has two epochs with a mean G from 5 to 21")
    return _flags(columns, bins, order[np.argsort(columns["t_gaia"][order])], count_rejected)


def flag_batches(folder: RunFolder, count_rejected: bool) -> Iterator[Flags]:
    """The same flags, in the order of the file."""
    for columns in sampled_batches(folder, "flags.parquet", _names(folder), star_share(folder)):
        bins = _bins(columns, mean_bins=True)
        if len(binned := np.flatnonzero(bins >= 0)):
            yield _flags(columns, bins, binned, count_rejected)


def checked_flags(folder: RunFolder, count_rejected: bool, most: int = MOST_CHECKED) -> tuple[Flags, int]:
    """About `most` flags or fewer, in order of time, and k: they are those of every k-th revolution.

    Whole revolutions are kept because thinning the flags themselves would shorten the runs of misses.
    """
    step = max(1, math.ceil(folder.stages()["flags"]["result"]["flags"] * star_share(folder) / most))
    parts, first = [], None
    for batch in flag_batches(folder, count_rejected):
        revolution = t_to_rev(batch.t).astype(int)
        first = revolution[0] if first is None else first
        parts.append(batch.select((revolution - first) % step == 0))
    if not parts:
        return read_flags(folder, count_rejected, mean_bins=False), 1
    flags = Flags._make([*map(np.concatenate, zip(*(part[:-1] for part in parts), strict=True)), {}])
    return flags.select(np.argsort(flags.t, kind="stable")), step


def _names(folder: RunFolder) -> tuple[str, ...]:
    """Tables of format version 1 have no `mean_bin`."""
    folder.file("flags.parquet", made_by="prepare")
    with suppress(OSError, ValueError):  # reading the table will say what is wrong with it
        if "mean_bin" in pq.read_schema(folder.parts("flags.parquet")[0]).names:
            return (*_COLUMNS, "mean_bin")
    return _COLUMNS


def _bins(columns: Columns, mean_bins: bool) -> NDArray[np.int8]:
    mag = columns.pop("mag")
    if not mean_bins:
        return np.where((mag > BIN_EDGES[0]) & (mag <= BIN_EDGES[-1]), columns["mag_bin"], np.int8(-1))
    if "mean_bin" in columns:
        return columns["mean_bin"]
    star = np.cumsum(np.diff(columns["source_id"], prepend=-1) != 0)
    return magnitude_bin(
        mean_of_others(star, np.where(columns["detected"] & ~columns["rejected"], mag, np.nan))
    )


def _flags(columns: Columns, bins: NDArray[np.int8], rows: NDArray[np.intp], count_rejected: bool) -> Flags:
    def take(name: str) -> np.ndarray:
        return columns.pop(name)[rows]  # frees each column as it goes

    return Flags(
        t=take("t_gaia"),
        mag_bin=bins[rows],
        detected=take("detected") if count_rejected else take("detected") & ~take("rejected"),
        star=take("source_id"),
        site=site_index(take("fov"), take("ccd_row")),
        offset=take("row_offset"),
        offset_error=take("zeta_error"),
        cleaned=take("cleaned"),
    )
