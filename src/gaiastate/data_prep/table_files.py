"""Writing the tables of a run, or one part of each, from batches of stars. A batch is one row group."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiastate.data_prep.detections import Placed
from gaiastate.errors import InputError

DETECTIONS, SOURCES, FLAGS = "detections.parquet", "sources.parquet", "flags.parquet"
_VERSION_KEY, _VERSION = b"gaiastate_format_version", "1"  # of one file, whether a whole table or a part
_NOISY = ("transit_id", "t_gaia", "time", "zeta", "row_offset", "mag", "mag_error")  # do not compress


@dataclass
class Placement:
    """What became of the records of some stars. `vars` of it is JSON-able.

    Attributes:
        unplaced: By the number of an input, how many of its records belong to stars that fit no position.
        first, last: The times of the earliest and latest detections kept.
    """

    counts: Counter[str] = field(default_factory=Counter)
    unplaced: Counter[str] = field(default_factory=Counter)
    first: float = np.inf
    last: float = -np.inf

    def add(self, other: "Placement") -> None:
        """Take in that of other stars."""
        self.counts.update(other.counts)
        self.unplaced.update(other.unplaced)
        self.first, self.last = min(self.first, other.first), max(self.last, other.last)


def write_placed(batches: Iterable[Placed], folder: Path) -> Placement:
    """Write detections.parquet and sources.parquet in `folder`, unless no star was placed."""
    total = Placement()
    with _TableWriter(folder / DETECTIONS) as detections, _TableWriter(folder / SOURCES) as stars:
        for placed in batches:
            if len(placed.sources):
                detections.write(placed.detections)
                stars.write(placed.sources)
            t = placed.detections["t_gaia"].to_numpy()
            unplaced = Counter({str(index): lost for index, lost in placed.unplaced_inputs.items()})
            total.add(Placement(placed.counts, unplaced, t.min(initial=np.inf), t.max(initial=-np.inf)))
    return total


def read_placed(sources: Path, detections: Path) -> Iterator[tuple[pa.Table, pa.Table]]:
    """The batches that `write_placed` wrote to these files."""
    with _open(sources) as stars, _open(detections) as found:
        for i in range(stars.num_row_groups):
            yield stars.read_row_group(i, use_threads=False), found.read_row_group(i, use_threads=False)


def write_flags(batches: Iterable[tuple[pa.Table, Counter[str]]], folder: Path) -> Counter[str]:
    """Write flags.parquet in `folder`, and add up the batches' counts."""
    counts: Counter[str] = Counter()
    with _TableWriter(folder / FLAGS) as flags:
        for table, batch_counts in batches:
            flags.write(table)
            counts.update(batch_counts)
    return counts


def _open(path: Path) -> pq.ParquetFile:
    with suppress(pa.ArrowException):
        file = pq.ParquetFile(path, pre_buffer=False)
        if _VERSION_KEY in (file.metadata.metadata or {}):
            return file
    raise InputError(
        f"{path}: is damaged, or was saved again by another program; delete it and prepare again"
    )


class _TableWriter:
    """Writes each table that it is given as one row group of a Parquet file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer: Any = None

    def __enter__(self) -> "_TableWriter":
        return self

    def write(self, table: pa.Table) -> None:
        if self._writer is None:
            fields = [field.with_nullable(False) for field in table.schema]
            schema = pa.schema(fields, {_VERSION_KEY: _VERSION})
            packing = {f.name: "none" if f.name in _NOISY else "snappy" for f in fields}
            small = [field.name for field in schema if field.type == pa.int8()]
            self._writer = pq.ParquetWriter(
                self._path, schema, use_dictionary=small, compression=packing, write_statistics=["source_id"]
            )
        self._writer.write_table(table.cast(self._writer.schema), row_group_size=max(len(table), 1))

    def __exit__(self, *error: object) -> None:
        if self._writer is not None:
            self._writer.close()
