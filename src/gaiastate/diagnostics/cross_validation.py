"""Score models on flags that they were not fitted to.

Each fold is predicted by a fresh, short posterior run. Scores are summed within clusters before any
standard error is taken, because the flags of one star, or of one stretch of time, are not independent.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gaiastate.diagnostics.folds import Folds, Repoint
from gaiastate.fits.baseline.maximum_likelihood import fit_point_estimate
from gaiastate.fits.baseline.result import baseline_state
from gaiastate.fits.posterior.blocks import Blocks
from gaiastate.fits.posterior.chain import Problem
from gaiastate.fits.posterior.sample import posterior_state
from gaiastate.fits.posterior.warmup import warm_up
from gaiastate.models.flags import Flags
from gaiastate.models.joint import joint_model
from gaiastate.models.options import OPTION_NAMES, ModelOptions
from gaiastate.models.survey import arrange
from gaiastate.parallel import map_tasks
from gaiastate.progress import progress_bar
from gaiastate.spacecraft.focal_plane import on_ccd

_FLOOR = 1e-4  # no finite sample can claim a smaller probability
_CALIBRATION_EDGES = np.array(
    [0, 0.01, 0.05, *np.arange(1, 9) / 10, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 1]
)


class _Task(NamedTuple):
    flags: Flags
    held_out: NDArray[np.bool_]
    problem: Problem | None  # None for the baseline
    seed: int


def ladder() -> dict[str, ModelOptions]:
    """From `paper` upwards, each model adding one option to the one before."""
    models, options = {"paper": ModelOptions()}, ModelOptions()
    for name in OPTION_NAMES:
        options = models[f"+ {name}"] = replace(options, **{name: True})
    return models


def _predict(task: _Task) -> NDArray[np.float64]:
    unseen = task.flags.select(task.held_out)
    if task.problem is None:
        fitted = task.flags.select(~task.held_out)
        state = baseline_state(fitted, fit_point_estimate(fitted))
    else:
        sampler = warm_up(task.problem, task.seed, chains=1, thinning=2, most_burns=1)
        for _ in range(2):
            sampler.advance()
        state = posterior_state(sampler)
    unseen = unseen._replace(cleaned=unseen.cleaned & state.tells_samples_apart)
    return np.clip(state.probability(unseen), _FLOOR, 1 - _FLOOR)


def cross_validate(
    flags: Flags,
    models: Mapping[str, ModelOptions | None],
    folds: Folds,
    seed: int = 0,
    repoint: Repoint | None = None,
) -> xr.Dataset:
    """Held-out log-probabilities by model and cluster, and calibration counts. None is the baseline."""
    cluster, count = folds.cluster(flags.star, flags.t), int(folds.fold.max()) + 1
    held_out = [folds.fold[cluster] == fold for fold in range(count)]
    compiled: dict[tuple[ModelOptions, tuple[str, ...]], Blocks] = {}

    def tasks() -> Iterator[_Task]:
        for fold, hidden in enumerate(held_out):
            moved = repoint(flags, folds, fold) if repoint else flags
            for options in models.values():
                problem = None
                if options is not None:
                    survey = arrange(moved.select(~hidden), options)
                    key = options, tuple(survey.families())
                    if key not in compiled:
                        compiled[key] = Blocks(joint_model(survey))
                    problem = Problem(survey, compiled[key])
                yield _Task(moved, hidden, problem, seed + fold)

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
