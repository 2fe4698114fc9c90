"""The hierarchical PyMC model of published `matched_transits`; `share` has the equations.

Each row's likelihood is P(count) / P(selected), both summed over the share. The level is piecewise linear in
magnitude and density, and from G = 19 on it can only fall. Well-sampled fields have effects of their own, one
for each of three ranges of magnitude. For other rows the field's effect is summed out with the star's,
so a sample with no such field measures only their joint spread, and leaves its division to the prior.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from gaiastate.models.catalogue.op import published_counts
from gaiastate.models.catalogue.share import DISTURBANCE, LEAST_SPREAD, Shares
from gaiastate.models.catalogue.sky import DENSITY_KNOTS, MAG_KNOTS, TYPICAL_DENSITY, hats

_BRIGHT = [1.7, 4, 6, 8, 13, 17]
_FAINT = MAG_KNOTS[MAG_KNOTS >= 19]
_PIVOT = 20.5  # where the level is best measured
_SPREAD_KNOTS = [6, 13, 19, 20, 20.7, 21]
_FIELD_RANGES, _LEAST_IN_FIELD = [19, 20.3], 20
_STRAY = 1e-4  # the chance of an arbitrary count, and of an arbitrary share: no odd row can steer the fit


class Evidence(NamedTuple):
    """The rows to fit. `likelihood` is P(the count) and `selected` is P(in the sample), (row, node)."""

    mag: np.ndarray
    density: np.ndarray
    patch: np.ndarray
    likelihood: np.ndarray
    selected: np.ndarray


def catalogue_model(rows: Evidence) -> pm.Model:
    """The model, in which every field of `Shares` can be had from the free variables by `surfaces`."""
    field, members = _fields(rows)
    coords = {
        "density_knot": DENSITY_KNOTS,
        "bright_mag": _BRIGHT,
        "faint_mag": _FAINT[:-1],
        "spread_mag": _SPREAD_KNOTS,
        "term": ["constant", "mag", "density"],
        "field": np.arange(len(members)),
    }
    with pm.Model(coords=coords) as model:
        # Each prior is a Gaussian with smooth departures from a rough guess.
        _smooth("pivot_level", 1.0 - 0.5 * (DENSITY_KNOTS - 2.9), 1.0, 0.4, "density_knot")
        _smooth("bright_level", [0.5, 0.8, 1.3, 2.3, 2.8, 2.6], 0.5, 0.4, "bright_mag")
        pm.Normal("bright_crowding", 0.3, 0.3)
        _smooth("log_fall", np.log([0.5, 0.7, 1.2, 1.8, 2.5, 3, 3, 3, 3]), 0.7, 0.35, "faint_mag")
        _smooth("fall_crowding", np.zeros(len(_FAINT) - 1), 0.3, 0.2, "faint_mag")
        _smooth("log_spread", np.log([0.35, 0.35, 0.35, 0.35, 0.25, 0.25]), 0.5, 0.3, "spread_mag")
        _smooth("field_odds", np.full(len(_SPREAD_KNOTS), 1.5), 0.8, 0.4, "spread_mag")
        pm.Normal("spread_crowding", 0, 0.3)
        pm.Normal("disturbed_odds", [-4, 0.3, 0], [1, 0.2, 0.7], dims="term")
        pm.Normal("extended_odds", [-4, 2, -1], [1.5, 1, 1], dims="term")
        pm.Normal("extended_mean", [-0.3, -0.7, 0], [0.5, 0.4, 0.3], dims="term")
        pm.Normal("log_extended_spread", np.log(0.35), 0.3)
        free = {variable.name: variable for variable in model.free_RVs}

        level, star, spread, disturbed, extended, *extended_z = surfaces(free, rows.mag, rows.density, pt)
        star, spread = LEAST_SPREAD**2 + pt.exp(2 * star), pt.exp(spread)
        mean = level * pt.sqrt(1 + star + spread**2)
        if len(members):
            mag, density = (np.array([part[own].mean() for own in members]) for part in rows[:2])
            between = pt.exp(surfaces(free, mag, density, pt).log_field)
            mean += pm.Normal("field_effect", 0, between, dims="field")[np.maximum(field, 0)] * (field >= 0)
        sd = pt.sqrt(star + spread**2 * (field < 0))
        parameters = pt.stack([mean, sd, pt.sigmoid(disturbed), pt.sigmoid(extended), *extended_z])
        plain = np.stack([rows.likelihood + _STRAY * rows.selected, rows.selected], axis=-1)
        plain += _STRAY * plain.mean(axis=1, keepdims=True)
        tables = np.concatenate([plain, DISTURBANCE @ plain], axis=-1).astype(np.float32)
        pm.Potential("counts", published_counts(parameters, tables).sum())
    return model


def surfaces(free: dict[str, Any], mag: np.ndarray, density: np.ndarray, xp: Any = np) -> Shares:
    """The model's functions at some points, for one value of its free variables.

    Args:
        xp: NumPy, or `pytensor.tensor` for symbolic variables.
    """
    crowding, at_knots = density - TYPICAL_DENSITY, DENSITY_KNOTS - TYPICAL_DENSITY
    fall = xp.exp(free["log_fall"][:, None] + free["fall_crowding"][:, None] * at_knots)
    travelled = np.clip(mag[:, None], _FAINT[:-1], _FAINT[1:]) - np.clip(_PIVOT, _FAINT[:-1], _FAINT[1:])
    faint = ((free["pivot_level"] - travelled @ fall) * hats(density, DENSITY_KNOTS)).sum(axis=1)
    blend = hats(mag, [*_BRIGHT, _FAINT[0]])
    bright = blend[:, :-1] @ free["bright_level"] - free["bright_crowding"] * (blend[:, -2] * crowding)
    between = hats(mag, _SPREAD_KNOTS)
    odds = between @ free["field_odds"]  # of the variance, the fields' part against the stars'
    log_star = between @ free["log_spread"] + free["spread_crowding"] * crowding - xp.log1p(xp.exp(odds)) / 2

    def terms(magnitude: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(mag)), magnitude, crowding])

    return Shares(
        level=bright + blend[:, -1] * faint,
        log_star=log_star,
        log_field=log_star + odds / 2,
        disturbed=terms(np.clip(mag, 13, 19) - 19) @ free["disturbed_odds"],
        extended=terms(mag - 21) @ free["extended_odds"] + np.interp(mag, [20, 20.5], [-40, 0]),
        extended_z=terms(np.maximum(mag - 21, -0.5)) @ free["extended_mean"],
        extended_spread=np.ones(len(mag)) * (LEAST_SPREAD + xp.exp(free["log_extended_spread"])),
    )


def _smooth(name: str, guess: Any, sd: float, step: float, dim: str) -> None:
    """A vector whose departures from `guess` have this sd, and differ by about `step` between neighbours."""
    apart = np.abs(np.subtract.outer(*[np.arange(len(guess))] * 2))
    pm.MvNormal(name, mu=guess, cov=sd**2 * (1 - step**2 / (2 * sd**2)) ** apart, dims=dim)


def _fields(rows: Evidence) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's index among the well-sampled fields and ranges of magnitude, or −1; and the rows of each."""
    key = rows.patch * (len(_FIELD_RANGES) + 1) + np.digitize(rows.mag, _FIELD_RANGES)
    keys, sizes = np.unique(key[rows.mag > _BRIGHT[-1]], return_counts=True)
    members = [(key == one) & (rows.mag > _BRIGHT[-1]) for one in keys[sizes >= _LEAST_IN_FIELD]]
    field = np.full(len(key), -1)
    for index, own in enumerate(members):
        field[own] = index
    return field, members
