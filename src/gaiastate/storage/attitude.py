"""A run's inferred attitude as a Pointing. Reading it needs nothing but NumPy."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from gaiastate.errors import InputError
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.storage.run_folder import RunFolder

MODELS = ("guided", "paper")
METHODS = ("posterior", "ml")
FORMAT_VERSION = 1


def stage_name(model: str, method: str) -> str:
    """The run-folder stage of an attitude fit; its files are this name with .nc and .npz."""
    for kind, name, choices in (("model", model, MODELS), ("method", method, METHODS)):
        if name not in choices:
            raise InputError(f"unknown attitude {kind} {name!r}; choose {' or '.join(choices)}")
    return f"attitude-{model}-{method}"


def attitude_stages(run: str | Path | RunFolder) -> list[str]:
    """The run's finished attitude fits, best first: converged ones, then guided ones, then posteriors."""
    stages = open_run(run).stages()
    names = [name for model in MODELS for method in METHODS if (name := stage_name(model, method)) in stages]
    return sorted(names, key=lambda name: not stages[name]["result"].get("converged"))


def run_pointing(run: str | Path | RunFolder) -> tuple[Pointing, str | None]:
    """The run's best inferred attitude and its stage's name, or else the commanded law and None.

    An inferred attitude goes with the measured geometry, and is the commanded law outside the fitted span.
    """
    folder = open_run(run)
    stages = attitude_stages(folder)
    if not stages:
        return commanded(), None
    t, angles = read_departure(folder.file(f"{stages[0]}.npz", "attitude"))
    return commanded().turned(t, angles, stages[0]), stages[0]


def read_departure(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The times and angles that `save_departure` stored."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            return stored["t_gaia"], stored["angles"].astype(float)
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        raise InputError(f"{path}: is damaged; delete it and run `gaiastate attitude` again") from error


def save_departure(path: Path, t: np.ndarray, angles: np.ndarray) -> None:
    """Store the turns (n, 3; arcsec) about the body axes that take the commanded law to the inferred one."""
    np.savez(path, format_version=FORMAT_VERSION, t_gaia=t, angles=angles.astype(np.float32))


def open_run(run: str | Path | RunFolder) -> RunFolder:
    """The run folder at a path, or the one given."""
    return run if isinstance(run, RunFolder) else RunFolder(run)
