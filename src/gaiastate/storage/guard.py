"""The one guard of every output path.

No command replaces an input, a file inside an input folder, a file of a run, or a file that the user did not
name and that we did not write. A command calls `check_outputs` before it starts work. A writer that chooses a
file's name itself also calls `check_unnamed`.
"""

# ruff: noqa: PTH110, PTH112, PTH113, PTH118 - pathlib raises on a name that is too long or out of reach
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from gaiastate.errors import InputError, notice


def check_outputs(outputs: Iterable[str | Path | None], inputs: Iterable[Any] = ()) -> None:
    """Refuse output files that cannot be written, or whose writing would lose something.

    Files are compared by identity, so links and other spellings of a path are seen through.

    Args:
        outputs: The files that one command will write. None is passed over.
        inputs: The files and folders that it reads. Whatever is not a path, such as a table, is passed over.
    """
    read = [Path(path) for path in inputs if isinstance(path, str | os.PathLike) and os.path.exists(path)]
    written: set[str] = set()
    for output in (output for output in outputs if output is not None):
        if os.path.isdir(output) or names_a_folder(output):
            raise InputError(f"{output}: is a folder; name a file")
        if os.path.exists(output) and not os.path.isfile(output):
            raise InputError(f"{output}: is a device or a pipe; name an ordinary file")
        if os.path.realpath(output) in written:
            raise InputError(f"{output}: is named for two outputs; give each its own name")
        written.add(os.path.realpath(output))
        for source in read:
            _check_against(Path(output), source)
        _check_runs(Path(output))


def check_unnamed(path: Path, kind: str, is_ours: Callable[[Path], bool]) -> None:
    """Refuse to replace a file whose name we chose, unless it is an earlier one of the same kind."""
    if os.path.lexists(path) and not (path.is_file() and is_ours(path)):
        raise InputError(f"{path}: would be replaced, and is not {kind}; move it, or choose another output")


def names_a_folder(path: str | Path) -> bool:
    """Whether a path was typed with a final slash."""
    return os.fspath(path).endswith(("/", os.sep))


def _check_against(output: Path, source: Path) -> None:
    if not os.path.exists(output):
        if source.is_dir() and Path(os.path.realpath(output)).is_relative_to(source.resolve()):
            notice(f"{output}: is inside the input folder {source}, where later commands will read it")
    elif not source.is_dir():
        if output.samefile(source):
            raise InputError(f"{output}: is also an input; choose another name")
    elif any(map(output.samefile, _files_under(source))):
        raise InputError(f"{output}: is a file in the input folder {source}; choose another name")


def _files_under(folder: Path) -> Iterator[str]:
    """Links are followed, as the readers follow them, but into no folder twice."""
    seen = {os.path.realpath(folder)}
    for parent, folders, files in os.walk(folder, followlinks=True):
        real = {os.path.realpath(os.path.join(parent, name)): name for name in folders}
        folders[:] = [name for path, name in real.items() if path not in seen]
        seen.update(real)
        yield from filter(os.path.exists, (os.path.join(parent, name) for name in files))


def _check_runs(output: Path) -> None:
    from gaiastate.storage.run_folder import RunFolder

    resolved = Path(os.path.realpath(output))
    for path in (resolved, resolved.parent):  # the second may be a table in parts
        if path.name in RunFolder(path.parent).own_files():
            raise InputError(f"{output}: is one of a run's own files; choose another name")
