"""Read any number of light-curve files once, into a store from which whole stars can be taken."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.archive.resolvers import resolver_for
from gaiastate.data_prep.detections import SOURCE, Batch
from gaiastate.errors import InputError
from gaiastate.inputs.readers.light_curves import EPOCH, Epochs, read_light_curves
from gaiastate.inputs.readers.star_lists import read_star_chunks
from gaiastate.inputs.tables.containers import reading
from gaiastate.inputs.tables.folders import list_files
from gaiastate.inputs.tables.reader import FileBytes, TableSource, is_path
from gaiastate.parallel import map_tasks, map_threads, on_cluster
from gaiastate.progress import progress_bar
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.releases import Release
from gaiastate.storage.run_folder import fingerprint
from gaiastate.storage.sorted_store import SortedStore, by_stars, sort_records

STARS_PER_BATCH = 2000  # each batch is one row group of each table

# Files up to this size are read whole, several at once; larger ones are streamed in turn.
_WHOLE_FILE_BYTES = 32 << 20
_WHOLE_PARQUET_BYTES = 4 << 20  # Parquet is quick to stream, and many times larger once read


class Inputs(NamedTuple):
    """Files, as Paths, and tables, with a hash of each one's contents."""

    sources: list[TableSource]
    digests: list[str]

    def digest(self) -> str:
        """One hash of them all, whatever their order."""
        return hashlib.sha256(" ".join(sorted(self.digests)).encode()).hexdigest()

    def are_files(self) -> bool:
        """Whether none is a table in memory."""
        return all(isinstance(source, Path) for source in self.sources)


@dataclass
class Findings:
    """What some light curves held, and what they said about themselves. `vars` of it is JSON-able.

    Attributes:
        records_by_input: By the number of the input.
        signs: The first file that names each release, or that gives each other sign of an `Origin`.
        products: How many tables of each other product were skipped; `signs` has the first of each.
        latest: The time of the last transit.
    """

    counts: Counter[str] = field(default_factory=Counter)
    records_by_input: Counter[str] = field(default_factory=Counter)
    signs: dict[str, str] = field(default_factory=dict)
    products: Counter[str] = field(default_factory=Counter)
    latest: float = -np.inf

    def add(self, later: "Findings") -> None:
        """Take in those of further inputs."""
        self.counts.update(later.counts)
        self.records_by_input.update(later.records_by_input)
        self.products.update(later.products)
        self.signs, self.latest = later.signs | self.signs, max(self.latest, later.latest)

    def keep(self, parts: Iterable[Epochs], index: int, store: SortedStore) -> None:
        """Put the records of input number `index` in a store, and take note of them."""
        skipped = {}
        for part in parts:
            origin = part.origin
            shown = [name for name, given in origin._asdict().items() if given is True]
            for sign in filter(None, (*origin.releases, *shown, origin.product)):
                self.signs.setdefault(sign, part.file)
            if origin.product:
                skipped[part.file] = origin.product
            part.records["input"] = index
            store.add(part.records)
            self.records_by_input[str(index)] += len(part.records)
            self.counts.update(
                rows=part.rows, rows_of_other_bands=part.other_bands, rows_without_time=part.unusable
            )
            self.latest = max(self.latest, _latest(part.records))
        self.products.update(skipped.values())


def name_of(source: TableSource) -> str:
    """What to call an input in a message."""
    return str(source) if is_path(source) else "the table in memory"


def expand(files: TableSource | Sequence[TableSource], leave_out: Sequence[Any] = ()) -> list[TableSource]:
    """Each file as a Path, then each table. A folder does not contribute the paths in `leave_out`."""
    given: list[Any] = list(files) if isinstance(files, list | tuple | set | Iterator) else [files]
    if not given:
        raise InputError("no light curves were given")
    return [
        *list_files(filter(is_path, given), filter(is_path, leave_out)),
        *(item for item in given if not is_path(item)),
    ]


def hashed(sources: list[TableSource], *, catalogue: bool = False, on_workers: bool = False) -> Inputs:
    """Hash light curves, or a star list. With `on_workers`, a cluster reads the files."""
    if on_workers and all(isinstance(source, Path) for source in sources):
        return Inputs(sources, list(map_tasks(_digest_of_file, (path.absolute() for path in sources))))
    return Inputs(sources, list(map_threads(partial(_digest_of, catalogue), sources)))


def _digest_of_file(path: Path) -> str:
    """A name counts if it may hold a source id."""
    digits = "".join(filter(str.isdigit, path.name))
    return fingerprint(path)["sha256"] + (digits if len(digits) >= 10 else "")


def _digest_of(catalogue: bool, source: TableSource) -> str:
    """Of a table in memory, everything that is read from it counts."""
    if is_path(source):
        return _digest_of_file(source)
    digest = hashlib.sha256()
    if catalogue:
        parts: Iterable[bytes] = (records.tobytes() for records in catalogue_records(source))
    else:
        parts = chain.from_iterable(
            (part.records.tobytes(), "".join(sorted(part.origin.releases)).encode())
            for part in read_light_curves(source)
        )
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def ingest(inputs: Sequence[TableSource], folder: Path) -> tuple[SortedStore, Findings]:
    """Read files, given as Paths, and tables into a store in `folder`."""
    store, findings = SortedStore(folder / "epochs", EPOCH), Findings()
    with progress_bar("Reading light curves", len(inputs)) as advance:
        for index, parts in enumerate(_read_all(inputs)):
            findings.keep(parts, index, store)
            advance(1)
    return store, findings


def _latest(records: NDArray[np.void]) -> float:
    last_id = records["transit_id"].max(initial=0, keepdims=True)
    times = np.append(records["t_bary"], transit_id.decode(last_id).t_gaia)
    return float(np.nanmax(times))


def _read_all(inputs: Sequence[TableSource]) -> Iterator[Iterable[Epochs]]:
    for whole, group in groupby(inputs, _is_small_file):
        files = list(group)
        sources = map(_portable, files) if whole and on_cluster() else files
        yield from map_tasks(_read_whole, sources) if whole else map(read_light_curves, sources)


def _is_small_file(source: TableSource) -> bool:
    if not isinstance(source, Path):
        return False
    parquet = source.suffix.lower() in (".parquet", ".parq", ".pq") and not on_cluster()
    return source.stat().st_size <= (_WHOLE_PARQUET_BYTES if parquet else _WHOLE_FILE_BYTES)


def _portable(path: Path) -> FileBytes:
    with reading(str(path)):
        return FileBytes(str(path), path.read_bytes())


def _read_whole(source: Path | FileBytes) -> list[Epochs]:
    return list(read_light_curves(source))


def ingest_catalogue(source: TableSource | None, folder: Path) -> SortedStore:
    """Read a star list, or nothing, into a store in `folder`."""
    store = SortedStore(folder / "catalogue", SOURCE)
    for records in catalogue_records(source):
        store.add(records)
    return store


def catalogue_records(source: TableSource | None) -> Iterator[NDArray[np.void]]:
    """A star list, or nothing, as records of type `SOURCE`, some at a time."""
    for stars in (
        () if source is None else read_star_chunks(source, catalogue=True, resolver=resolver_for(source))
    ):
        records = np.zeros(len(stars), SOURCE)
        for column in SOURCE.names or ():
            records[column] = stars[column].to_numpy()
        yield records


def star_batches(
    records: Iterable[NDArray[np.void]],
    listed: Callable[[int, int], Iterable[NDArray[np.void]]],
    release: Release,
    name: str,
) -> Iterator[Batch]:
    """Cut sorted records into batches of whole stars, and add the star list's rows for those stars.

    Args:
        listed: Gives the list's records from a first to a last id, in any pieces.
        name: The list's, for messages.
    """
    for batch in by_stars(records, STARS_PER_BATCH):
        ids = batch["source_id"].copy()
        parts = [
            rows.compress(ids[np.searchsorted(ids, rows["source_id"])] == rows["source_id"])
            for rows in listed(int(ids[0]), int(ids[-1]))
        ]
        yield Batch(batch, sort_records(parts, SOURCE), release, name)
