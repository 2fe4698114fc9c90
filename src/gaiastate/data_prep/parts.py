"""Preparation part by part: workers read and write shared storage, and each part leaves a checkpoint.

First each input is reduced to runs of records, sorted by source_id. Then each range of ids gathers its
records from the runs that overlap it, and becomes one part of every table. Input that is split by star or by
sky gives each range only a few runs to read. Any other split is slower but gives the same tables, so a star
that strays over the edge of its HATS pixel, or that lies in two files, needs no care.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gaiastate.data_prep.detections import SOURCE, place_stars
from gaiastate.data_prep.flags import Survey, flag_crossings
from gaiastate.data_prep.ingest import Findings, Inputs, catalogue_records, name_of, star_batches
from gaiastate.data_prep.table_files import (
    DETECTIONS,
    FLAGS,
    SOURCES,
    Placement,
    read_placed,
    write_flags,
    write_placed,
)
from gaiastate.inputs.readers.light_curves import EPOCH, read_light_curves
from gaiastate.inputs.tables.reader import TableSource
from gaiastate.parallel import Shared
from gaiastate.spacecraft.pointing import Pointing
from gaiastate.spacecraft.releases import Release
from gaiastate.storage.checkpoints import Checkpoints, key_of, take_part
from gaiastate.storage.sorted_store import SortedStore, read_span, sort_records

PART_ROWS = 2_000_000  # transits; a few seconds of work, in about 300 MB
_MARKS_PER_PART = 32  # ids sampled to choose the ranges, which then differ in size by at most about a fifth
_GROUP_BYTES = 8 << 20  # smaller files are read several to a task
_RECORDS = "records"

type _Span = tuple[Path, int, int]  # a file of records, and the rows at which a sorted span begins and ends


class Runs:
    """Where the sorted records of some inputs are, by range of ids."""

    def __init__(self) -> None:
        self.files: list[Path] = []
        self.rows = 0
        self._marks = [np.zeros(0, np.int64)]
        self._spans = [np.zeros((5, 0), np.int64)]  # file, first row, end row, lowest id, highest id

    def add(self, folder: Path, outline: dict[str, Any]) -> None:
        """Take in what one task stored."""
        spans = np.array([[len(self.files), *span] for span in outline["spans"]], np.int64).reshape(-1, 5)
        self._spans.append(spans.T)
        self._marks.append(np.array(outline["marks"], np.int64))
        self.files.append(folder / _RECORDS)
        self.rows += outline["rows"]

    def ranges(self) -> list[tuple[int, int]]:
        """The first and last id of each part."""
        cuts = np.unique(np.sort(np.concatenate(self._marks))[_MARKS_PER_PART::_MARKS_PER_PART]).tolist()
        return list(zip([0, *(cut + 1 for cut in cuts)], [*cuts, 2**63 - 1], strict=True))

    def overlapping(self, first: int, last: int) -> list[_Span]:
        """The spans that may hold ids from `first` to `last`."""
        if len(self._spans) > 1:
            self._spans = [np.concatenate(self._spans, axis=1)]
        spans = self._spans[0]
        chosen = spans[:3, (spans[3] <= last) & (spans[4] >= first)].T.tolist()
        return [(self.files[file], begin, end) for file, begin, end in chosen]


class _Range(NamedTuple):
    first: int
    last: int
    epochs: list[_Span]
    catalogue: list[_Span]


class Flagging(NamedTuple):
    """How to predict the transits of every batch; see `flags.Survey`."""

    pointing: Shared[Pointing]
    start: float
    end: float
    relocate: bool

    def flag(self, batch: tuple[pa.Table, pa.Table]) -> tuple[pa.Table, Counter[str]]:
        """The flags of a batch's sources and detections, and counts of what was left out."""
        return flag_crossings(Survey(*batch, self.pointing.value, self.start, self.end, self.relocate))

    def key(self) -> str:
        """A hash of all of it."""
        pointing = self.pointing.value
        arrays = (pointing.starts, pointing.ends, pointing.coefficients)
        return key_of([hashlib.sha256(array.data).hexdigest() for array in arrays], pointing.name, *self[1:])


def read_in_parts(inputs: Inputs, checkpoints: Checkpoints) -> tuple[Runs, Findings]:
    """Store the records of light curves that are all in files."""
    runs, findings = Runs(), Findings()
    for folder, result in _stored("Reading light curves", _store_epochs, inputs, checkpoints):
        runs.add(folder, result)
        findings.add(Findings(**result["findings"]))
    return runs, findings


def read_catalogue_in_parts(inputs: Inputs, checkpoints: Checkpoints) -> Runs:
    """Store the records of a star list, or of none."""
    runs = Runs()
    for folder, result in _stored("Reading positions", _store_catalogue, inputs, checkpoints):
        runs.add(folder, result)
    return runs


def place_in_parts(
    epochs: Runs, catalogue: Runs, release: Release, name: str, checkpoints: Checkpoints, folder: Path
) -> Placement:
    """Write the parts of detections.parquet and sources.parquet in `folder`. `name` is the star list's."""
    ranges = {}
    for first, last in epochs.ranges():
        spans = epochs.overlapping(first, last), catalogue.overlapping(first, last)
        origins = [[file.parent.name for file, _, _ in some] for some in spans]
        ranges[key_of("place", first, last, origins, release)] = _Range(first, last, *spans)
    total = Placement()
    placed = checkpoints.map("Placing stars", partial(_place, release, name), ranges)
    for number, (part, result) in enumerate(placed):
        total.add(Placement(**result))
        for table in (DETECTIONS, SOURCES) if result["counts"].get("stars") else ():
            take_part(part / table, folder / table, number)
    return total


def flag_in_parts(
    parts: Sequence[tuple[Path, Path]], origin: Any, how: Flagging, checkpoints: Checkpoints, folder: Path
) -> Counter[str]:
    """Write a part of flags.parquet in `folder` for each of the parts of the sources and the detections.

    Args:
        origin: All that those depend on, JSON-able.
    """
    common = key_of("flag", origin, how.key(), [sources.stat().st_size for sources, _ in parts])
    items = {key_of(common, stars.name): (stars.absolute(), found.absolute()) for stars, found in parts}
    counts: Counter[str] = Counter()
    flagged = checkpoints.map("Predicting and matching transits", partial(_flag, how), items)
    for number, (part, result) in enumerate(flagged):
        counts.update(result)
        take_part(part / FLAGS, folder / FLAGS, number)
    return counts


def _stored(
    description: str, store: Callable[..., Any], inputs: Inputs, checkpoints: Checkpoints
) -> Iterator[tuple[Path, Any]]:
    """Run `store` on groups of numbered inputs."""
    groups: list[list[tuple[int, TableSource]]] = []
    size = _GROUP_BYTES
    for index, source in enumerate(inputs.sources):
        if size >= _GROUP_BYTES:
            groups.append([])
            size = 0
        groups[-1].append((index, source.absolute() if isinstance(source, Path) else source))
        size += source.stat().st_size if isinstance(source, Path) else 0
    stride = max(PART_ROWS // _MARKS_PER_PART, 1)
    facts = [(inputs.digests[i], Path(name_of(source)).name, i) for i, source in enumerate(inputs.sources)]
    items = {key_of(description, stride, [facts[i] for i, _ in group]): group for group in groups}
    if items:
        yield from checkpoints.map(description, partial(store, stride), items, local=not inputs.are_files())


def _store_epochs(stride: int, files: list[tuple[int, Path]], folder: Path) -> dict[str, Any]:
    store, findings = SortedStore(folder / _RECORDS, EPOCH), Findings()
    for index, path in files:
        findings.keep(read_light_curves(path), index, store)
    return store.outline(stride) | {"findings": vars(findings)}


def _store_catalogue(stride: int, sources: list[tuple[int, TableSource]], folder: Path) -> dict[str, Any]:
    store = SortedStore(folder / _RECORDS, SOURCE)
    for _, source in sources:
        for records in catalogue_records(source):
            store.add(records)
    return store.outline(stride)


def _place(release: Release, name: str, part: _Range, folder: Path) -> dict[str, Any]:
    def listed(first: int, last: int) -> Iterator[np.ndarray]:
        return (read_span(*span, SOURCE, first, last) for span in part.catalogue)

    records = sort_records([read_span(*span, EPOCH, part.first, part.last) for span in part.epochs], EPOCH)
    return vars(write_placed(map(place_stars, star_batches([records], listed, release, name)), folder))


def _flag(how: Flagging, files: tuple[Path, Path], folder: Path) -> Counter[str]:
    return write_flags(map(how.flag, read_placed(*files)), folder)
