"""Writes that either happen whole or leave the old file alone, and that leave nothing behind if stopped."""

import glob
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gaiastate.errors import InputError

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_unfinished: set[Path] = set()


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same ending, which replaces `path` if the block succeeds."""
    with partial_path(Path(path)) as temporary:
        yield temporary
        move_durably(temporary, Path(path))


@contextmanager
def partial_path(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside `path`, for a file or a folder of unfinished work.

    It is deleted when the block ends, or when the process is told to stop. What a process that was killed
    outright has left is deleted by the next writer of `path`.
    """
    temporary = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        remove_partial(path, only_of_the_dead=True)
        with _deleted_on_stop(temporary):
            try:
                yield temporary
            finally:
                delete(temporary)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror or error}") from error


def remove_partial(path: Path, only_of_the_dead: bool = False) -> None:
    """Delete what killed writers of `path` left. By default the caller must know that none is at work."""
    with suppress(OSError):
        for leftover in path.parent.glob(f".partial-*-{glob.escape(path.name)}"):
            _, writer, name = leftover.name.split("-", 2)
            if writer.isdecimal() and name == path.name and not (only_of_the_dead and _is_alive(int(writer))):
                delete(leftover)


def move_durably(source: Path, target: Path) -> None:
    """Rename a file once its bytes are on the disk, so a power cut cannot leave the name without them."""
    with source.open("rb+") as file:
        os.fsync(file.fileno())
    source.replace(target)


def delete(path: Path) -> None:
    """Remove a file or a whole folder, if it exists. Of a link, only the link goes."""
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)


def _is_alive(process: int) -> bool:
    """Where there is no safe way to ask, a process counts as alive."""
    try:
        if os.name == "posix":
            os.kill(process, 0)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    return True


@contextmanager
def _deleted_on_stop(temporary: Path) -> Iterator[None]:
    """A program's own handlers of these signals are left alone."""
    main = threading.current_thread() is threading.main_thread()
    caught = [number for number in _STOPS if main and signal.getsignal(number) == signal.SIG_DFL]
    _unfinished.add(temporary)
    for number in caught:
        signal.signal(number, _stop)
    try:
        yield
    finally:
        _unfinished.discard(temporary)
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


def _stop(number: int, _: Any) -> None:
    """Delete this process's unfinished files, then die of the signal as it would have."""
    for path in list(_unfinished):
        if path.name.startswith(f".partial-{os.getpid()}-"):  # a forked child inherits its parent's list
            with suppress(OSError):
                delete(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
