"""A run's flags a batch at a time, so that the diagnostics' memory does not grow with the run."""

from collections.abc import Iterator

import numpy as np
import pyarrow.parquet as pq

from gaiastate.errors import InputError
from gaiastate.fits.run_folder import RunFolder
from gaiastate.models.flags import Flags, site_index
from gaiastate.spacecraft.clocks import t_to_rev

MOST_CHECKED = 1_000_000
_BATCH = 500_000
_COLUMNS = (
    *("t_gaia", "mag_bin", "detected", "rejected", "source_id"),
    *("fov", "ccd_row", "row_offset", "zeta_error", "cleaned"),
)


def flag_batches(folder: RunFolder, count_rejected: bool) -> Iterator[Flags]:
    """All flags, in the order of the file."""
    path = folder.file("flags.parquet", made_by="prepare")
    try:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            for batch in file.iter_batches(_BATCH, columns=_COLUMNS, use_threads=False):
                column = {name: batch[name].to_numpy(zero_copy_only=False) for name in _COLUMNS}
                yield Flags(
                    t=column["t_gaia"],
                    mag_bin=column["mag_bin"],
                    detected=column["detected"] & (count_rejected | ~column["rejected"]),
                    star=column["source_id"],
                    site=site_index(column["fov"], column["ccd_row"]),
                    offset=column["row_offset"],
                    offset_error=column["zeta_error"],
                    cleaned=column["cleaned"],
                )
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: damaged ({error}); delete it and run `gaiastate prepare` again") from error


def checked_flags(folder: RunFolder, count_rejected: bool, most: int = MOST_CHECKED) -> tuple[Flags, int]:
    """About `most` flags or fewer, in order of time, and k: they are those of every k-th revolution.

    Whole revolutions are kept because thinning the flags themselves would shorten the runs of misses.
    """
    step = max(1, -(-folder.stages()["flags"]["result"]["flags"] // most))
    parts, first = [], None
    for batch in flag_batches(folder, count_rejected):
        revolution = t_to_rev(batch.t).astype(int)
        first = revolution[0] if first is None else first
        parts.append(batch.select((revolution - first) % step == 0))
    flags = Flags._make(np.concatenate(column) for column in zip(*parts, strict=True))
    return flags.select(np.argsort(flags.t, kind="stable")), step
