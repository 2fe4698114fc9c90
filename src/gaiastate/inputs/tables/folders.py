"""Which files in a folder or a zip are meant as tables."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath, PurePosixPath

from gaiastate.errors import InputError, notice

type _Path = str | os.PathLike[str]

_TABLE_SUFFIXES = {
    *(".csv", ".ecsv", ".tsv", ".fits", ".fit", ".xml", ".vot", ".votable", ".parquet", ".pq"),
    *(".txt", ".dat", ".tbl", ".ipac", ".mrt", ".tab", ".cat", ".psv", ".gz", ".bz2", ".xz", ".zip"),
}
_HIDDEN = (".", "_", "~$")
_NOTES = ("readme", "md5sum", "licen")
_HATS_FILES = re.compile(
    r"partition(_join)?_info\.csv|(point_map|skymap(\.\d+)?)\.fits|(data_thumbnail|per_\w+_statistics)\.parquet"
)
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

    The margins and indexes that come with a HATS catalogue are left out too, unless there is nothing else.

    Args:
        names: Paths inside it, with forward slashes.
        read: Gives the start of a file.
    """
    paths = {name: PurePosixPath(name) for name in names}
    tables = [name for name, path in paths.items() if _is_table(path)]
    if not tables:
        raise InputError(f"{container}: holds no CSV, ECSV, FITS, VOTable or Parquet file")
    described = (name for name, path in paths.items() if path.name in _HATS_PROPERTIES)
    companions = {paths[name].parent for name in described if _HATS_COMPANION.search(read(name))}
    return [name for name in tables if companions.isdisjoint(paths[name].parents)] or tables


def _is_table(path: PurePosixPath) -> bool:
    name = path.name.lower()
    hidden = any(part.startswith(_HIDDEN) for part in path.parts)
    other = name.startswith(_NOTES) or _HATS_FILES.fullmatch(name)
    return path.suffix.lower() in _TABLE_SUFFIXES and not hidden and not other


def _search(folder: Path, unwanted: set[Path]) -> list[Path]:
    def read(name: str) -> bytes:
        try:
            with (folder / name).open("rb") as file:
                return file.read(1 << 16)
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
