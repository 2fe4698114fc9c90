"""A run folder's flags as the models take them: whole, or a batch at a time in bounded memory."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from gaiastate.fits.star_sample import sampled_batches, sampled_table, star_share
from gaiastate.models.flags import Flags, site_index
from gaiastate.spacecraft.clocks import t_to_rev
from gaiastate.storage.run_folder import RunFolder

MOST_CHECKED = 1_000_000
_COLUMNS = (
    *("t_gaia", "mag_bin", "detected", "rejected", "source_id"),
    *("fov", "ccd_row", "row_offset", "zeta_error", "cleaned"),
)


def read_flags(folder: RunFolder, count_rejected: bool = True) -> Flags:
    """The fitted stars' flags in order of time. Without `count_rejected`, rejected epochs are misses."""
    columns = sampled_table(folder, "flags.parquet", _COLUMNS, star_share(folder))
    order = np.argsort(columns["t_gaia"])
    return _flags(lambda name: columns.pop(name)[order], count_rejected)


def flag_batches(folder: RunFolder, count_rejected: bool) -> Iterator[Flags]:
    """The same flags, in the order of the file."""
    for columns in sampled_batches(folder, "flags.parquet", _COLUMNS, star_share(folder)):
        yield _flags(columns.__getitem__, count_rejected)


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
    flags = Flags._make(np.concatenate(column) for column in zip(*parts, strict=True))
    return flags.select(np.argsort(flags.t, kind="stable")), step


def _flags(column: Callable[[str], np.ndarray], count_rejected: bool) -> Flags:
    return Flags(
        t=column("t_gaia"),
        mag_bin=column("mag_bin"),
        detected=column("detected") if count_rejected else column("detected") & ~column("rejected"),
        star=column("source_id"),
        site=site_index(column("fov"), column("ccd_row")),
        offset=column("row_offset"),
        offset_error=column("zeta_error"),
        cleaned=column("cleaned"),
    )
