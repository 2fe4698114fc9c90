"""The fit and the calibration behind a product, shipped or a user's, and what is recorded about them."""

import warnings
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from gaiastate.errors import ConvergenceWarning, InputError, notice
from gaiastate.models.flags import N_SITES, Flags
from gaiastate.models.noise.astrometry import LATER_ERRORS, astrometry
from gaiastate.spacecraft.clocks import t_to_utc
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES, magnitude_bin
from gaiastate.state.calibration import Calibration, read_calibration
from gaiastate.state.file import read_state
from gaiastate.state.fitted import State

FORMAT_VERSION = 1
SHIPPED_FILE = Path(__file__).parent / "data" / "dr3.nc"
SHIPPED_CALIBRATIONS = {name: SHIPPED_FILE.with_name(f"{name}_calibration.nc") for name in ("dr2", "dr3")}
TIME_SCALE = "JD(TCB) - 2455197.5"

_COPIED = (
    *("model", "method", "release", "seed", "max_rhat", "min_ess", "problems", "data", "limits"),
    *("base_model", "changes"),  # of a user's own model
)


def load_fit(run: str | Path | None, model: str | None) -> State:
    """A run's best fit, or the shipped one. Warns if it has not converged."""
    if run is None:
        state = _shipped()
        if model not in (None, state.attrs["model"]):
            raise InputError(f"the shipped fit is of the {state.attrs['model']} model; {model!r} needs a run")
    else:
        from gaiastate.state.stored import open_state

        state = open_state(run, model)
    if not state.attrs["converged"]:
        message = f"{_origin(run)} has NOT CONVERGED: {state.attrs['problems']}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return state


def load_calibration(
    choice: str | Path | None, run: str | Path | None, state: State | None, release: str
) -> Calibration | None:
    """A file, "shipped" or "none". By default the shipped fit has the shipped one, and a run's has none."""
    word = ("none" if run else "shipped") if choice is None else str(choice).strip().lower()
    if word == "none":
        return None
    if state is None:
        raise InputError(f"{run}: has no fit to calibrate; run `gaiastate fit`")
    if word == "shipped":
        calibration = shipped_calibration(release)
    else:
        calibration = read_calibration(str(choice))
        calibration = calibration._replace(attrs={**calibration.attrs, "origin": Path(str(choice)).name})
    origin = calibration.attrs["origin"]
    if (run or word != "shipped") and not made_on(calibration, state):
        notice(
            f"{origin}: was made on another fit than {_origin(run)}; `gaiastate calibrate` makes one for it"
        )
    if word != "shipped" and (calibration.attrs["release"] == "dr2") != (release == "dr2"):
        notice(f"{origin}: was made from rows of {calibration.attrs['release']}, and is used for {release}")
    warn_if_unconverged(calibration, origin)
    return with_errors_of(release, calibration)


def with_errors_of(release: str, calibration: Calibration) -> Calibration:
    """A calibration of DR3 gets DR4's errors for bright stars, if it is to serve DR4 or the whole mission."""
    if calibration.attrs["release"] != "dr3" or release not in ("dr4", "mission"):
        return calibration
    relations = astrometry().in_dr4(calibration.relations)
    return calibration._replace(relations=relations, attrs={**calibration.attrs, "errors": LATER_ERRORS})


def warn_if_unconverged(calibration: Calibration, name: str) -> None:
    """Give a `ConvergenceWarning` if the calibration's chains failed their checks."""
    if not calibration.attrs["converged"]:
        message = f"{name} has NOT CONVERGED: {calibration.attrs['problems']}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def made_on(calibration: Calibration, state: State) -> bool:
    """Whether this is the fit that the calibration was made on."""
    return np.allclose(calibration.probe, probe(state), rtol=0, atol=1e-3)


def probe(state: State) -> np.ndarray:
    """A fit's probabilities for some fixed transits; −1 where it has none."""
    flags = spread_flags(state.start, state.end, 120)
    flags = flags._replace(mag_bin=magnitude_bin(np.resize([15, 18.5, 19.5, 20.15], 120)))
    return np.where(state.knows(flags), state.probability(flags), -1)


def spread_flags(start: float, end: float, count: int) -> Flags:
    """Made-up transits of one star, evenly spread between two times and over the CCDs."""
    i, no = np.arange(count), np.zeros(count, dtype=bool)
    t, offset = start + (end - start) * (i + 0.5) / count, (i * 61.8 % 340 - 170).astype(np.float32)
    return Flags(t, no.astype(np.int8), no, 0 * i, (i % N_SITES).astype(np.int8), offset, 0 * offset, no)


def calibration_record(calibration: Calibration | None) -> dict[str, Any]:
    """Where a calibration came from, and whether it converged."""
    if calibration is None:
        return {"calibration": "none"}
    copied = {f"calibration_{name}": calibration.attrs[name] for name in ("release", "rows", "converged")}
    return {"calibration": calibration.attrs["origin"]} | copied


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


def averaged_covariates(state: State | None) -> dict[str, str]:
    """For a product that is of no particular star: a notice and a record of the fit's covariates."""
    if state is None or not state.covariate_names:
        return {}
    text = f"{', '.join(state.covariate_names)}: averaged over the stars that were fitted"
    notice(f"the fit has covariates. {text}")
    return {"covariates": text}


def _origin(run: str | Path | None) -> str:
    return "the shipped fit" if run is None else f"the fit in {Path(run).resolve().name}"


@cache
def _shipped() -> State:
    return read_state(SHIPPED_FILE)


@cache
def shipped_calibration(release: str) -> Calibration:
    """DR2's, or for any other release DR3's."""
    calibration = read_calibration(SHIPPED_CALIBRATIONS["dr2" if release == "dr2" else "dr3"])
    return calibration._replace(attrs={**calibration.attrs, "origin": "the shipped calibration"})


@cache
def _version() -> str:
    return version("gaiastate")
