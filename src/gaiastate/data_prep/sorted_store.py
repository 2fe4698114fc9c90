"""An external sort by source id, so that all rows of a star meet however the inputs are split."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

RUN_BYTES = 16 << 20
RANGE_ROWS = 250_000
_STRIDE = 512  # one id in this many stays in memory as an index


class _Run(NamedTuple):
    first_row: int
    rows: int
    marks: NDArray[np.int64]
    last_id: int


class SortedStore:
    """Records with a `source_id`, kept in `path` as sorted runs and read back by range of ids."""

    def __init__(self, path: Path, dtype: np.dtype) -> None:
        self._path, self._dtype = path, dtype
        self._waiting: list[NDArray[np.void]] = []
        self._waiting_rows = 0
        self._runs: list[_Run] = []
        self.rows = 0

    def add(self, records: NDArray[np.void]) -> None:
        """Keep these records."""
        self._waiting.append(records)
        self._waiting_rows += len(records)
        self.rows += len(records)
        if self._waiting_rows * self._dtype.itemsize >= RUN_BYTES:
            self._flush()

    def _flush(self) -> None:
        if self._waiting_rows:
            run = _sorted(self._waiting, self._dtype)
            with self._path.open("ab") as file:
                file.write(run.data)
            ids = run["source_id"]
            self._runs.append(_Run(self.rows - len(run), len(run), ids[::_STRIDE].copy(), int(ids[-1])))
        self._waiting, self._waiting_rows = [], 0

    def between(self, first: int, last: int) -> NDArray[np.void]:
        """The records with `first <= source_id <= last`, sorted by it."""
        self._flush()
        parts = []
        for run in self._runs:
            if run.marks[0] <= last and run.last_id >= first:
                begin = max(int(np.searchsorted(run.marks, first, "left")) - 1, 0) * _STRIDE
                end = min(int(np.searchsorted(run.marks, last, "right")) * _STRIDE, run.rows)
                offset = (run.first_row + begin) * self._dtype.itemsize
                part = np.fromfile(self._path, self._dtype, end - begin, offset=offset)
                ids = part["source_id"]
                parts.append(part[np.searchsorted(ids, first, "left") : np.searchsorted(ids, last, "right")])
        return _sorted(parts, self._dtype)

    def ranges(self, first: int = 0, last: int = 2**63 - 1) -> Iterator[NDArray[np.void]]:
        """`between`, in pieces of whole stars and about `RANGE_ROWS` rows."""
        self._flush()
        sample = np.concatenate([np.zeros(0, np.int64)] + [run.marks for run in self._runs])
        step = max(RANGE_ROWS // _STRIDE, 1)
        cuts = np.unique(np.sort(sample[(sample >= first) & (sample < last)])[step::step]).tolist()
        for low, high in zip([first] + [cut + 1 for cut in cuts], [*cuts, last], strict=True):
            yield self.between(low, high)

    def batches(self, stars: int) -> Iterator[NDArray[np.void]]:
        """All records in order, `stars` stars at a time: the same batches whatever order they came in."""
        held = np.zeros(0, self._dtype)
        for records in self.ranges():
            held = join([held, records], self._dtype)
            starts = np.flatnonzero(np.diff(held["source_id"], prepend=-1))[::stars]
            for begin, end in pairwise(starts):
                yield held[begin:end]
            held = held[starts[-1] :] if len(starts) else held
        if len(held):
            yield held


def join(parts: list[NDArray[np.void]], dtype: np.dtype) -> NDArray[np.void]:
    """Concatenate records as raw bytes, which NumPy copies far faster than field by field."""
    raw = np.dtype((np.void, dtype.itemsize))
    return np.concatenate([np.zeros(0, raw)] + [part.view(raw) for part in parts]).view(dtype)


def _sorted(parts: list[NDArray[np.void]], dtype: np.dtype) -> NDArray[np.void]:
    records = join(parts, dtype)
    return records.take(np.argsort(records["source_id"], kind="stable"))
