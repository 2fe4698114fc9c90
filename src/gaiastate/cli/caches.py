"""Somewhere for the compilers' caches when the home folder is read-only, as in many containers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def writable_caches() -> Iterator[None]:
    """Give Numba and PyTensor a temporary folder if their own are unusable. Enter before importing them.

    A place that the user has chosen is left alone. The folder is private, since caches hold code.
    """
    home, flags = Path(os.path.expanduser("~")), os.environ.get("PYTENSOR_FLAGS", "")  # noqa: PTH111
    chosen = "compiledir" in flags or "PYTENSORRC" in os.environ or os.access(home / ".pytensorrc", os.R_OK)
    numba = "XDG_CACHE_HOME" not in os.environ and not _can_write(home / ".cache")
    pytensor = not chosen and not _can_write(home / ".pytensor")
    if not (numba or pytensor):
        yield
        return
    with TemporaryDirectory(prefix="gaiastate-", ignore_cleanup_errors=True) as folder:
        if numba:
            os.environ["XDG_CACHE_HOME"] = folder
        if pytensor:
            os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags}"
        yield


def _can_write(folder: Path) -> bool:
    """Whether a folder can be written to, or else made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.access(path, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK)
