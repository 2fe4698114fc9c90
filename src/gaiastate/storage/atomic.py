"""Writes that either happen whole or leave the old file alone."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gaiastate.errors import InputError


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same ending, which replaces `path` if the block succeeds."""
    path = Path(path)
    temporary = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            move_durably(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror or error}") from error


def remove_partial(path: Path) -> None:
    """Delete what killed writers of `path` left. The caller must know that none is at work."""
    with suppress(OSError):
        for leftover in path.parent.glob(f".partial-*-{glob.escape(path.name)}"):
            leftover.unlink()


def move_durably(source: Path, target: Path) -> None:
    """Rename a file once its bytes are on the disk, so a power cut cannot leave the name without them."""
    with source.open("rb+") as file:
        os.fsync(file.fileno())
    source.replace(target)
