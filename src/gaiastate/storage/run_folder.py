"""The run folder: the files of finished stages, and summary.json, which says what made them.

A stage is finished when summary.json lists it. Its files are built in a scratch folder and moved in just
before, so a process killed at any moment leaves every listed stage whole.

In format version 2 a table may be a folder of Parquet files, its parts. A run with no such table is still
written as version 1.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from time import monotonic
from typing import Any

from gaiastate.errors import InputError
from gaiastate.progress import say
from gaiastate.storage.atomic import atomic_path, move_durably, remove_partial
from gaiastate.storage.output_folder import LOCK, claimed, write_errors

FORMAT_VERSION = 2
_PACKAGES = ("gaiastate", "numpy", "scipy", "numba", "pandas", "astropy", "pymc", "pytensor", "arviz")
REPORT, PICTURE = "report.html", "gaps_and_efficiency.png"  # views of the stages, in none of them
_SCRATCH, _CHECKPOINTS, _SUMMARY = ".scratch", ".checkpoints-", "summary.json"
_MOVING = ".moving-"  # marks a file as ours while it is in the folder but not in summary.json


class RunFolder:
    """Reads and writes the stages of the run at `path`."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        file = self.path / _SUMMARY
        if not file.is_file():
            raise InputError(f"{self.path}: not a run folder; make one with `gaiastate prepare`")
        try:
            summary = json.loads(file.read_text(encoding="utf-8"))
            found, _ = int(summary["format_version"]), summary["stages"].keys()
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{file}: damaged, or not written by gaiastate ({error})") from error
        if found > FORMAT_VERSION:
            raise InputError(f"{file}: has format version {found}; upgrade gaiastate to open it")
        return summary

    def stages(self) -> dict[str, dict[str, Any]]:
        """The finished stages by name, each with its `options`, `result`, `files` and `seconds`."""
        return self.summary()["stages"]

    def file(self, name: str, made_by: str) -> Path:
        """The path of a finished stage's file. `made_by` is the command to suggest if there is none."""
        stage = next((stage for stage in self.stages().values() if name in stage["files"]), None)
        if stage is None or not (self.path / name).exists():
            raise InputError(f"{self.path}: has no {name}; run `gaiastate {made_by}` first")
        if not self._is_whole(stage, name):
            raise InputError(f"{self.path / name}: has lost or gained parts; run `gaiastate {made_by}` again")
        return self.path / name

    def parts(self, name: str) -> list[Path]:
        """The Parquet files of one of `prepare`'s tables, in order of source_id: one, or its parts."""
        path = self.file(name, "prepare")
        return _parts_in(path) if path.is_dir() else [path]

    def own_files(self) -> set[str]:
        """The names of summary.json and of the finished stages' files; none if this is not a run folder."""
        try:
            return {_SUMMARY, *(name for stage in self.stages().values() for name in stage["files"])}
        except (InputError, OSError):
            return set()

    def check_inputs(self, inputs: Iterable[Any]) -> None:
        """Refuse inputs that are this run's own files, which the new stages would replace."""
        own = [(self.path / name).resolve() for name in self.own_files()]
        for path in (Path(source) for source in inputs if isinstance(source, str | Path)):
            if any(map(path.resolve().is_relative_to, own)):
                raise InputError(f"{path}: is an input, but the run would replace it; choose another folder")

    def checkpoints(self, stage: str) -> Path:
        """A folder for the work of an unfinished stage, which outlives a failure and goes when it ends."""
        return self.path / f"{_CHECKPOINTS}{stage}"

    def _is_whole(self, stage: Mapping[str, Any], name: str) -> bool:
        count = stage.get("parts", {}).get(name)
        return (self.path / name).is_file() if count is None else len(_parts_in(self.path / name)) == count

    @contextmanager
    def locked(self, create: bool = False) -> Iterator[None]:
        """Hold the folder against other processes and threads. Blocks may nest.

        With `create`, start a run there if there is none. A new folder is removed again if bad input leaves
        it with nothing.
        """
        with write_errors(self.path):
            new = not self.path.exists()
            if not create or (self.path / _SUMMARY).exists():
                self.summary()
        with claimed(self.path, _SUMMARY):
            try:
                for name in (_SUMMARY, REPORT, PICTURE):
                    remove_partial(self.path / name)
                if not (self.path / _SUMMARY).exists():
                    self._save({})
                yield
            except InputError:
                with suppress(OSError):
                    if new and {p.name for p in self.path.iterdir()} <= {_SUMMARY, LOCK}:
                        shutil.rmtree(self.path)
                raise

    def stage(
        self,
        name: str,
        build: Callable[[Path], Mapping[str, Any]],
        options: Mapping[str, Any],
        after: Sequence[str] = (),
        overwrite: bool = False,
    ) -> dict[str, Any]:
        """Finish a stage, unless it is finished already with the same options, and return its result.

        Args:
            build: Writes the stage's files into the folder that it is given; returns a JSON-able result.
            options: Everything but earlier stages that the result depends on, JSON-able.
            after: The finished stages that it reads. Replacing one of them removes this one.
            overwrite: Replace a finished stage that had other options, instead of refusing.
        """
        with self.locked():
            stages = self.stages()
            wanted = json.loads(json.dumps({"options": options, "after": sorted(after)}))
            old = stages.get(name, {})
            changed = _differences(old, wanted) if old else []
            if old and not changed and all(self._is_whole(old, file) for file in old["files"]):
                say(f"{name}: already finished")
                shutil.rmtree(self.checkpoints(name), ignore_errors=True)
                return old["result"]
            if changed and not overwrite:
                raise self._refusal(name, f"was made with different {', '.join(changed)}")
            start = monotonic()
            with self._scratch(name) as scratch:
                result = json.loads(json.dumps(build(scratch)))
                parts = {p.name: len(_parts_in(p)) for p in sorted(scratch.glob("*.parquet")) if p.is_dir()}
                files = sorted(p.name for p in scratch.iterdir() if p.is_file() or p.name in parts)
                self._check_unclaimed(files)
                # A stage that only lacked a file is restored, and what was made from it stands.
                if old and (changed or result != old["result"]):
                    stale = _made_from(stages, name)
                    if len(stale) > 1 and not overwrite:
                        raise self._refusal(name, "lacks a file, and no longer gives the same result")
                    stages = self._remove(stages, stale)
                for file in files:
                    self._mark(file).touch()
                    _move_in(scratch / file, self.path / file)
            record = wanted | {
                "result": result,
                "files": files,
                **({"parts": parts} if parts else {}),
                "seconds": round(monotonic() - start, 2),
                "versions": {package: version(package) for package in _PACKAGES},
            }
            self._save(stages | {name: record})
            self._unmark(files)
            shutil.rmtree(self.checkpoints(name), ignore_errors=True)
            return result

    def _check_unclaimed(self, files: Sequence[str]) -> None:
        """Refuse to go on if a file that we did not write has one of these names."""
        own = self.own_files()
        for path in (self.path / name for name in files):
            if os.path.lexists(path) and path.name not in own and not self._mark(path.name).exists():
                raise InputError(f"{path}: would be replaced, and is not one of the run's files; move it")

    def _mark(self, name: str) -> Path:
        return self.path / f"{_MOVING}{name}"

    def _unmark(self, files: Sequence[str]) -> None:
        for name in files:
            self._mark(name).unlink(missing_ok=True)

    def _refusal(self, name: str, cause: str) -> InputError:
        return InputError(
            f"{self.path}: its {name} stage {cause}; "
            "choose another folder, or add --overwrite to replace that stage and all that use it"
        )

    @contextmanager
    def _scratch(self, name: str) -> Iterator[Path]:
        """An empty folder in which to build a stage. A failure of the disk becomes one message."""
        scratch = self.path / _SCRATCH
        try:
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir()
            yield scratch
        except OSError as error:
            raise InputError(
                f"{error.filename or self.path}: {name} stopped: {error.strerror or error}"
            ) from error
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _remove(self, stages: dict[str, Any], stale: set[str]) -> dict[str, Any]:
        """Delete the reports, which describe the `stale` stages; then unlist and delete them."""
        for model in {None, *(stage["result"].get("model") for stage in stages.values())}:
            for file in report_files(model):
                (self.path / Path(file).name).unlink(missing_ok=True)
        kept = {key: stage for key, stage in stages.items() if key not in stale}
        files = [Path(file).name for key in stale for file in stages[key]["files"]]
        for name in files:
            self._mark(name).touch()
        self._save(kept)
        for name in files:
            _delete(self.path / name)
        self._unmark(files)
        return kept

    def _save(self, stages: Mapping[str, Any]) -> None:
        with atomic_path(self.path / _SUMMARY) as temporary:
            parted = any("parts" in stage for stage in stages.values())
            summary = {"format_version": FORMAT_VERSION if parted else 1, "stages": stages}
            temporary.write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")


def report_files(model: str | None) -> list[str]:
    """The names of the page and the picture about one model's fit, or about the run's best."""
    return [name if model is None else name.replace(".", f"-{model}.") for name in (REPORT, PICTURE)]


def _parts_in(table: Path) -> list[Path]:
    return sorted(table.glob("part-*.parquet"))


def _delete(path: Path) -> None:
    if path.suffix == ".parquet" and path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _move_in(source: Path, target: Path) -> None:
    """Move a file, or a folder whose parts are on the disk already, over either."""
    if source.is_dir() or target.is_dir():
        _delete(target)
    source.rename(target) if source.is_dir() else move_durably(source, target)


def _made_from(stages: Mapping[str, Any], name: str) -> set[str]:
    """A stage, and all that read it, directly or not."""
    found = {name}
    while more := {key for key, stage in stages.items() if found & set(stage["after"])} - found:
        found |= more
    return found


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    keys = sorted(old["options"].keys() | new["options"].keys())
    changed = [key for key in keys if old["options"].get(key) != new["options"].get(key)]
    return changed + (["earlier stages"] if old["after"] != new["after"] else [])


def fingerprint(path: str | Path) -> dict[str, str]:
    """A file's name and content hash, for the options of a stage that reads it."""
    try:
        with Path(path).open("rb") as file:
            return {"name": Path(path).name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from error
