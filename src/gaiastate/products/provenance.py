"""The fit behind a product, the shipped one or a run's, and what is recorded about it."""

import warnings
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from gaiastate.data_prep.magnitude_bins import BIN_EDGES
from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.fits.state import State
from gaiastate.fits.state_file import read_state
from gaiastate.spacecraft.clocks import t_to_utc

FORMAT_VERSION = 1
SHIPPED_FILE = Path(__file__).parent / "data" / "dr3.nc"
TIME_SCALE = "JD(TCB) - 2455197.5"

_COPIED = ("model", "method", "release", "seed", "max_rhat", "min_ess", "problems", "data", "limits")


def load_fit(run: str | Path | None, model: str | None) -> State:
    """A run's best fit, or the shipped one. Warns if it has not converged."""
    if run is None:
        state = _shipped()
        if model not in (None, state.attrs["model"]):
            raise InputError(f"the shipped fit is of the {state.attrs['model']} model; {model!r} needs a run")
    else:
        from gaiastate.fits.fit import open_state

        state = open_state(run, model)
    if not state.attrs["converged"]:
        message = f"{_origin(run)} has NOT CONVERGED: {state.attrs['problems']}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return state


def product_record() -> dict[str, Any]:
    """What every product states."""
    return {"format_version": FORMAT_VERSION, "gaiastate_version": _version(), "time_scale": TIME_SCALE}


def fit_record(state: State, run: str | Path | None) -> dict[str, Any]:
    """Where a fit came from, whether it converged, and the dates and magnitudes that it constrains."""
    first, last = np.datetime_as_string(t_to_utc([state.start, state.end]), unit="D")
    edges = BIN_EDGES[np.diff(state.constrained, prepend=False, append=False)].reshape(-1, 2)
    copied = {f"fit_{name}": state.attrs[name] for name in _COPIED if state.attrs.get(name, "") != ""}
    return {
        "fit": _origin(run),
        "fit_converged": int(state.attrs["converged"]),
        "fit_dates": f"{first} to {last}",
        "fit_magnitudes": ", ".join(f"{low:g} < G <= {high:g}" for low, high in edges) or "no magnitudes",
    } | copied


def _origin(run: str | Path | None) -> str:
    return "the shipped fit" if run is None else f"the fit in {Path(run).resolve().name}"


@cache
def _shipped() -> State:
    return read_state(SHIPPED_FILE)


@cache
def _version() -> str:
    return version("gaiastate")
