"""Which files in a folder or a zip are meant as tables."""

import csv
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath, PurePosixPath

from gaiastate.errors import InputError, notice
from gaiastate.inputs.tables.encodings import FORMATS

type _Path = str | os.PathLike[str]

MAX_NOTE_BYTES = 4 << 20  # of a file that describes the others

_TABLE_SUFFIXES = {
    *(".csv", ".ecsv", ".tsv", ".fits", ".fit", ".xml", ".vot", ".votable", ".parquet", ".parq", ".pq"),
    *(".txt", ".dat", ".tbl", ".ipac", ".mrt", ".tab", ".cat", ".psv", ".gz", ".bz2", ".xz", ".zip"),
}
_SELDOM_TABLES = {".hdf5", ".h5", ".hdf", ".json", ".jsonl", ".ndjson"}  # beside tables, these are records
_HIDDEN = (".", "_", "~$")
_NOTES = ("readme", "md5sum", "licen")
_HATS_FILES = re.compile(
    r"partition(_join)?_info\.csv|(point_map|skymap(\.\d+)?)\.fits|(data_thumbnail|per_\w+_statistics)\.parq(uet)?"
    r"|(catalog|provenance)_info\.json"
)
_RUN_SUMMARY = re.compile(rb'\{\s*"format_version": *\d+,\s*"stages"')
_HATS_PROPERTIES = ("properties", "hats.properties")
_HATS_COMPANION = re.compile(rb"(?m)^\s*dataproduct_type\s*[=:]\s*(margin|index|association|map)\b")


def list_files(paths: Iterable[_Path], leave_out: Iterable[_Path] = ()) -> list[Path]:
    """The files named, and the tables under the folders named but not under `leave_out`, each once."""
    unwanted = {Path(path).resolve() for path in leave_out}
    files: dict[Path, Path] = {}
    for path in map(Path, paths):
        if path.is_dir():
            found = _search(path, unwanted)
        elif path.exists():
            found = [path]
        else:
            raise InputError(f"{path}: no such file or folder")
        for file in found:
            files.setdefault(file.resolve(), file)
    return list(files.values())


def is_hats_partition(path: PurePath) -> bool:
    """Whether a file is one sky pixel of a HATS catalogue: Norder=…/Dir=…/Npix=…."""
    return all(any(part.startswith(key) for part in path.parts) for key in ("Norder=", "Npix="))


def tables_among(container: str, names: Iterable[str], read: Callable[[str], bytes]) -> list[str]:
    """The data among a folder's or a zip's files, unlike notes, checksums and HATS's own bookkeeping.

    Run folders are left out. So are HDF5 and JSON files, and the margins and indexes that come with a HATS
    catalogue, unless there is nothing else.

    Args:
        names: Paths inside it, with forward slashes.
        read: Gives the start of a file.
    """
    paths = {name: PurePosixPath(name) for name in names}
    summaries = (name for name, path in paths.items() if path.name == "summary.json" and path.parent.name)
    runs = {paths[name].parent for name in summaries if _RUN_SUMMARY.match(read(name))}
    paths = {name: path for name, path in paths.items() if runs.isdisjoint(path.parents)} if runs else paths
    tables = [name for name, path in paths.items() if _is_table(path, _TABLE_SUFFIXES)]
    tables = tables or [name for name, path in paths.items() if _is_table(path, _SELDOM_TABLES)]
    if not tables:
        raise InputError(f"{container}: holds no {FORMATS} file{' outside run folders' * bool(runs)}")
    described = (name for name, path in paths.items() if path.name in _HATS_PROPERTIES)
    companions = {paths[name].parent for name in described if _HATS_COMPANION.search(read(name))}
    tables = [name for name in tables if companions.isdisjoint(paths[name].parents)] or tables
    for name, path in paths.items():
        if path.name == "partition_info.csv" and (
            parts := [paths[t] for t in tables if path.parent in paths[t].parents]
        ):
            _check_partitions(f"{container}/{name}", read(name), parts)
    return tables


def _check_partitions(listing: str, text: bytes, parts: list[PurePosixPath]) -> None:
    """Refuse a HATS catalogue that lacks a sky pixel which it lists."""
    present = {
        found.groups() for part in parts if (found := re.search(r"Norder=(\d+)/.*Npix=(\d+)", str(part)))
    }
    lines = text[: text.rfind(b"\n") if len(text) == MAX_NOTE_BYTES else None].decode("utf-8-sig", "replace")
    rows = csv.DictReader(line[:1000] for line in lines.replace('"', "").splitlines())
    pixels = [((row.get("Norder") or "").strip(), (row.get("Npix") or "").strip()) for row in rows]
    if missing := [pixel for pixel in pixels if all(map(str.isdecimal, pixel)) and pixel not in present]:
        order, pixel = missing[0]
        file = f"Norder={order}/Dir={int(pixel) // 10_000 * 10_000}/Npix={pixel}{parts[0].suffix}"
        more = f", as are {len(missing) - 1:,} more" * (len(missing) > 1)
        raise InputError(
            f"{listing}: lists {file}, which is missing{more}. "
            "Download the rest, or name its subfolder to read only what is there"
        )


def _is_table(path: PurePosixPath, suffixes: set[str]) -> bool:
    name = path.name.lower()
    hidden = any(part.startswith(_HIDDEN) for part in path.parts)
    other = name.startswith(_NOTES) or _HATS_FILES.fullmatch(name)
    return path.suffix.lower() in suffixes and not hidden and not other


def _search(folder: Path, unwanted: set[Path]) -> list[Path]:
    def read(name: str) -> bytes:
        try:
            with (folder / name).open("rb") as file:
                return file.read(MAX_NOTE_BYTES)
        except OSError as error:
            raise InputError(f"{folder / name}: cannot read it: {error.strerror or error}") from error

    # A folder that is named inside an unwanted one still counts, and a link back up to it leads nowhere new.
    above = {folder.resolve(), *folder.resolve().parents}
    names = (path.relative_to(folder).as_posix() for path in _walk(folder, unwanted - above, above))
    return [folder / name for name in tables_among(str(folder), names, read)]


def _walk(folder: Path, unwanted: set[Path], seen: set[Path]) -> Iterator[Path]:
    """The files under a folder, in order, through links but into no folder twice."""
    try:
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith(_HIDDEN))
    except OSError as error:
        notice(f"{folder}: is skipped, as it cannot be read: {error.strerror or error}")
        return
    for path in entries:
        real = Path(os.path.realpath(path))  # `resolve` raises on a loop of links
        if real in seen or any(map(real.is_relative_to, unwanted)):
            continue
        if os.path.isdir(real):  # noqa: PTH112 - `is_dir` raises where permission is lacking
            seen.add(real)
            yield from _walk(path, unwanted, seen)
        elif os.path.isfile(real):  # noqa: PTH113
            yield path
        elif not os.path.exists(real):  # noqa: PTH110
            notice(f"{path}: is skipped, as it leads to nothing that can be read")
