"""Tasks that write to shared storage and are not repeated once finished, even if the process was killed.

A task builds its files and its result in a folder of its own, which is then renamed to the task's key. So a
checkpoint is whole or absent, and two workers that run the same task do no harm.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

from gaiastate.parallel import map_tasks, map_threads, workers_see
from gaiastate.progress import progress_bar, say

_RECORD = "checkpoint.json"


def key_of(*facts: Any) -> str:
    """A name for a task, from all that its result depends on, JSON-able."""
    return hashlib.sha256(json.dumps([version("gaiastate"), *facts]).encode()).hexdigest()[:32]


class Checkpoints:
    """The finished tasks of one stage, in the folder `path`."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Make the folder, and remove it afterwards if no task was finished."""
        self.path.mkdir(exist_ok=True)
        try:
            yield
        finally:
            if not any(self.path.glob(f"[!.]*/{_RECORD}")):
                shutil.rmtree(self.path, ignore_errors=True)

    def is_shared(self) -> bool:
        """Whether the workers have this very folder."""
        probe = self.path / f".{uuid4().hex}"
        probe.touch()
        try:
            return workers_see(probe)
        finally:
            probe.unlink()

    def map[T](
        self, description: str, task: Callable[[T, Path], Any], items: Mapping[str, T], local: bool = False
    ) -> Iterator[tuple[Path, Any]]:
        """The folder and the result of each item, in order; only those without a checkpoint are run.

        Args:
            task: Takes an item and a folder to write in, and returns something JSON-able.
            items: By `key_of`.
            local: Stay on this process's threads, even on a cluster.
        """
        waiting = {key: item for key, item in items.items() if self._record(key) is None}
        if len(waiting) < len(items):
            say(f"{description}: {len(items) - len(waiting):,} of {len(items):,} parts are already finished")
        for key in waiting:
            shutil.rmtree(self.path / key, ignore_errors=True)
        results = (map_threads if local else map_tasks)(partial(_finish, task, self.path), waiting.items())
        with progress_bar(description, len(items)) as advance:
            for key in items:
                record = next(results) if key in waiting else self._record(key)
                yield self.path / key, json.loads(record or "")["result"]
                advance(1)

    def _record(self, key: str) -> str | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            text = (self.path / key / _RECORD).read_text(encoding="utf-8")
            sizes = json.loads(text)["sizes"]
            if all((self.path / key / name).stat().st_size == sizes[name] for name in sizes):
                return text
        return None


def _finish[T](task: Callable[[T, Path], Any], root: Path, keyed: tuple[str, T]) -> str:
    key, item = keyed
    folder = root / f".{uuid4().hex}"
    folder.mkdir()
    try:
        result = task(item, folder)
        record = json.dumps({"result": result, "sizes": {p.name: p.stat().st_size for p in folder.iterdir()}})
        (folder / _RECORD).write_text(record, encoding="utf-8")
        for path in folder.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        try:
            folder.rename(root / key)
        except OSError:
            if not (root / key / _RECORD).exists():
                raise
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    return record


def take_part(file: Path, table: Path, number: int) -> None:
    """Make a checkpoint's file a part of a table. The checkpoint keeps it too, where the disk has links."""
    table.mkdir(exist_ok=True)
    part = table / f"part-{number:07}.parquet"
    try:
        part.hardlink_to(file)
    except OSError:
        file.rename(part)
