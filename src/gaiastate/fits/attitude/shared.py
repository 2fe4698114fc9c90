"""Point estimates of what all days share in the guided model: its trend, CCD offsets and time scales."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import least_squares, minimize

from gaiastate.models.attitude.guided import (
    ACROSS,
    ALONG,
    GuidedModel,
    Process,
    Series,
    Trend,
    direction_likelihood,
)
from gaiastate.models.attitude.observations import Observations
from gaiastate.parallel import map_threads
from gaiastate.spacecraft.scanning_law import JUMPS

_STRETCHES, _STRETCH_DAYS, _STRETCH_SIZE = 24, 4.0, 1200
_ROW_PRIOR = 0.1  # arcsec
_PROCESS_PRIOR = 1.5  # standard deviation of the log of each part of a Process, about its default


def fit_trend(seen: Observations) -> Trend:
    """The two field offsets, and a robust line with a step at each jump of the law, from daily medians."""
    return _trend(_daily_medians(seen))


def trend_errors(seen: Observations, groups: int = 10) -> np.ndarray:
    """Standard errors of both field offsets and the drift, leaving out a tenth of the days at a time."""
    medians = _daily_medians(seen)
    if len(medians) < 4 * groups:
        return np.full(3, np.nan)
    parts = np.array_split(np.arange(len(medians)), groups)
    trends = [_trend(np.delete(medians, part, axis=0)) for part in parts]
    return np.std([[*trend.across, trend.drift] for trend in trends], axis=0) * np.sqrt(groups - 1)


def _daily_medians(seen: Observations) -> np.ndarray:
    """Rows of time, field, along and across. The day of a jump counts for its longer side."""
    rows = []
    for _, day in seen.days():
        part = day[:: 1 + len(day) // 500]
        for fov in np.unique(part.fov):
            mine = np.flatnonzero(part.fov == fov)
            rows.append(
                (part.t[mine[len(mine) // 2]], fov, np.median(part.along[mine]), np.median(part.across[mine]))
            )
    return np.array(rows, dtype=float)


def _trend(medians: np.ndarray) -> Trend:
    t, fov, along, across = medians.T
    offsets = np.array([np.median(across[fov == k]) if np.any(fov == k) else 0.0 for k in (0, 1)])
    stretch, epoch = np.searchsorted(JUMPS, t, side="right"), float(t.mean())
    start = [np.median(along[stretch == k]) if np.any(stretch == k) else 0.0 for k in range(len(JUMPS) + 1)]

    def misses(x: np.ndarray) -> np.ndarray:  # the last terms settle what the data leave open
        return np.append(along - x[stretch] - x[-1] * (t - epoch), [*(1e-3 * x[:-1]), 10 * x[-1]])

    best = least_squares(misses, [*start, 0.0], loss="soft_l1", f_scale=0.5, x_scale="jac").x
    return Trend(offsets, best[:-1], float(best[-1]), epoch)


def refine_rows(
    trend: Trend, seen: Observations, used: np.ndarray, residual: np.ndarray, variance: np.ndarray
) -> Trend:
    """Add each CCD's mean residual (direction, n) to its offset, less what belongs to the attitude or δ_c."""
    ccd, rows = seen.fov * 7 + seen.ccd_row - 1, np.empty((2, 2, 7))
    for direction in (ALONG, ACROSS):
        weight = used / variance[direction]
        total, precision = (
            np.bincount(ccd, w, 14).reshape(2, 7) for w in (weight * residual[direction], weight)
        )
        rows[direction] = (trend.rows[direction] * precision + total) / (precision + _ROW_PRIOR**-2)
    rows -= rows.mean(axis=2, keepdims=True)
    lever = np.arange(-3.0, 4.0)
    rows[ACROSS] -= lever * np.mean(rows[ACROSS] * lever) / np.mean(lever**2)
    return replace(trend, rows=rows)


def sample_stretches(seen: Observations, used: np.ndarray, days: float, size: int) -> list[Observations]:
    """Stretches of at most `days`, spread over the data, and thinned to about `size` observations each."""
    out, end = [], -np.inf
    for first in np.linspace(0, len(seen), _STRETCHES, endpoint=False).astype(int):
        start = max(end, seen.t[first])
        end = start + days
        low, high = np.searchsorted(seen.t, [start, end])
        index = low + np.flatnonzero(used[low:high])
        if len(index):
            out.append(seen[index[np.linspace(0, len(index) - 1, min(size, len(index))).astype(int)]])
    return out


def fit_processes(
    seen: Observations, used: np.ndarray, model: GuidedModel, coordinates: np.ndarray
) -> tuple[GuidedModel, np.ndarray]:
    """The most probable processes, and one set of coordinates for all days, on a sample of stretches."""
    days = _STRETCH_DAYS * max(1.0, 0.25 * _STRETCH_SIZE * (seen.t[-1] - seen.t[0]) / len(seen))
    stretches = sample_stretches(seen, used, days, _STRETCH_SIZE)
    fits = list(map_threads(partial(_fit_direction, stretches, model, coordinates), (ALONG, ACROSS)))
    coordinates = coordinates.copy()
    for direction, (_, best) in enumerate(fits):
        coordinates[list(model.groups[direction])] = best
    return replace(model, processes=(fits[ALONG][0], fits[ACROSS][0])), coordinates


def _fit_direction(
    stretches: list[Observations], model: GuidedModel, coordinates: np.ndarray, direction: int
) -> tuple[Process, np.ndarray]:
    index = list(model.groups[direction])
    guess = np.append(np.log(GuidedModel().processes[direction]), [model.parameters[j].guess for j in index])
    spread = np.append(np.full(4, _PROCESS_PRIOR), [model.parameters[j].spread for j in index])
    parts = [[model.series(part, direction, fov) for part in stretches] for fov in (0, 1)]

    def unpack(z: np.ndarray) -> tuple[Process, np.ndarray]:
        x, point = guess + spread * z, coordinates.copy()
        point[index] = x[4:]
        return Process(*np.exp(x[:4]).tolist()), point

    def log_likelihood(z: np.ndarray, series: Sequence[Series]) -> float:
        process, point = unpack(z)
        return float(direction_likelihood(direction, process, series)(point[None])[0])

    z = (np.append(np.log(model.processes[direction]), coordinates[index]) - guess) / spread
    z[5] = max(z[5], -0.5)  # a noise near zero has no gradient to climb back by
    # A jolt in one stretch would set the scales for all, so the worst fifth are left out.
    score = [log_likelihood(z, pair) / len(stretch) for *pair, stretch in zip(*parts, stretches, strict=True)]
    kept = np.sort(np.argsort(score)[len(score) // 5 :])
    joined = [Series(*map(np.hstack, zip(*(field[k] for k in kept), strict=True))) for field in parts]
    count = sum(len(part.t) for part in joined)

    def cost(z: np.ndarray) -> float:
        return float(z @ z / 2 - log_likelihood(z, joined)) / count

    options = {"maxiter": 40, "ftol": 0.05 / count, "eps": 1e-6}
    process, point = unpack(
        minimize(cost, z, method="L-BFGS-B", bounds=[(-3.5, 3.5)] * len(z), options=options).x
    )
    return process, point[index]
