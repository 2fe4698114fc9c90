"""The stars that a fit uses when a run has more flags than memory should hold.

A star is kept if the SplitMix64 mix of its source_id, as a fraction of 2⁶⁴, is below the share. The rule
knows nothing of a star's place, brightness or detections, so the sample is a smaller survey of the same
kind. It does not depend on the order of the rows or on a seed, and a smaller share keeps a subset.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from numpy.typing import NDArray

from gaiastate.errors import InputError
from gaiastate.fits.split_mix import split_mix
from gaiastate.parallel import map_tasks, map_threads, workers_see
from gaiastate.storage.run_folder import RunFolder

MOST_FLAGS = 20_000_000  # a little more than the paper had
_BATCH_ROWS = 500_000

type Columns = dict[str, np.ndarray]


def star_share(folder: RunFolder) -> float:
    """The share of a run's stars that a fit uses: 1, or what leaves about `MOST_FLAGS` flags."""
    folder.file("flags.parquet", made_by="prepare")
    return min(1.0, MOST_FLAGS / folder.stages()["flags"]["result"]["flags"])


def in_sample(source_id: NDArray[np.int64], share: float) -> NDArray[np.bool_]:
    """Whether each star is among those kept at this share, from 0 to 1."""
    return split_mix(source_id.astype(np.uint64), np.uint64(0)) >> np.uint64(11) < share * 2.0**53


def sampled_batches(
    folder: RunFolder, table: str, columns: Sequence[str] | None, share: float
) -> Iterator[Columns]:
    """The sampled stars' rows of one of `prepare`'s tables, in order, some at a time; no batch is empty.

    A cluster's workers thin the parts of a table, if they can see them.

    Args:
        table: flags.parquet, detections.parquet or sources.parquet.
        columns: Those to read, source_id among them; None for all.
    """
    parts = folder.parts(table)
    if len(parts) == 1:
        yield from _thin(columns, share, parts[0], threads=True)
        return
    mapper = map_tasks if share < 1 and workers_see(parts[0]) else map_threads
    for batches in mapper(partial(_thin_part, columns, share), (part.absolute() for part in parts)):
        yield from batches


def sampled_table(folder: RunFolder, table: str, columns: Sequence[str] | None, share: float) -> Columns:
    """`sampled_batches` joined, in little more memory than the result."""
    pieces: dict[str, list[np.ndarray]] = {}
    for batch in sampled_batches(folder, table, columns, share):
        for name, values in batch.items():
            pieces.setdefault(name, []).append(values)
    if not pieces:
        raise _damaged(folder.path / table, "it has no rows")
    return {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}


def _thin_part(columns: Sequence[str] | None, share: float, path: Path) -> list[Columns]:
    return list(_thin(columns, share, path))


def _thin(
    columns: Sequence[str] | None, share: float, path: Path, threads: bool = False
) -> Iterator[Columns]:
    try:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            for batch in file.iter_batches(_BATCH_ROWS, columns=columns, use_threads=threads):
                kept = batch if share >= 1 else batch.filter(in_sample(batch["source_id"].to_numpy(), share))
                if len(kept):
                    names = columns or kept.schema.names
                    yield {name: kept[name].to_numpy(zero_copy_only=False) for name in names}
    except (OSError, ValueError, LookupError) as error:
        raise _damaged(path, error) from error


def _damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: is damaged ({cause}); delete it and run `gaiastate prepare` again")
