"""The observations that a run offers for its attitude, screened of wrong stars and stray detections.

Both models assume Gaussian errors, so what is not Gaussian is taken out first. The guided smoother predicts
each detection from the others. A star whose residuals point one way on the sky is a wrong cross-match, or
has a worse position than it claims. The same offsets say by what factor the stated errors are off.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import brentq

from gaiastate.errors import InputError
from gaiastate.fits.attitude.shared import fit_processes, fit_trend, refine_rows
from gaiastate.fits.star_sample import MOST_FLAGS, sampled_batches, sampled_table
from gaiastate.models.attitude.guided import GuidedModel
from gaiastate.models.attitude.observations import ASTROMETRY, Observations, catalogue_covariance, observe
from gaiastate.parallel import map_tasks
from gaiastate.progress import progress_bar
from gaiastate.spacecraft.directions import Stars
from gaiastate.storage.run_folder import RunFolder

FEWEST_OBSERVATIONS = 200
_GATE = 300.0  # arcsec from the commanded law
_STAR_LIMIT = 30.0  # χ² of a star's offset, with two degrees of freedom
_STAR_FLOOR = 0.02**2  # arcsec²: what a good star may be off by, from a missing proper motion for instance
_SPIKE = 6.0  # standard deviations
_BLOCK, _OVERLAP = 100_000, 3_000  # observations to a task, and how many more it sees on each side


class Screened(NamedTuple):
    """Clean observations, the guided model's shared parts and typical coordinates, and what was dropped."""

    seen: Observations
    model: GuidedModel
    coordinates: np.ndarray
    report: dict[str, Any]


def count_observations(folder: RunFolder) -> int:
    """How many of the run's detections have both a transit_id and a catalogued star."""
    return len(_read(folder)[2])


def read_observations(folder: RunFolder) -> tuple[Observations, np.ndarray]:
    """Those detections, and the source_id of each star index. Located stars would only echo the law."""
    sources, star, ids = _read(folder)
    if len(ids) < FEWEST_OBSERVATIONS:
        raise InputError(
            f"{folder.path}: the attitude needs {FEWEST_OBSERVATIONS} detections that have a transit_id "
            f"and a catalogue position, but the run has {len(ids)}; give `gaiastate prepare` --sources"
        )
    stars = Stars(*(sources[name] for name in (*ASTROMETRY, "ref_epoch")))
    return observe(stars, catalogue_covariance(sources, len(stars)), star, ids), sources["source_id"]


def attitude_share(folder: RunFolder) -> float:
    """The share of a run's stars that the attitude uses: 1, or what keeps their detections in memory."""
    folder.file("detections.parquet", "prepare")
    return min(1.0, MOST_FLAGS / max(folder.stages()["detections"]["result"]["detections"], 1))


def _read(folder: RunFolder) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    share = attitude_share(folder)
    sources = sampled_table(folder, "sources.parquet", None, share)
    order = np.argsort(sources["source_id"])
    order = order[sources["catalogued"][order]]
    sources = {name: column[order] for name, column in sources.items()}
    known, stars, ids = np.append(sources["source_id"], -1), [np.empty(0, np.int32)], [np.empty(0, np.int64)]
    for batch in sampled_batches(folder, "detections.parquet", ["source_id", "transit_id"], share):
        star = np.searchsorted(known[:-1], batch["source_id"])
        usable = (known[star] == batch["source_id"]) & (batch["transit_id"] > 0)
        stars.append(star[usable].astype(np.int32))
        ids.append(batch["transit_id"][usable])
    return sources, np.concatenate(stars), np.concatenate(ids)


def screen(seen: Observations, name: str = "the observations") -> Screened:
    """Drop what would derail a filter, and rescale the catalogue's errors. `seen` is used up."""
    total, stars = len(seen), len(np.unique(seen.star))
    possible = (seen.ccd_row >= 1) & (seen.fov <= 1)
    seen = _compact(seen, possible & (np.abs(seen.along) < _GATE) & (np.abs(seen.across) < _GATE))
    if len(seen) < max(FEWEST_OBSERVATIONS, total / 2):
        raise InputError(
            f"{name}: only {len(seen)} of {total} detections lie within {_GATE:.0f} arcsec of where the "
            "commanded law puts their stars; check the catalogue's positions"
        )
    model = GuidedModel(fit_trend(seen))
    coordinates = np.array([parameter.guess for parameter in model.parameters])
    used, factor = _roughly_right(seen, model), 1.0
    with progress_bar("Screening the stars", 3) as advance:
        for refit in (False, True, True):
            if refit:
                model, coordinates = fit_processes(seen, used, model, coordinates)
            residual, variance = _left_out(seen, used, model, coordinates)
            change, good = _judge_stars(seen, residual, variance, factor)
            seen.covariance[:] *= change**2
            factor *= change
            variance += seen.covariance[:, ::2].T
            used = good[seen.star] & ~_spikes(seen, good[seen.star], residual, variance)
            model = replace(model, trend=refine_rows(model.trend, seen, used, residual, variance))
            del residual, variance
            advance(1)
    report = {
        "detections": total,
        "detections_used": int(used.sum()),
        "detections_far_from_law": total - len(seen),
        "detections_stray": int(np.sum(good[seen.star] & ~used)),
        "stars": stars,
        "stars_dropped": stars - int(np.count_nonzero(np.bincount(seen.star[used]))),
        "catalogue_error_factor": factor,
    }
    if used.sum() < FEWEST_OBSERVATIONS / 2:
        raise InputError(f"{name}: the stars' positions disagree too much to give an attitude")
    return Screened(_compact(seen, used), model, coordinates, report)


def blocks(count: int) -> Iterator[tuple[slice, slice]]:
    """Cut a long series for a smoother: what each task sees, and which part of that it answers for."""
    for first in range(0, count, _BLOCK):
        before = min(first, _OVERLAP)
        yield slice(first - before, first + _BLOCK + _OVERLAP), slice(before, before + _BLOCK)


def _compact(seen: Observations, keep: np.ndarray) -> Observations:
    """Those kept, moved to the front of the same arrays so that memory does not double."""
    count = int(keep.sum())
    for column in vars(seen).values() if count < len(seen) else ():
        column[:count] = column[keep]
    return seen[:count]


def _roughly_right(seen: Observations, model: GuidedModel) -> np.ndarray:
    """Mark the observations of stars that are not, on the whole, far worse than most."""
    along, across = seen.along - model.trend.at(0, 0, seen.t), seen.across - model.trend.across[seen.fov]
    size = np.log(np.hypot(along, across) + 0.1)
    typical = np.bincount(seen.star, size) / np.bincount(seen.star).clip(1)
    return typical[seen.star] < np.median(size[:: 1 + len(size) // 100_000]) + np.log(5)


def _left_out(
    seen: Observations, used: np.ndarray, model: GuidedModel, coordinates: np.ndarray
) -> np.ndarray:
    tasks = ((seen[wide], used[wide], inner) for wide, inner in blocks(len(seen)))
    return np.concatenate(list(map_tasks(partial(_left_out_block, model, coordinates), tasks)), axis=2)


def _left_out_block(
    model: GuidedModel, coordinates: np.ndarray, task: tuple[Observations, np.ndarray, slice]
) -> np.ndarray:
    return model.left_out(task[0], task[1], coordinates)[:, :, task[2]]


def _judge_stars(
    seen: Observations, residual: np.ndarray, variance: np.ndarray, factor: float
) -> tuple[float, np.ndarray]:
    """The further factor for the catalogue's errors, and which stars lie where the catalogue says."""
    count = int(seen.star.max()) + 1
    sums = np.zeros((7, count))
    for first in range(0, len(seen), 1 << 20):
        rows = slice(first, first + (1 << 20))
        part, (along, across), (u, v) = seen[rows], residual[:, rows], 1 / variance[:, rows]
        sin, cos = np.sin(part.scan_angle), np.cos(part.scan_angle)
        normal = (u * sin**2 + v * cos**2, (u - v) * sin * cos, u * cos**2 + v * sin**2)
        pull = (u * along * sin - v * across * cos, u * along * cos + v * across * sin)
        stated = (part.covariance[:, 0] + part.covariance[:, 2]) / 2
        sums += [np.bincount(part.star, terms, count) for terms in (*normal, *pull, stated, None)]
    present = sums[6] > 0
    ee, en, nn, east, north, stated, number = sums[:, present]
    spread, axes = np.linalg.eigh(np.stack([ee, en, en, nn], axis=1).reshape(-1, 2, 2))
    offset = np.einsum("nij,ni->nj", axes, np.column_stack([east, north])) / spread
    stated = stated / number

    def chi_squared(change: float, floor: float) -> np.ndarray:
        return np.sum(offset**2 / (1 / spread + (change**2 * stated + floor)[:, None]), axis=1)

    def excess(change: float) -> float:
        return float(np.median(chi_squared(change, 0.0)[loose])) - 2 * np.log(2)

    loose, change = stated / factor**2 > 0.02**2, 1.0  # errors as small as Gaia's own cannot be tested
    if loose.sum() >= 30:
        low, high = 0.01 / factor, 100 / factor
        change = (
            low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high, rtol=1e-3)
        )
    chi = chi_squared(change, _STAR_FLOOR)
    good = np.zeros(count, bool)
    good[present] = chi < _STAR_LIMIT * max(1.0, np.median(chi) / (2 * np.log(2)))
    return change, good


def _spikes(seen: Observations, good: np.ndarray, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Mark detections far from both the smoother and their neighbours. A real jolt moves those too."""
    out = np.zeros(len(seen), bool)
    for fov in (0, 1):
        mine = np.flatnonzero(good & (seen.fov == fov))
        for direction, raw in enumerate((seen.along[mine], seen.across[mine])):
            limit = _SPIKE * np.sqrt(variance[direction, mine])
            alone = np.abs(raw - median_filter(raw, 5, mode="mirror")) > limit / 2
            out[mine] |= alone & (np.abs(residual[direction, mine]) > limit)
    return out
