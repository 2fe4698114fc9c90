"""A run folder's flags as the models take them: whole, or a batch at a time in bounded memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow.parquet as pq

from gaiastate.errors import InputError
from gaiastate.models.flags import Flags, site_index
from gaiastate.spacecraft.clocks import t_to_rev
from gaiastate.storage.run_folder import RunFolder

MOST_CHECKED = 1_000_000
_BATCH = 500_000
_COLUMNS = (
    *("t_gaia", "mag_bin", "detected", "rejected", "source_id"),
    *("fov", "ccd_row", "row_offset", "zeta_error", "cleaned"),
)


def read_flags(folder: RunFolder, count_rejected: bool = True) -> Flags:
    """All flags in order of time. Without `count_rejected`, epochs that the pipeline rejected are misses."""
    with _opened(folder) as file:
        t = file.read(["t_gaia"]).column(0).to_numpy()
        order = np.argsort(t)

        def column(name: str) -> np.ndarray:
            return (t if name == "t_gaia" else file.read([name]).column(0).to_numpy())[order]

        return _flags(column, count_rejected)


def flag_batches(folder: RunFolder, count_rejected: bool) -> Iterator[Flags]:
    """All flags, in the order of the file."""
    with _opened(folder) as file:
        for batch in file.iter_batches(_BATCH, columns=_COLUMNS, use_threads=False):
            columns = {name: batch[name].to_numpy(zero_copy_only=False) for name in _COLUMNS}
            yield _flags(columns.__getitem__, count_rejected)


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


@contextmanager
def _opened(folder: RunFolder) -> Iterator[pq.ParquetFile]:
    path = folder.file("flags.parquet", made_by="prepare")
    try:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            if not file.metadata.num_rows:
                raise ValueError("it has no rows")
            yield file
    except (OSError, ValueError, LookupError) as error:
        raise InputError(f"{path}: damaged ({error}); delete it and run `gaiastate prepare` again") from error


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
