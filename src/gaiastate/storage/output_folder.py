"""The checks that every output folder gets: it is ours or empty, writable, and has one writer."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from gaiastate.errors import InputError

LOCK = ".lock"


@contextmanager
def write_errors(folder: Path) -> Iterator[None]:
    """Turn a failure of the disk into one message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror or error}") from error


@contextmanager
def claimed(folder: Path, *markers: str) -> Iterator[None]:
    """Make `folder` if need be, and hold it against other processes and threads. Blocks may nest.

    Args:
        markers: Names, any of which shows that the folder is already of the caller's kind. Without one it
            may hold only hidden files.
    """
    lock = FileLock(folder.resolve() / LOCK, timeout=0, is_singleton=True)
    with write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        ours = any(_is_marker(folder / name) for name in markers)
        if not ours and any(not path.name.startswith(".") for path in folder.iterdir()):
            raise InputError(f"{folder}: holds other files; choose a new or empty folder")
        try:
            lock.acquire()
        except Timeout as error:
            raise InputError(f"{folder}: another gaiastate process is writing to it") from error
    try:
        yield
    finally:
        lock.release()


def _is_marker(path: Path) -> bool:
    """A user's own file may have a marker's name, but all our records state a format version."""
    return path.is_dir() if not path.suffix else path.is_file() and b'"format_version"' in path.read_bytes()
