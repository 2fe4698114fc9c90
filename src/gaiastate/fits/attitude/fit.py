"""Fit Gaia's attitude to a run's detections, and evaluate the fitted attitude at any times."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.fits.attitude.data import (
    FEWEST_OBSERVATIONS,
    Screened,
    attitude_share,
    blocks,
    count_observations,
    read_observations,
    screen,
)
from gaiastate.fits.attitude.days import FEWEST_FOR_ML, maximise, maximise_days
from gaiastate.fits.attitude.posterior import DailyFit, fit_posterior, trace_likelihoods
from gaiastate.fits.attitude.results import fit_tree, offsets_dataset, safe_angles, summarise
from gaiastate.fits.attitude.shared import sample_stretches
from gaiastate.models.attitude.guided import GuidedModel
from gaiastate.models.attitude.interface import AttitudeModel, Smoothed
from gaiastate.models.attitude.observations import Observations
from gaiastate.models.attitude.paper import PaperModel
from gaiastate.parallel import map_tasks
from gaiastate.progress import progress_bar
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.focal_plane import ARCSEC
from gaiastate.spacecraft.pointing import commanded
from gaiastate.storage.attitude import (
    attitude_stages,
    open_run,
    save_departure,
    stage_name,
)
from gaiastate.storage.netcdf import netcdf_bytes, read_netcdf
from gaiastate.storage.run_folder import RunFolder

if TYPE_CHECKING:
    import pymc as pm


def can_fit_attitude(run: str | Path | RunFolder) -> bool:
    """Whether a prepared run has enough detections with both a `transit_id` and a catalogue position."""
    return count_observations(open_run(run)) >= FEWEST_OBSERVATIONS


def fit_attitude(
    run: str | Path | RunFolder,
    *,
    model: str = "guided",
    method: str = "posterior",
    seed: int = 0,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Infer the attitude from a prepared run, save it there, and return a summary.

    A fit that has not converged is still saved, and warns with `ConvergenceWarning`.

    Args:
        run: A run folder.
        seed: The same seed gives the same result.
        model: "guided" estimates the departure from the commanded law; "paper" is the paper's free MEKF.
        method: "posterior" is hierarchical; "ml" is the paper's maximum likelihood, day by day.
        overwrite: Replace a finished fit that had another seed.
    """
    folder, name = open_run(run), stage_name(model, method)
    folder.file("detections.parquet", "prepare")

    def build(scratch: Path) -> dict[str, Any]:
        with threadpool_limits(1):
            data = screen(read_observations(folder)[0], str(folder.path))
            chosen, numbers, fit = fit_days(data, model, method, seed, str(folder.path))
            t = output_times(data.seen)
            smoothed = smooth(chosen, data.seen, t, numbers, fit.coordinates)
        result = summarise(data, chosen, fit, smoothed, t) | {"model": model, "method": method, "stage": name}
        result["star_share"] = attitude_share(folder)
        tree = fit_tree(data, chosen, numbers, fit, smoothed, t, result)
        (scratch / f"{name}.nc").write_bytes(netcdf_bytes(tree))
        save_departure(scratch / f"{name}.npz", t, safe_angles(data, smoothed, t))
        return result

    options = {"model": model, "method": method} | ({"seed": int(seed)} if method == "posterior" else {})
    result = folder.stage(name, build, options, after=["detections"], overwrite=overwrite)
    if not result["converged"]:
        message = f"{folder.path}: {name} has NOT converged: {'; '.join(result['problems'])}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def build_attitude_model(
    run: str | Path | RunFolder, model: str = "guided", *, priors: Mapping[str, Any] | None = None
) -> "pm.Model":
    """The hierarchical PyMC model of a prepared run's attitude. `pm.sample` gives `fit_attitude`'s posterior.

    Building it runs the filter over every day, which takes about as long as `fit_attitude`. Nothing is saved.
    Called inside `with another_model:`, it leaves that model alone.

    Args:
        run: A run folder.
        model: "guided" or "paper", as in `fit_attitude`.
        priors: Replacements by variable name, such as `{"delta_c": pm.Normal.dist(-54, 2)}`. Each
            hyperparameter's name stands for its value on the typical day, in its own unit. `scatter` and
            `extra_tails` set how the days differ, and have an entry for each hyperparameter.
    """
    from gaiastate.models.attitude.population import check_priors, population_model

    folder = open_run(run)
    stage_name(model, "posterior")
    check_priors((GuidedModel if model == "guided" else PaperModel).parameters, priors or {})
    with threadpool_limits(1):
        data = screen(read_observations(folder)[0], str(folder.path))
        chosen: AttitudeModel = data.model if model == "guided" else PaperModel()
        days = dict(data.seen.days())
        curves, cells = trace_likelihoods(chosen, list(days.values()), _start(data, chosen))
        at_anchors = [
            chosen.likelihood(day)(anchor[None], None)[0]
            for day, anchor in zip(days.values(), curves.anchor, strict=True)
        ]
    return population_model(chosen.parameters, cells, list(days), np.array(at_anchors), priors)


def load_attitude(
    run: str | Path | RunFolder, model: str | None = None, method: str | None = None
) -> xr.DataTree:
    """A finished attitude fit; by default the run's best.

    Args:
        run: A run folder.
        model, method: Which fit, as in `fit_attitude`.

    Returns:
        The DataTree of docs/attitude.md.
    """
    folder = open_run(run)
    stage_name(model or "guided", method or "posterior")
    names = [name for name in attitude_stages(folder) if {model, method} - {None} <= set(name.split("-"))]
    options = (f" --model {model}" if model else "") + (f" --method {method}" if method else "")
    if not names:
        raise InputError(f"{folder.path}: has no such attitude fit; run `gaiastate attitude{options}` first")
    return read_netcdf(folder, f"{names[0]}.nc", f"attitude{options}")


def attitude_at(
    run: str | Path | RunFolder, t: ArrayLike, model: str | None = None, method: str | None = None
) -> xr.Dataset:
    """Run a finished fit's smoother at any times, for the attitude and the angular velocity there.

    Args:
        run: A run folder.
        t: Times at Gaia, JD(TCB) − 2455197.5.
        model, method: Which of the run's fits to use. By default the best.

    Returns:
        `quaternion` and the `covariance` (arcsec²) of its error about the body axes; `angular_velocity` about
        those axes and `angular_velocity_error` (arcsec/s); and the offsets from the commanded law (arcsec).
    """
    folder, t = open_run(run), np.asarray(t, dtype=float).ravel()
    tree = load_attitude(folder, model, method)
    if not commanded().covers(t).all():
        raise InputError(f"times must lie in the mission, {commanded().start} to {commanded().end} days")
    with threadpool_limits(1):
        data = screen(read_observations(folder)[0], str(folder.path))
        chosen = data.model if tree.attrs["model"] == "guided" else PaperModel()
        times, back = np.unique(t, return_inverse=True)
        days = tree["days"]
        smoothed = smooth(
            chosen, data.seen, times, days["day"].to_numpy(), days["coordinates_used"].to_numpy()
        )
    smoothed = Smoothed(*(part[back] for part in smoothed))
    q = quat.multiply(commanded().quaternions(t), quat.from_rotation_vector(smoothed.angles * ARCSEC))
    return offsets_dataset(smoothed, t).assign(
        quaternion=(("t_gaia", "component"), q, {"long_name": "body to ICRS, scalar last"}),
        covariance=(("t_gaia", "axis", "other_axis"), smoothed.covariance, {"units": "arcsec2"}),
        angular_velocity=(("t_gaia", "axis"), smoothed.angular_velocity, {"units": "arcsec/s"}),
        angular_velocity_error=(("t_gaia", "axis"), smoothed.angular_velocity_error, {"units": "arcsec/s"}),
    )


def fit_days(
    data: Screened, model: str, method: str, seed: int = 0, name: str = "the observations"
) -> tuple[AttitudeModel, np.ndarray, DailyFit]:
    """The model that a name stands for, the days that were fitted, and their hyperparameters."""
    chosen: AttitudeModel = data.model if model == "guided" else PaperModel()
    days = {number: day for number, day in data.seen.days() if method != "ml" or len(day) >= FEWEST_FOR_ML}
    if not days:
        raise InputError(f"{name}: no day has {FEWEST_FOR_ML} usable detections; use --method posterior")
    if method == "ml":
        fit = _baseline(chosen, list(days.values()))
    else:
        fit = fit_posterior(chosen, list(days.values()), _start(data, chosen), seed)
    fit.groups["days"]["detections"] = ("day", [len(day) for day in days.values()])
    return chosen, np.array(list(days)), fit


def smooth(
    model: AttitudeModel, seen: Observations, t: np.ndarray, days: np.ndarray, coordinates: np.ndarray
) -> Smoothed:
    """The attitude at increasing times. A day that was not fitted takes the median day's coordinates."""
    cuts = list(blocks(len(seen)))
    edges = np.searchsorted(t, [seen.t[wide.start + inner.start] for wide, inner in cuts[1:]])
    tasks = ((seen[wide], part) for (wide, _), part in zip(cuts, np.split(t, edges), strict=True))
    parts = []
    with progress_bar("Smoothing the attitude", len(cuts)) as advance:
        for part in map_tasks(partial(_smooth_block, model, days, coordinates), tasks):
            parts.append(part)
            advance(1)
    return Smoothed(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def coordinates_at(days: np.ndarray, coordinates: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The coordinates (n, parameters) of the day that holds each time, or the median day's."""
    index = np.searchsorted(days, np.floor(t)).clip(max=len(days) - 1)
    table = np.vstack([coordinates, np.median(coordinates, axis=0)])
    return table.take(np.where(days[index] == np.floor(t), index, len(days)), axis=0)


def _smooth_block(
    model: AttitudeModel, days: np.ndarray, coordinates: np.ndarray, task: tuple[Observations, np.ndarray]
) -> Smoothed:
    return model.smooth(*task, partial(coordinates_at, days, coordinates))


def _baseline(model: AttitudeModel, days: Sequence[Observations]) -> DailyFit:
    """The paper's recipe: percentiles of the daily maxima, and their medians for the smoother."""
    best, ended = maximise_days(model, days)
    values = np.column_stack([p.value(column) for p, column in zip(model.parameters, best.T, strict=True)])
    table = xr.Dataset({"estimate": (("day", "parameter"), values), "search_ended": ("day", ended)})
    unfinished = int(np.sum(~ended))
    problems = [f"Nelder-Mead did not end on {unfinished} days"] if unfinished > 0.05 * len(days) else []
    medians = np.tile(np.median(best, axis=0), (len(days), 1))
    typical = np.percentile(values, [16, 50, 84], axis=0)
    return DailyFit(medians, typical, {"days": table}, {"unfinished_days": unfinished}, problems)


def _start(data: Screened, model: AttitudeModel) -> np.ndarray:
    """One set of coordinates for a sample of the data, as a place to start."""
    if model is data.model:
        return data.coordinates
    seen = data.seen
    days = 500 * (seen.t[-1] - seen.t[0]) / len(seen)
    stretches = sample_stretches(seen, np.ones(len(seen), bool), days, 1000)
    likelihoods = [model.likelihood(stretch) for stretch in stretches]
    return maximise(lambda points, only: np.sum([part(points, only) for part in likelihoods], axis=0), model)[
        0
    ]


def output_times(seen: Observations) -> np.ndarray:
    """Every five minutes over the span of the data, or every minute where they are dense enough to tell."""
    per_day = 1440 if len(seen) > 5000 * (seen.t[-1] - seen.t[0]) else 288
    t = np.arange(np.floor(seen.t[0] * per_day), np.ceil(seen.t[-1] * per_day) + 2) / per_day
    return t[commanded().covers(t)]
