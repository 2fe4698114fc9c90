"""Read any number of light-curve files once, into a store from which whole stars can be taken."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gaiastate.data_prep.detections import SOURCE
from gaiastate.data_prep.readers.light_curves import EPOCH, Epochs, read_light_curves
from gaiastate.data_prep.readers.star_lists import read_star_chunks
from gaiastate.data_prep.sorted_store import SortedStore
from gaiastate.data_prep.tables.containers import reading
from gaiastate.data_prep.tables.reader import FileBytes, TableSource, is_path
from gaiastate.errors import InputError
from gaiastate.parallel import map_tasks, on_cluster
from gaiastate.progress import progress_bar
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.releases import RELEASES, Release, get_release

# Files up to this size are read whole, several at once; larger ones are streamed in turn.
_WHOLE_FILE_BYTES = 32 << 20
_WHOLE_PARQUET_BYTES = 4 << 20  # Parquet is quick to stream, and many times larger once read
_LIGHT_TIME = 0.01  # days by which a barycentric time may overrun a release


@dataclass
class Ingested:
    """The stored records, and what the files said about themselves."""

    store: SortedStore
    counts: Counter[str] = field(default_factory=Counter)
    records_by_input: Counter[int] = field(default_factory=Counter)
    stated_releases: dict[str, str] = field(default_factory=dict)
    """For each release that some file names, the first such file."""
    latest: float = -np.inf


def name_of(source: TableSource) -> str:
    """What to call an input in a message."""
    return str(source) if is_path(source) else "the table in memory"


def ingest(inputs: Sequence[TableSource], folder: Path) -> Ingested:
    """Read files, given as Paths, and tables into a store in `folder`."""
    result = Ingested(SortedStore(folder / "epochs", EPOCH))
    with progress_bar("Reading light curves", len(inputs)) as advance:
        for index, parts in enumerate(_read_all(inputs)):
            for part in parts:
                part.records["input"] = index
                result.store.add(part.records)
                result.records_by_input[index] += len(part.records)
                result.counts.update(
                    rows=part.rows, rows_of_other_bands=part.other_bands, rows_without_time=part.unusable
                )
                result.stated_releases = dict.fromkeys(part.releases, part.file) | result.stated_releases
                result.latest = max(result.latest, _latest(part.records))
            advance(1)
    if not result.store.rows:
        raise InputError(f"{name_of(inputs[0])}: holds no G-band transits")
    return result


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
    parquet = source.suffix.lower() in (".parquet", ".pq") and not on_cluster()
    return source.stat().st_size <= (_WHOLE_PARQUET_BYTES if parquet else _WHOLE_FILE_BYTES)


def _portable(path: Path) -> FileBytes:
    with reading(str(path)):
        return FileBytes(str(path), path.read_bytes())


def _read_whole(source: Path | FileBytes) -> list[Epochs]:
    return list(read_light_curves(source))


def ingest_catalogue(source: TableSource | None, folder: Path) -> SortedStore:
    """Read a star list, or nothing, into a store in `folder`."""
    store = SortedStore(folder / "catalogue", SOURCE)
    for records in _catalogue_records(source):
        store.add(records)
    return store


def _catalogue_records(source: TableSource | None) -> Iterator[NDArray[np.void]]:
    for stars in () if source is None else read_star_chunks(source, catalogue=True):
        records = np.zeros(len(stars), SOURCE)
        for column in SOURCE.names or ():
            records[column] = stars[column].to_numpy()
        yield records


def digest_of_table(table: TableSource, *, catalogue: bool) -> str:
    """A hash of everything that is read from a light curve, or a star list, held in memory."""
    digest = hashlib.sha256()
    if catalogue:
        parts: Iterable[bytes] = (records.tobytes() for records in _catalogue_records(table))
    else:
        parts = chain.from_iterable(
            (part.records.tobytes(), "".join(sorted(part.releases)).encode())
            for part in read_light_curves(table)
        )
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def release_of(data: Ingested) -> Release:
    """The release that the files name or, failing that, the first that reaches their last transit."""
    if len(data.stated_releases) > 1:
        (early, first), (late, second) = sorted(data.stated_releases.items())[:2]
        raise InputError(
            f"{first}: is from {early.upper()}, but {second} is from {late.upper()}; prepare each release "
            "apart, since their source ids and spans differ"
        )
    reaching = [release for release in RELEASES.values() if data.latest <= release.end + _LIGHT_TIME]
    for name, file in data.stated_releases.items():
        if get_release(name) not in reaching:
            raise InputError(f"{file}: is from {name.upper()}, but other transits given are later than that")
        return get_release(name)
    return reaching[0] if reaching else get_release("mission")
