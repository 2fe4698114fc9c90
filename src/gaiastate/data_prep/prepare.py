"""The first two stages of a run: light curves to detections, and detections to flags."""

import hashlib
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiastate.data_prep.detections import MAX_MISFIT, Batch, place_stars
from gaiastate.data_prep.flags import Survey, flag_crossings
from gaiastate.data_prep.ingest import (
    Ingested,
    digest_of_table,
    ingest,
    ingest_catalogue,
    name_of,
    release_of,
)
from gaiastate.data_prep.locate import as_seconds
from gaiastate.data_prep.sorted_store import SortedStore, join
from gaiastate.data_prep.tables.containers import list_files
from gaiastate.data_prep.tables.reader import TableSource, is_path
from gaiastate.errors import InputError
from gaiastate.parallel import map_tasks, map_threads
from gaiastate.progress import progress_bar, say
from gaiastate.spacecraft.pointing import Pointing
from gaiastate.spacecraft.releases import Release, get_release
from gaiastate.storage.attitude import read_pointing, run_pointing
from gaiastate.storage.run_folder import RunFolder, fingerprint

STARS_PER_BATCH = 2000  # each batch is one task, and one row group of each table
_SPAN_MARGIN = 10 / 86400  # days; twice the worst timing error of a star that is kept
_LISTED_INPUTS = 20
_VERSION_KEY = b"gaiastate_format_version"
_NOISY = ("transit_id", "t_gaia", "time", "zeta", "row_offset", "mag", "mag_error")  # do not compress


class GivenPointing(NamedTuple):
    """A user's pointing file, and the attitude in it."""

    path: str | Path
    pointing: Pointing


def prepare(
    files: TableSource | Sequence[TableSource],
    run: str | Path,
    *,
    sources: TableSource | None = None,
    release: str | None = None,
    pointing: str | Path | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Turn Gaia light curves into detection flags, in the run folder `run`.

    Writes detections.parquet, sources.parquet and flags.parquet. Stages that are already finished with the
    same inputs are kept; once the run has an inferred attitude, a further call rebuilds the flags on it.

    Args:
        files: Epoch photometry: paths, folders, or Astropy, pandas or Arrow tables.
        sources: A star list with `source_id, ra, dec`. Other stars are located from their own transits.
        release: dr2, dr3 or dr4. By default, the one that the data show.
        pointing: A pointing file to use in place of the commanded law or the run's attitude.
        overwrite: Replace results made from other inputs, and the fits that used them.

    Returns:
        `release`, the span `start` to `end` of the flags (t_gaia), and counts of all kept or dropped.
    """
    inputs = _expand(files, leave_out=(run, sources, pointing))
    chosen = None if release is None else get_release(release)
    given = None if pointing is None else GivenPointing(pointing, read_pointing(pointing))
    options = {
        "files": _digest(inputs, catalogue=False),
        "sources": None if sources is None else _digest(_expand(sources), catalogue=True),
        "release": chosen and chosen.name,
    }
    folder = RunFolder(run)
    with folder.locked(create=True):
        old = folder.stages().get("detections")
        if old and old["result"]["release"] == (options["release"] or old["result"]["release_of_data"]):
            options["release"] = old["options"]["release"]  # naming the inferred release changes nothing
        build = partial(_build_detections, inputs, sources, chosen)
        found = folder.stage("detections", build, options, overwrite=overwrite)
        return found | prepare_flags(folder, given, overwrite)


def prepare_flags(folder: RunFolder, given: GivenPointing | None, overwrite: bool) -> dict[str, Any]:
    """The second stage alone: on a pointing file, or else the run's attitude or the commanded law."""
    used, attitude = run_pointing(folder) if given is None else (given.pointing, None)
    after = ["detections", *([attitude] if attitude else [])]
    options = {"pointing": given and _digest(_expand(given.path), catalogue=False)}
    name = str(given.path) if given else attitude or "the commanded law"
    build = partial(_build_flags, folder, used, name, attitude is not None)
    replace = overwrite or _only_attitude_is_new(folder, options, after)
    return folder.stage("flags", build, options, after, overwrite=replace)


def _expand(files: TableSource | Sequence[TableSource], leave_out: Sequence[Any] = ()) -> list[TableSource]:
    """Each file as a Path, then each table. A folder does not contribute the paths in `leave_out`."""
    given: list[Any] = list(files) if isinstance(files, list | tuple | set | Iterator) else [files]
    if not given:
        raise InputError("no light curves were given")
    return [
        *list_files(filter(is_path, given), filter(is_path, leave_out)),
        *(item for item in given if not is_path(item)),
    ]


def _digest(inputs: Sequence[TableSource], catalogue: bool) -> str:
    """One hash of the inputs' contents, whatever their order. A name counts if it may hold a source id."""

    def one(source: TableSource) -> str:
        if not is_path(source):
            return digest_of_table(source, catalogue=catalogue)
        digits = "".join(filter(str.isdigit, source.name))
        return fingerprint(source)["sha256"] + (digits if len(digits) >= 10 else "")

    return hashlib.sha256(" ".join(sorted(map_threads(one, inputs))).encode()).hexdigest()


def _only_attitude_is_new(folder: RunFolder, options: Mapping[str, Any], after: list[str]) -> bool:
    """Whether the flags are out of date only because of the attitude, and no fit would be lost with them."""
    stages = folder.stages()
    if (
        "flags" not in stages
        or stages["flags"]["options"] != options
        or stages["flags"]["after"] == sorted(after)
    ):
        return False
    if fits := [name for name, stage in stages.items() if "flags" in stage["after"]]:
        raise InputError(
            f"{folder.path}: rebuilding the flags on the inferred attitude would remove {', '.join(fits)}; "
            "add --overwrite to do that"
        )
    return True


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
            schema = pa.schema(fields, {_VERSION_KEY: "1"})
            packing = {f.name: "none" if f.name in _NOISY else "snappy" for f in fields}
            small = [field.name for field in schema if field.type == pa.int8()]
            self._writer = pq.ParquetWriter(
                self._path, schema, use_dictionary=small, compression=packing, write_statistics=["source_id"]
            )
        self._writer.write_table(table.cast(self._writer.schema), row_group_size=max(len(table), 1))

    def __exit__(self, *error: object) -> None:
        if self._writer is not None:
            self._writer.close()


def _build_detections(
    inputs: Sequence[TableSource], sources: TableSource | None, chosen: Release | None, scratch: Path
) -> dict[str, Any]:
    sorting = scratch / "sorting"
    sorting.mkdir()
    catalogue = ingest_catalogue(sources, sorting)
    data = ingest(inputs, sorting)
    shown = release_of(data)
    release = chosen or shown
    if data.stated_releases and release.end > shown.end:
        raise InputError(
            f"{data.stated_releases[shown.name]}: is from {shown.name.upper()}, not {release.name.upper()}"
        )

    counts, unplaced, first, last = data.counts, Counter[int](), np.inf, -np.inf
    batches = _batches(data.store, catalogue, release, name_of(sources))
    with (
        _TableWriter(scratch / "detections.parquet") as detections,
        _TableWriter(scratch / "sources.parquet") as stars,
        progress_bar("Placing stars", data.store.rows) as advance,
    ):
        for placed in map_tasks(place_stars, batches):
            counts.update(placed.counts)
            unplaced.update(placed.unplaced_inputs)
            if len(placed.sources):
                detections.write(placed.detections)
                stars.write(placed.sources)
                t = placed.detections["t_gaia"].to_numpy()
                first, last = min(first, t.min()), max(last, t.max())
            advance(len(placed.detections) + placed.counts["repeated_rows"])
    shutil.rmtree(sorting)
    counts["catalogue_rows_unused"] = catalogue.rows - counts["stars_in_catalogue"]
    _check_light_curves(inputs, data, unplaced, release)
    if sources is not None:
        _check_catalogue(name_of(sources), counts)
    return {
        "release": release.name,
        "release_of_data": shown.name,
        "first_detection": first,
        "last_detection": last,
        "inputs": [Path(name_of(source)).name for source in inputs[:_LISTED_INPUTS]],
        "input_count": len(inputs),
        "sources": None if sources is None else Path(name_of(sources)).name,
        **counts,
    }


def _batches(store: SortedStore, catalogue: SortedStore, release: Release, name: str) -> Iterator[Batch]:
    for records in store.batches(STARS_PER_BATCH):
        ids = records["source_id"].copy()
        parts = [
            rows.compress(ids[np.searchsorted(ids, rows["source_id"])] == rows["source_id"])
            for rows in catalogue.ranges(int(ids[0]), int(ids[-1]))
        ]
        yield Batch(records, join(parts, parts[0].dtype), release, name)


def _check_light_curves(
    inputs: Sequence[TableSource], data: Ingested, unplaced: Counter[int], release: Release
) -> None:
    counts = data.counts
    for index, lost in sorted(unplaced.items()):
        if lost > data.records_by_input[index] / 2 or not counts["stars"]:
            raise InputError(
                f"{name_of(inputs[index])}: its transits are over {as_seconds(MAX_MISFIT):.0f} s from any "
                "time at which Gaia saw their stars. Times must be the archive's, BJD(TCB) - 2455197.5, not "
                "UTC or TDB and not rounded, and each source_id must be Gaia's own"
            )
    if not counts["stars"]:
        raise InputError(f"{name_of(inputs[0])}: has no transit within {release.name.upper()}")
    if counts["stars_unplaced"]:
        say(f"{counts['stars_unplaced']:,} stars are left out: their transits fit no one position")


def _check_catalogue(name: str, counts: Counter[str]) -> None:
    wrong, listed = counts["stars_with_wrong_position"], counts["stars_in_catalogue"]
    if wrong > max(listed / 2, 2):
        raise InputError(
            f"{name}: {wrong:,} of its {listed:,} positions do not fit the stars' transits. They must be "
            "ICRS, good to 3 arcsec; or leave the list out, and stars are located from their transits"
        )
    if wrong:
        say(f"{name}: {wrong:,} positions do not fit the stars' transits, and are replaced by ones that do")
    if not listed:
        say(f"{name}: has none of the light curves' source ids; is it from another release?")


def _open_table(folder: RunFolder, name: str) -> pq.ParquetFile:
    path = folder.file(name, "prepare")
    with suppress(pa.ArrowException):
        file = pq.ParquetFile(path, pre_buffer=False)
        if _VERSION_KEY in (file.metadata.metadata or {}):
            return file
    raise InputError(
        f"{path}: is damaged, or was saved again by another program; delete it and prepare again"
    )


def _build_flags(
    folder: RunFolder, pointing: Pointing, name: str, inferred: bool, scratch: Path
) -> dict[str, Any]:
    found = folder.stages()["detections"]["result"]
    release = get_release(found["release"])
    # Light curves that were cut short say nothing of the time beyond them, so it must not become a gap.
    start = max(release.start, found["first_detection"] - _SPAN_MARGIN, pointing.start)
    end = min(release.end, found["last_detection"] + _SPAN_MARGIN, pointing.end)
    counts: Counter[str] = Counter()
    with (
        _open_table(folder, "sources.parquet") as stars,
        _open_table(folder, "detections.parquet") as detections,
        _TableWriter(scratch / "flags.parquet") as flags,
        progress_bar("Predicting and matching transits", stars.num_row_groups) as advance,
    ):
        surveys = (
            Survey(
                stars.read_row_group(i, use_threads=False),
                detections.read_row_group(i, use_threads=False),
                pointing,
                start,
                end,
                inferred,
            )
            for i in range(stars.num_row_groups)
        )
        for table, batch_counts in map_tasks(flag_crossings, surveys):
            flags.write(table)
            counts.update(batch_counts)
            advance(1)
    if counts["detections_matched"] <= counts["detections_unmatched"]:
        raise InputError(
            f"{name}: predicts only {counts['detections_matched']:,} of the {found['detections']:,} "
            "detections; does it cover their dates, in the archive's time system?"
        )
    if not counts["flags"]:
        raise InputError(f"{found['inputs'][0]}: has no transit with a G magnitude from 5 to 21")
    return {"release": release.name, "start": start, "end": end, "pointing": Path(name).name, **counts}
