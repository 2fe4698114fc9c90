"""An external sort by source id, so that all rows of a star meet however the inputs are split."""

import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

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
            run = sort_records(self._waiting, self._dtype)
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
        return sort_records(parts, self._dtype)

    def ranges(self, first: int = 0, last: int = 2**63 - 1) -> Iterator[NDArray[np.void]]:
        """`between`, in pieces of whole stars and about `RANGE_ROWS` rows."""
        self._flush()
        sample = np.concatenate([np.zeros(0, np.int64)] + [run.marks for run in self._runs])
        step = max(RANGE_ROWS // _STRIDE, 1)
        cuts = np.unique(np.sort(sample[(sample >= first) & (sample < last)])[step::step]).tolist()
        for low, high in zip([first] + [cut + 1 for cut in cuts], [*cuts, last], strict=True):
            yield self.between(low, high)

    def outline(self, stride: int) -> dict[str, Any]:
        """What other processes need to plan their reading of the file, JSON-able.

        Returns:
            `rows`; `marks`, about one id in `stride`; and `spans` for `read_span`, each the first and the
            end row and the lowest and the highest id. Stray ids get spans of their own, which keeps the
            others narrow.
        """
        self._flush()
        marks, spans = [], []
        for run in self._runs:
            offset = run.first_row * self._dtype.itemsize
            ids = np.fromfile(self._path, self._dtype, run.rows, offset=offset)["source_id"].copy()
            marks += ids[zlib.crc32(ids.data) % stride :: stride].tolist()  # so that short runs count too
            jumps = np.flatnonzero(np.diff(ids) > ids[3 * run.rows // 4] - ids[run.rows // 4]) + 1
            for begin, end in pairwise([0, *jumps.tolist(), run.rows]):
                spans.append([run.first_row + begin, run.first_row + end, int(ids[begin]), int(ids[end - 1])])
        return {"rows": self.rows, "marks": marks, "spans": spans}


def read_span(path: Path, begin: int, end: int, dtype: np.dtype, first: int, last: int) -> NDArray[np.void]:
    """The records with `first <= source_id <= last` among the sorted rows of a store's file."""
    ids = np.memmap(path, dtype, "r")["source_id"].view(np.ndarray)
    begin, end = bisect_left(ids, first, begin, end), bisect_right(ids, last, begin, end)
    return np.fromfile(path, dtype, end - begin, offset=begin * dtype.itemsize)


def by_stars(pieces: Iterable[NDArray[np.void]], stars: int) -> Iterator[NDArray[np.void]]:
    """Records in order of source_id, `stars` stars at a time: the same batches however they were cut."""
    held = None
    for records in pieces:
        held = records if held is None else join([held, records], records.dtype)
        starts = np.flatnonzero(np.diff(held["source_id"], prepend=-1))[::stars]
        for begin, end in pairwise(starts):
            yield held[begin:end]
        held = held[starts[-1] :] if len(starts) else held
    if held is not None and len(held):
        yield held


def join(parts: list[NDArray[np.void]], dtype: np.dtype) -> NDArray[np.void]:
    """Concatenate records as raw bytes, which NumPy copies far faster than field by field."""
    raw = np.dtype((np.void, dtype.itemsize))
    return np.concatenate([np.zeros(0, raw)] + [part.view(raw) for part in parts]).view(dtype)


def sort_records(parts: list[NDArray[np.void]], dtype: np.dtype) -> NDArray[np.void]:
    """The records joined, in order of source_id and otherwise as they came."""
    records = join(parts, dtype)
    return records.take(np.argsort(records["source_id"], kind="stable"))
