"""The fits that a run folder holds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gaiastate.errors import InputError
from gaiastate.models.options import DEFAULT_MODEL, model_options
from gaiastate.state.file import read_state
from gaiastate.state.fitted import State
from gaiastate.storage.run_folder import RunFolder

BASELINE = "fit-paper-ml"
_BEST_FIRST = ("fit-full-posterior", "fit-hierarchical-posterior", "fit-paper-posterior", BASELINE)


def find_fit(run: str | Path, model: str | None = None) -> dict[str, Any]:
    """The summary of a run's best fit, or of its best fit of `model`: a posterior before the baseline."""
    if model is not None:
        model_options(model)
    stages = RunFolder(run).stages()
    for name in _BEST_FIRST:
        if name in stages and model in (None, stages[name]["result"]["model"]):
            return stages[name]["result"]
    command = "fit" if model is None else f"fit --model {model}"
    raise InputError(f"{run}: holds no {f'{model} ' if model else ''}fit; run `gaiastate {command}` first")


def open_state(run: str | Path, model: str | None = None) -> State:
    """The state that `find_fit` names."""
    return fitted_state(RunFolder(run), find_fit(run, model))


def fitted_state(folder: RunFolder, summary: Mapping[str, Any]) -> State:
    """The state of the fit with this summary."""
    return read_state(folder.file(summary["file"], fit_command(summary)))


def fit_command(summary: Mapping[str, Any]) -> str:
    """The command that makes the fit with this summary."""
    if summary["method"] == "ml":
        return "fit --method ml"
    return "fit" if summary["model"] == DEFAULT_MODEL else f"fit --model {summary['model']}"
