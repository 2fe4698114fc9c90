"""The first two stages of a run: light curves to detections, and detections to flags."""

import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from gaiastate.data_prep.detections import MAX_MISFIT, place_stars
from gaiastate.data_prep.ingest import (
    Findings,
    Inputs,
    expand,
    hashed,
    ingest,
    ingest_catalogue,
    name_of,
    star_batches,
)
from gaiastate.data_prep.locate import as_seconds
from gaiastate.data_prep.parts import (
    Flagging,
    flag_in_parts,
    place_in_parts,
    read_catalogue_in_parts,
    read_in_parts,
)
from gaiastate.data_prep.release_choice import choose_release
from gaiastate.data_prep.table_files import (
    DETECTIONS,
    SOURCES,
    Placement,
    read_placed,
    write_flags,
    write_placed,
)
from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.pointing_files import read_pointing
from gaiastate.inputs.tables.folders import is_hats_partition
from gaiastate.inputs.tables.reader import TableSource
from gaiastate.parallel import map_tasks, share, workers_see
from gaiastate.progress import progress_bar, say
from gaiastate.spacecraft.pointing import Pointing
from gaiastate.spacecraft.releases import Release, get_release
from gaiastate.storage.attitude import run_pointing
from gaiastate.storage.checkpoints import Checkpoints
from gaiastate.storage.run_folder import RunFolder

PARTS_BEYOND_BYTES = 4 << 30  # of light curves in several files; the paper's are half of this
_SPAN_MARGIN = 10 / 86400  # days; twice the worst timing error of a star that is kept
_LISTED_INPUTS = 20
_NOT_SHARED = "the Dask workers do not all have the input files and this folder under the same paths"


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
    parts: bool | None = None,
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
        parts: Work part by part, with a checkpoint for each, and make each table a folder of parts. By
            default, for a HATS catalogue and for several files of over 4 GB in all.

    Returns:
        `release`, the span `start` to `end` of the flags (t_gaia), and counts of all kept or dropped.
    """
    curves = expand(files, leave_out=(run, sources, pointing))
    stars = [] if sources is None else expand(sources)
    chosen = None if release is None else get_release(release)
    given = None if pointing is None else GivenPointing(pointing, read_pointing(pointing))
    if parts and not all(isinstance(source, Path) for source in curves):
        raise InputError("only files can be prepared in parts, not tables in memory")
    in_parts = _suits_parts(curves) if parts is None else parts
    seen = in_parts and workers_see(*_some_files(curves), *_some_files(stars))
    inputs, catalogue = hashed(curves, on_workers=seen), hashed(stars, on_workers=seen, catalogue=True)
    options = {
        "files": inputs.digest(),
        "sources": None if sources is None else catalogue.digest(),
        "release": chosen and chosen.name,
    }
    folder = RunFolder(run)
    folder.check_inputs([*curves, *stars, pointing])

    def build(scratch: Path) -> dict[str, Any]:
        checkpoints = Checkpoints(folder.checkpoints("detections"))
        with checkpoints.opened():
            shared = seen and checkpoints.is_shared()
            if in_parts and not shared:
                if parts:
                    raise InputError(f"{run}: cannot be prepared in parts, as {_NOT_SHARED}")
                notice(f"{run}: {_NOT_SHARED}, so all data pass through this process, with no checkpoints")
            result = _build_detections(
                inputs, catalogue, sources, chosen, checkpoints if shared else None, scratch
            )
        if old and old["options"] == options and "simulated" not in old["result"]:
            result.pop("simulated", None)  # a restored table must leave an older run's result as it was
        return result

    with folder.locked(create=True):
        old = folder.stages().get("detections")
        if old and old["result"]["release"] == (options["release"] or old["result"]["release_of_data"]):
            options["release"] = old["options"]["release"]  # naming the inferred release changes nothing
        found = folder.stage("detections", build, options, overwrite=overwrite)
        return found | prepare_flags(folder, given, overwrite)


def prepare_flags(folder: RunFolder, given: GivenPointing | None, overwrite: bool) -> dict[str, Any]:
    """The second stage alone: on a pointing file, or else the run's attitude or the commanded law."""
    used, attitude = run_pointing(folder) if given is None else (given.pointing, None)
    after = ["detections", *([attitude] if attitude else [])]
    options = {"pointing": given and hashed(expand(given.path)).digest()}
    name = str(given.path) if given else attitude or "the commanded law"
    build = partial(_build_flags, folder, used, name, attitude is not None)
    replace = overwrite or _only_attitude_is_new(folder, options, after)
    return folder.stage("flags", build, options, after, overwrite=replace)


def place_light_curves(
    curves: list[TableSource], sources: TableSource | None, release: str | None, folder: Path
) -> dict[str, Any]:
    """The first stage alone, with no run: write detections.parquet and sources.parquet in an empty folder."""
    chosen = None if release is None else get_release(release)
    return _build_detections(Inputs(curves, []), Inputs([], []), sources, chosen, None, folder)


def _suits_parts(inputs: Sequence[TableSource]) -> bool:
    if len(inputs) < 2 or not all(isinstance(source, Path) for source in inputs):
        return False
    hats = all(is_hats_partition(path.absolute()) for path in inputs)
    return hats or sum(path.stat().st_size for path in inputs) > PARTS_BEYOND_BYTES


def _some_files(inputs: Sequence[TableSource]) -> list[Path]:
    return [source for source in inputs[:: len(inputs) // 20 + 1] if isinstance(source, Path)]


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


def _build_detections(
    inputs: Inputs,
    catalogue: Inputs,
    sources: TableSource | None,
    chosen: Release | None,
    checkpoints: Checkpoints | None,
    scratch: Path,
) -> dict[str, Any]:
    name = name_of(sources)
    if checkpoints:
        positions = read_catalogue_in_parts(catalogue, checkpoints)
        epochs, data = read_in_parts(inputs, checkpoints)
        listed, (release, shown) = positions.rows, choose_release(data, chosen, name_of(inputs.sources[0]))
        placed = place_in_parts(epochs, positions, release, name, checkpoints, scratch)
    else:
        sorting = scratch / "sorting"
        sorting.mkdir()
        stars = ingest_catalogue(sources, sorting)
        store, data = ingest(inputs.sources, sorting)
        listed, (release, shown) = stars.rows, choose_release(data, chosen, name_of(inputs.sources[0]))
        ranges = _counted("Placing stars", store.ranges(), store.rows)
        placed = write_placed(
            map_tasks(place_stars, star_batches(ranges, stars.ranges, release, name)), scratch
        )
        shutil.rmtree(sorting)
    counts = Counter(data.counts)
    counts.update(placed.counts)
    counts["catalogue_rows_unused"] = listed - counts["stars_in_catalogue"]
    _check_light_curves(inputs.sources, data, placed, release)
    if sources is not None:
        _check_catalogue(name, counts)
    return {
        "release": release.name,
        "release_of_data": shown.name,
        "first_detection": placed.first,
        "last_detection": placed.last,
        "inputs": [Path(name_of(source)).name for source in inputs.sources[:_LISTED_INPUTS]],
        "input_count": len(inputs.sources),
        "sources": None if sources is None else Path(name).name,
        **({"simulated": True} if _is_simulated(inputs, data) else {}),
        **counts,
    }


def _is_simulated(inputs: Inputs, data: Findings) -> bool:
    """Simulated CSV files have no metadata, but lie in a subfolder beside the simulation's record."""
    folders = {source.absolute().parent.parent for source in inputs.sources if isinstance(source, Path)}
    return "simulated" in data.signs or any((folder / "simulation.json").is_file() for folder in folders)


def _counted[T](
    description: str, items: Iterable[T], total: int, size: Callable[[Any], int] = len
) -> Iterator[T]:
    with progress_bar(description, total) as advance:
        for item in items:
            yield item
            advance(size(item))


def _check_light_curves(
    inputs: Sequence[TableSource], data: Findings, placed: Placement, release: Release
) -> None:
    counts = placed.counts
    for index in sorted(map(int, placed.unplaced)):
        if placed.unplaced[str(index)] > data.records_by_input[str(index)] / 2 or not counts["stars"]:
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


def _build_flags(
    folder: RunFolder, pointing: Pointing, name: str, inferred: bool, scratch: Path
) -> dict[str, Any]:
    stage = folder.stages()["detections"]
    found = stage["result"]
    release = get_release(found["release"])
    # Light curves that were cut short say nothing of the time beyond them, so it must not become a gap.
    start = max(release.start, found["first_detection"] - _SPAN_MARGIN, pointing.start)
    end = min(release.end, found["last_detection"] + _SPAN_MARGIN, pointing.end)
    files = list(zip(folder.parts(SOURCES), folder.parts(DETECTIONS), strict=True))
    checkpoints = Checkpoints(folder.checkpoints("flags"))
    with share(pointing) as shared, checkpoints.opened():
        how = Flagging(shared, start, end, inferred)
        if "parts" in stage and checkpoints.is_shared():
            counts = flag_in_parts(files, [stage["options"], found], how, checkpoints, scratch)
        else:
            batches = (batch for pair in files for batch in read_placed(*pair))
            batches_shown = _counted(
                "Predicting and matching transits", batches, found["stars"], lambda b: len(b[0])
            )
            counts = write_flags(map_tasks(how.flag, batches_shown), scratch)
    if counts["detections_matched"] <= counts["detections_unmatched"]:
        raise InputError(
            f"{name}: predicts only {counts['detections_matched']:,} of the {found['detections']:,} "
            "detections; does it cover their dates, in the archive's time system?"
        )
    if not counts["flags"]:
        raise InputError(f"{found['inputs'][0]}: has no transit with a G magnitude from 5 to 21")
    return {"release": release.name, "start": start, "end": end, "pointing": Path(name).name, **counts}
