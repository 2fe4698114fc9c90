"""The hierarchical posterior of the attitude's hyperparameters.

The days' likelihood curves pass through their posterior means, which depend on the population, which depends
on the curves. A few rounds with a point estimate of the population settle that before NUTS starts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import minimize

from gaiastate.fits.attitude.days import average_days, check_days, slice_days
from gaiastate.fits.convergence import LEAST_ESS, MOST_RHAT
from gaiastate.fits.rounding import rounded
from gaiastate.models.attitude.density import PopulationDensity
from gaiastate.models.attitude.interface import AttitudeModel, Parameter
from gaiastate.models.attitude.observations import Observations
from gaiastate.models.attitude.quadrature import OUTLYING, Cells, daily_posterior, make_cells, peaks
from gaiastate.models.attitude.slices import RULE_LEVELS, Curves, Prior, moments
from gaiastate.progress import progress_bar

LEAST_EFFICIENCY, MOST_SHIFT = 0.5, 0.2  # of the exact check; the shift is in a day's standard deviations
_POPULATION = ["location", "scale", "tails"]
_ROUNDS, _PILOT_DAYS = 6, 50
_CHECKED_DAYS, _CHECK_DRAWS, _CHECK_STEPS = 200, 100, 2.5e7


class DailyFit(NamedTuple):
    """A fit of the hyperparameters.

    Attributes:
        coordinates: (days, parameters) at which to smooth the attitude.
        typical: (3, parameters) the 16th, 50th and 84th percentiles of the typical value, in natural units.
        groups: Datasets for the fit's DataTree.
        checks: JSON-able diagnostics.
        problems: Why the fit has not converged; empty if it has.
    """

    coordinates: np.ndarray
    typical: np.ndarray
    groups: dict[str, xr.Dataset]
    checks: dict[str, Any]
    problems: list[str]


def trace_likelihoods(
    model: AttitudeModel, days: Sequence[Observations], start: np.ndarray
) -> tuple[Curves, list[Cells]]:
    """Self-consistent curves for every day, from a first guess at the typical coordinates."""
    wide = np.array([parameter.spread / 3 for parameter in model.parameters])
    prior = Prior(start, wide, wide)
    if len(days) > 4 * _PILOT_DAYS:
        pilot = slice_days(model, days[:: len(days) // _PILOT_DAYS], prior)
        prior = _rough_population(_cells(pilot, model.parameters), model.parameters, wide)
    curves = slice_days(model, days, prior)
    for remaining in range(_ROUNDS, -1, -1):
        cells = _cells(curves, model.parameters)
        prior = _rough_population(cells, model.parameters, wide)
        stale = np.flatnonzero([_has_moved(curves.pick(k), prior) for k in range(len(days))])
        if len(stale) <= len(days) // 50 or not remaining:
            break
        for old, new in zip(
            curves,
            slice_days(model, [days[k] for k in stale.tolist()], prior, curves.pick(stale)),
            strict=True,
        ):
            old[stale] = new
    others = [
        daily_posterior(
            curves.pick((slice(None), j)), own, prior.location[[j]], prior.scale[[j]], np.array([4.0])
        )
        for j, own in enumerate(cells)
    ]
    curves = average_days(
        model, days, curves, np.stack([own.quantiles(RULE_LEVELS) for own in others], axis=1)
    )
    return curves, _cells(curves, model.parameters)


def fit_posterior(
    model: AttitudeModel, days: Sequence[Observations], start: np.ndarray, seed: int
) -> DailyFit:
    """Sample the population, recover each day's posterior, and check the curves against the filter."""
    curves, cells = trace_likelihoods(model, days, start)
    tree, checks = _sample(model.parameters, cells, seed)
    posterior, rng = tree["posterior"].to_dataset(), np.random.default_rng(seed)
    location, scale, tails = (posterior[name].to_numpy().reshape(-1, len(cells)) for name in _POPULATION)

    count = int(np.clip(_CHECK_STEPS / _CHECK_DRAWS / np.mean([len(day) for day in days]), 10, _CHECKED_DAYS))
    checked = np.unique(np.linspace(0, len(days) - 1, count).astype(int))
    means, bands, outlying, samples, best = [], [], [], [], []
    for j, parameter in enumerate(model.parameters):
        own = curves.pick((slice(None), j))
        daily = daily_posterior(own, cells[j], location[::10, j], scale[::10, j], tails[::10, j])
        middle, reach = np.median(location[:, j]), OUTLYING * np.median(scale[:, j])
        means.append(daily.mean())
        bands.append(parameter.value(daily.quantiles(np.array([0.05, 0.5, 0.95]))))
        outlying.append(daily.outside(-np.inf if parameter.is_scale else middle - reach, middle + reach))
        samples.append(daily.quantiles(rng.random((len(days), _CHECK_DRAWS)))[checked])
        best.append(parameter.value(peaks(own)))
    sampled = np.stack(samples, axis=-1)
    efficiency, shift = check_days(model, [days[k] for k in checked], curves.pick(checked), sampled)
    low, median, high = np.transpose(bands, (2, 1, 0))
    by_day = ("day", "parameter")
    table = xr.Dataset(
        {
            "estimate": (by_day, np.transpose(best), {"long_name": "peak of the day's own likelihood"}),
            "low": (by_day, low, {"long_name": "5th percentile of the day's posterior"}),
            "median": (by_day, median),
            "high": (by_day, high, {"long_name": "95th percentile of the day's posterior"}),
            "p_outlying": (by_day, np.transpose(outlying).clip(0, 1)),
            "bad": ("day", np.max(outlying, axis=0) > 0.9),
        }
    )
    checks |= {
        "bad_days": int(table["bad"].sum()),
        "exact_check_days": len(checked),
        "exact_check_efficiency": float(np.median(efficiency)),
        "exact_check_shift": float(np.abs(np.mean(shift / sampled.std(axis=1), axis=0)).max()),
    }
    groups = {"posterior": posterior, "sample_stats": tree["sample_stats"].to_dataset(), "days": table}
    typical = np.percentile(posterior["typical"].to_numpy(), [16, 50, 84], axis=(0, 1))
    return DailyFit(np.transpose(means), typical, groups, checks, _problems(checks))


def _cells(curves: Curves, parameters: Sequence[Parameter]) -> list[Cells]:
    return [make_cells(curves.pick((slice(None), j)), parameter) for j, parameter in enumerate(parameters)]


def _problems(checks: dict[str, Any]) -> list[str]:
    tests = (
        (checks["r_hat"] <= MOST_RHAT, f"R-hat is {checks['r_hat']:.3f}"),
        (checks["ess"] >= LEAST_ESS, f"the effective sample size is {checks['ess']:.0f}"),
        (checks["divergences"] == 0, f"{checks['divergences']} transitions diverged"),
        (
            checks.get("exact_check_efficiency", 1) >= LEAST_EFFICIENCY
            and checks.get("exact_check_shift", 0) <= MOST_SHIFT,
            "the daily likelihood curves disagree with the filter",
        ),
    )
    return [message for passed, message in tests if not passed]


def _sample(
    parameters: Sequence[Parameter], cells: Sequence[Cells], seed: int
) -> tuple[xr.DataTree, dict[str, Any]]:
    """NUTS on the population and its diagnostics, run once more for longer if they fall short."""
    with progress_bar("Sampling the population of days"):
        density = PopulationDensity(parameters, cells)
        for draws, acceptance in ((600, 0.85), (2000, 0.97)):
            tree = _nuts(density, draws, acceptance, seed)
            checks = _convergence(tree)
            if not _problems(checks):
                break
    return tree, checks


def _nuts(density: PopulationDensity, draws: int, acceptance: float, seed: int) -> xr.DataTree:
    """Four chains, with a target rate of acceptance."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(x)
        return float(rounded(value, 10)), rounded(gradient, 10) + 2**-11  # nutpie fails on an exact zero

    size, names = len(density.names), [*_POPULATION, "typical"]
    compiled = from_pyfunc(
        3 * size,
        lambda: evaluate,
        lambda *_: density.population,
        [np.dtype(float)] * len(names),
        [(size,)] * len(names),
        names,
        coords={"parameter": density.names},
        dims=dict.fromkeys(names, ("parameter",)),
        make_initial_point_fn=lambda key: np.random.default_rng(key).uniform(-1, 1, 3 * size),
    )
    settings = {"tune": 300, "chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}
    return nutpie.sample(compiled, draws=draws, target_accept=acceptance, seed=seed, **settings)


def _convergence(tree: xr.DataTree) -> dict[str, Any]:
    import arviz as az

    population = tree["posterior"].to_dataset()[_POPULATION]
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat, ess = az.rhat(population), az.ess(population, method="bulk")
    return {
        "r_hat": float(np.nan_to_num(r_hat.to_dataarray().to_numpy(), nan=99).max()),
        "ess": float(np.nan_to_num(ess.to_dataarray().to_numpy()).min()),
        "divergences": int(tree["sample_stats"]["diverging"].sum()),
    }


def _rough_population(cells: Sequence[Cells], parameters: Sequence[Parameter], wide: np.ndarray) -> Prior:
    best = [_likeliest(*pair) for pair in zip(cells, parameters, strict=True)]
    location, scale = np.transpose(best).copy()  # strided arrays would make Numba compile its kernel again
    return Prior(location, scale, np.clip(2 * scale, wide, 2 * wide))


def _likeliest(cells: Cells, parameter: Parameter) -> tuple[float, float]:
    """The location and scale of a Student-t population with four degrees of freedom, by maximum posterior."""

    def unpack(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        location = cells.middle + cells.spread * x[0]
        return location, np.hypot(cells.spread * np.exp(x[1]), cells.scale_floor(location))

    def cost(x: np.ndarray) -> float:
        location, scale = unpack(x)
        prior = (
            ((location - parameter.guess) / parameter.spread) ** 2
            + 5 * np.log1p(np.exp(2 * x[1]) / 4)
            - 2 * x[1]
        )
        return float(
            prior / 2 - np.log(cells.likelihood @ cells.weights(location, scale, np.array(4.0))).sum()
        )

    options = {"initial_simplex": [[0, -0.7], [0.5, -0.7], [0, 0]], "xatol": 0.01, "fatol": 0.01}
    location, scale = unpack(minimize(cost, [0, -0.7], method="Nelder-Mead", options=options).x)
    return float(location), float(scale)


def _has_moved(day: Curves, prior: Prior) -> bool:
    """Whether a day's posterior mean has left the point that its curves pass through."""
    for anchor, centre, step, heights, location, scale, _ in zip(*day, *prior, strict=True):
        if abs(moments(heights, centre, step, location, scale, 6.0)[0] - anchor) > 0.2 * step:
            return True
    return False
