"""The fits that a run folder holds."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gaiastate.errors import InputError
from gaiastate.models.options import DEFAULT_MODEL, MODELS
from gaiastate.state.file import read_state
from gaiastate.state.fitted import State
from gaiastate.storage.run_folder import RunFolder

BASELINE = "fit-paper-ml"
_BEST_FIRST = ("fit-full-posterior", "fit-hierarchical-posterior", "fit-paper-posterior", BASELINE)
_OWN = "own-"  # starts the stage of a fit that a user has named
_RESERVED = (*MODELS, "baseline", "paper-ml")  # the last would take the baseline's gap list


def own_fits(run: str | Path) -> dict[str, dict[str, Any]]:
    """By name, the summaries of the fits that a user has named. None of them is ever a run's default."""
    stages = RunFolder(run).stages()
    return {key.removeprefix(_OWN): stage["result"] for key, stage in stages.items() if key.startswith(_OWN)}


def check_name(name: object) -> None:
    """Refuse a name for a user's model that is a built-in model's, or is unfit to be part of a file's."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,39}", name):
        raise InputError(
            f"{name!r} cannot name a model, since files are named after it; start with a letter or digit, "
            "and use up to 40 of A-Z, a-z, 0-9, _, . and -"
        )
    if name.lower() in _RESERVED:
        raise InputError(f"the name {name!r} belongs to a built-in model; choose another")


def own_stage(run: str | Path, name: str | None) -> str:
    """The stage that holds a user's fit."""
    if name is None:
        raise InputError('a model of your own needs a name to be stored under, such as name="mine"')
    check_name(name)
    for other in own_fits(run):
        if other != name and other.lower() == name.lower():  # some disks would give both the same files
            raise InputError(f"{run}: has a fit named {other!r}; names must differ by more than their case")
    return _OWN + name


def find_fit(run: str | Path, model: str | None = None) -> dict[str, Any]:
    """The summary of a run's best built-in fit, or of its best fit of `model`, which may be a user's name.

    A posterior comes before the baseline.
    """
    own = own_fits(run)
    if model in own:
        return own[model]
    if model is not None and model not in MODELS:
        raise InputError(f"{run}: unknown model {model!r}; choose from {', '.join([*MODELS, *own])}")
    stages = RunFolder(run).stages()
    for name in _BEST_FIRST:
        if name in stages and model in (None, stages[name]["result"]["model"]):
            return stages[name]["result"]
    if own and model is None:
        raise InputError(
            f"{run}: holds only fits of your own; choose one with --model ({', '.join(own)}), "
            "or run `gaiastate fit` first"
        )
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
    if "base_model" in summary:
        return f"fit --name {summary['model']} ..."
    if summary["method"] == "ml":
        return "fit --method ml"
    return "fit" if summary["model"] == DEFAULT_MODEL else f"fit --model {summary['model']}"
