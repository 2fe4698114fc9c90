"""The work done on each day's observations: the paper's maximum likelihood, slicing, and checks."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from gaiastate.models.attitude.interface import AttitudeModel, Likelihood
from gaiastate.models.attitude.observations import Observations
from gaiastate.models.attitude.slices import Curves, Prior, averaged_heights, importance_check, slice_day
from gaiastate.parallel import map_tasks
from gaiastate.progress import progress_bar

FEWEST_FOR_ML = 30  # observations in a day
_DENSE = 5_000  # observations in a day, beyond which its likelihood is nearly Gaussian
_TASK_SIZE = 10_000  # observations


def maximise(likelihood: Likelihood, model: AttitudeModel) -> tuple[np.ndarray, bool]:
    """Nelder–Mead from the prior's centre: the best coordinates, and whether the simplex closed."""
    guess, spread = np.array([(p.guess, p.spread) for p in model.parameters]).T
    simplex = np.vstack([np.zeros(len(guess)), 0.3 * np.eye(len(guess))])
    best = minimize(
        lambda z: -np.nan_to_num(likelihood((guess + spread * z)[None], None)[0], nan=-np.inf),
        simplex[0],
        method="Nelder-Mead",
        bounds=[(-4.0, 4.0) if p.is_scale else (-50.0, 50.0) for p in model.parameters],
        options={"initial_simplex": simplex, "adaptive": True, "xatol": 0.01, "fatol": 0.01, "maxfev": 2000},
    )
    return guess + spread * best.x, bool(best.success)


def maximise_days(model: AttitudeModel, days: Sequence[Observations]) -> tuple[np.ndarray, np.ndarray]:
    """Each day's best coordinates (days, parameters), and whether its search ended."""
    found = _each_day(
        "Maximising each day's likelihood", partial(_maximise_day, model), days, [()] * len(days)
    )
    return np.array([best for best, _ in found]), np.array([ended for _, ended in found])


def slice_days(
    model: AttitudeModel, days: Sequence[Observations], prior: Prior, start: Curves | None = None
) -> Curves:
    """The likelihood curves of each day."""
    extras = [(None if start is None else start.pick(k),) for k in range(len(days))]
    found = _each_day("Tracing each day's likelihood", partial(_slice_day, model, prior), days, extras)
    return Curves(*(np.array(part) for part in zip(*found, strict=True)))


def average_days(
    model: AttitudeModel, days: Sequence[Observations], curves: Curves, others: np.ndarray
) -> Curves:
    """The curves with `averaged_heights` on days that are sparse enough to need them."""
    extras = [(curves.pick(k), others[k]) for k in range(len(days))]
    heights = _each_day("Averaging over correlations", partial(_average_day, model), days, extras)
    return curves._replace(heights=np.array(heights))


def check_days(
    model: AttitudeModel, days: Sequence[Observations], curves: Curves, draws: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`importance_check` of each day, on draws (days, n, parameters)."""
    extras = [(curves.pick(k), draws[k]) for k in range(len(days))]
    found = _each_day("Checking against exact likelihoods", partial(_check_day, model), days, extras)
    return np.array([efficiency for efficiency, _ in found]), np.array([shift for _, shift in found])


def _maximise_day(model: AttitudeModel, day: Observations) -> tuple[np.ndarray, bool]:
    return maximise(model.likelihood(day), model)


def _slice_day(model: AttitudeModel, prior: Prior, day: Observations, start: Curves | None) -> Curves:
    return slice_day(model.likelihood(day), model.parameters, prior, start, len(day))


def _average_day(model: AttitudeModel, day: Observations, curves: Curves, others: np.ndarray) -> np.ndarray:
    return (
        curves.heights
        if len(day) > _DENSE
        else averaged_heights(model.likelihood(day), model, curves, others)
    )


def _check_day(
    model: AttitudeModel, day: Observations, curves: Curves, draws: np.ndarray
) -> tuple[float, np.ndarray]:
    return importance_check(model.likelihood(day), curves, draws)


def _each_day[R](
    description: str, work: Callable[..., R], days: Sequence[Observations], extras: Sequence[tuple[Any, ...]]
) -> list[R]:
    """`work(day, *extra)` for each day, with small days grouped into tasks."""

    def tasks() -> Iterator[list[tuple[Any, ...]]]:
        task, size = [], 0
        for day, extra in zip(days, extras, strict=True):
            task.append((day, *extra))
            size += len(day) + _TASK_SIZE // 50
            if size >= _TASK_SIZE:
                yield task
                task, size = [], 0
        yield task

    results: list[R] = []
    with progress_bar(description, len(days)) as advance:
        for found in map_tasks(partial(_run_task, work), tasks()):
            results += found
            advance(len(found))
    return results


def _run_task[R](work: Callable[..., R], task: list[tuple[Any, ...]]) -> list[R]:
    return [work(*arguments) for arguments in task]
