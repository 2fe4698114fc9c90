"""Score models on flags that they were not fitted to.

Each fold is predicted by a fresh, short posterior run. Scores are summed within clusters before any
standard error is taken, because the flags of one star, or of one stretch of time, are not independent.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from gaiastate.diagnostics.folds import Folds, Repoint
from gaiastate.errors import InputError
from gaiastate.fits.baseline.maximum_likelihood import fit_point_estimate
from gaiastate.fits.baseline.result import baseline_state
from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.chain import Problem
from gaiastate.fits.sampler.densities import Densities, survey_of
from gaiastate.fits.sampler.results import posterior_state
from gaiastate.fits.sampler.sampling import Sampler
from gaiastate.models.flags import Flags
from gaiastate.models.joint import joint_model
from gaiastate.models.options import OPTION_NAMES, ModelOptions
from gaiastate.parallel import map_tasks
from gaiastate.progress import progress_bar
from gaiastate.spacecraft.focal_plane import on_ccd

_FLOOR = 1e-4  # no finite sample can claim a smaller probability
_CALIBRATION_EDGES = np.array(
    [0, 0.01, 0.05, *np.arange(1, 9) / 10, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 1]
)


_DRAWS = 100


class _Task(NamedTuple):
    fitted: Flags
    unseen: Flags
    problem: Problem | None  # None for the baseline
    seed: int


def ladder() -> dict[str, ModelOptions]:
    """From `paper` upwards, each model adding one option to the one before."""
    models, options = {"paper": ModelOptions()}, ModelOptions()
    for name in OPTION_NAMES:
        options = models[f"+ {name}"] = replace(options, **{name: True})
    return models


def _predict(task: _Task) -> NDArray[np.float64]:
    if task.problem is None:
        state = baseline_state(task.fitted, fit_point_estimate(task.fitted))
    else:
        thinning = 2 if task.problem.exact else 1  # cheaper sweeps, which mix more slowly
        sampler = Sampler(task.problem, task.seed, chains=1, tune=30 * thinning)
        sampler.advance(_DRAWS * thinning, thinning)
        state = posterior_state(sampler)
    unseen = task.unseen._replace(cleaned=task.unseen.cleaned & state.tells_samples_apart)
    return np.clip(state.probability(state.with_fitted_covariates(unseen)), _FLOOR, 1 - _FLOOR)


def cross_validate(
    flags: Flags,
    models: Mapping[str, ModelOptions | pm.Model | None],
    folds: Folds,
    seed: int = 0,
    repoint: Repoint | None = None,
    infilled: Flags | None = None,
) -> xr.Dataset:
    """Held-out log-probabilities by model and cluster, and calibration counts. None is the baseline.

    Args:
        models: Of a user's model, each fold keeps the options, priors, potentials and covariates.
        infilled: The flags in the paper's bins, to which models without `mean_bins` are fitted. All models
            are scored on `flags`.
    """
    cluster, count = folds.cluster(flags.star, flags.t), int(folds.fold.max()) + 1
    held_out = [folds.fold[cluster] == fold for fold in range(count)]
    compiled: dict[tuple[str, tuple[str, ...]], Densities] = {}

    def problem_of(name: str, fitted: Flags) -> Problem:
        model = models[name]
        if isinstance(model, ModelOptions):
            survey = arrange(fitted, model)
        else:
            whole = survey_of(model)
            survey = arrange(fitted, whole.options, covariates=whole.covariates)
            if survey.families != whole.families:
                raise InputError(f"cannot score {name}: one fold holds all the cleaned stars, or all others")
        if (key := (name, tuple(survey.families))) not in compiled:
            compiled[key] = Densities(joint_model(survey) if isinstance(model, ModelOptions) else model)
        return Problem(survey, compiled[key])

    def tasks() -> Iterator[_Task]:
        for fold, hidden in enumerate(held_out):
            move = repoint(folds, fold) if repoint else lambda flags: flags
            moved = move(flags)
            own = printed = moved.select(~hidden)
            if infilled is not None:
                printed = move(infilled.select(folds.fold[folds.cluster(infilled.star, infilled.t)] != fold))
            for name, model in models.items():
                options = survey_of(model).options if isinstance(model, pm.Model) else model
                fitted = own if options and options.mean_bins else printed
                problem = None if model is None else problem_of(name, fitted)
                yield _Task(fitted, moved.select(hidden), problem, seed + fold)

    inside, size, levels = on_ccd(flags.offset), len(folds.keys), len(_CALIBRATION_EDGES) - 1
    elpd, calibration = np.zeros((2, len(models), size)), np.zeros((3, len(models), levels))
    with progress_bar(f"Fitting without held-out {folds.scheme}", count * len(models)) as advance:
        for index, p in enumerate(map_tasks(_predict, tasks())):
            hidden, model = held_out[index // len(models)], index % len(models)
            detected, level = flags.detected[hidden], np.digitize(p, _CALIBRATION_EDGES) - 1
            score = np.log(np.where(detected, p, 1 - p))
            elpd[:, model] += [np.bincount(cluster[hidden], w, size) for w in (score, score * inside[hidden])]
            calibration[:, model] += [np.bincount(level, w, levels) for w in (None, p, detected)]
            advance(1)
    return xr.Dataset(
        {
            "elpd": (("crossings", "model", "cluster"), elpd),
            "flags": (
                ("crossings", "cluster"),
                [np.bincount(cluster), np.bincount(cluster[inside], minlength=size)],
            ),
            **{
                n: (("model", "level"), c)
                for n, c in zip(("count", "expected", "detected"), calibration, strict=True)
            },
        },
        coords={"crossings": ["all", "on_ccd"], "model": list(models)},
        attrs={"folds": count},
    )
