"""NUTS for the models of the catalogue, in coordinates in which a posterior is nearly a unit Gaussian.

The mode and the curvature there give those coordinates, so the chains need little tuning and few steps. They
start up to two standard deviations out on every axis. From further out, a chain can stay for ever where a
whole field's stars are lost and its rows are all galaxies, a region of negligible probability.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import rewrite_pregrad
from scipy.optimize import minimize

from gaiastate.fits.convergence import Convergence, check_convergence
from gaiastate.fits.rounding import rounded

_CHAINS, _TUNE = 4, 100
_NEVER_ZERO = 2.0**-17  # nutpie stops if a component of the gradient is exactly zero when it resets its step

type Point = dict[str, np.ndarray]
type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Sampled(NamedTuple):
    """ArviZ's groups, and the test of their convergence."""

    trace: xr.DataTree
    checks: Convergence


class Sampler:
    """A model whose variables are all unbounded, compiled once. Its data and their sizes may change."""

    def __init__(self, model: pm.Model) -> None:
        self.model, logp = model, rewrite_pregrad(model.logp())
        gradient = pt.concatenate([part.ravel() for part in pt.grad(logp, model.value_vars)])
        self._function = pm.compile(model.value_vars, [logp, gradient], trust_input=True)

    def sample(
        self, attempts: Sequence[tuple[int, float]], draws: int | None, seed: int, start: Point | None = None
    ) -> Sampled:
        """The trace of the first attempt that converges, or else of the last.

        Args:
            attempts: Each is the draws for each chain, and the target rate of acceptance.
            draws: If given, there is one attempt, of this length.
            start: Where the search for the mode begins; by default at the model's initial point.
        """
        whitened = self._whitened(start or self.model.initial_point())
        settings = {"tune": _TUNE, "chains": _CHAINS, "cores": 1, "progress_bar": False, "save_warmup": False}
        for length, acceptance in attempts if draws is None else [(draws, attempts[0][1])]:
            trace = nutpie.sample(whitened, draws=length, seed=seed, target_accept=acceptance, **settings)
            posterior = {str(name): values.to_numpy() for name, values in trace["posterior"].dataset.items()}
            checks = check_convergence(posterior, trace["sample_stats"]["diverging"].to_numpy())
            if not checks.problems:
                break
        trace["diagnostics"] = xr.Dataset({name: getattr(checks, name) for name in checks._fields[:-1]})
        return Sampled(trace, checks)

    def _whitened(self, start: Point) -> Any:
        """nutpie's form of the model, in the coordinates u."""
        names, shapes = list(start), [value.shape for value in start.values()]
        parts = list(starmap(slice, pairwise(np.cumsum([0, *(value.size for value in start.values())]))))

        def point(x: np.ndarray) -> list[np.ndarray]:
            return [x[part].reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

        def density(x: np.ndarray) -> tuple[float, np.ndarray]:
            return self._function(*point(x))

        def evaluate(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = density(mode + axes @ u)
            return float(rounded(value, 16)), rounded(gradient @ axes, 16) + _NEVER_ZERO

        mode, axes = _whitening(density, np.concatenate([value.ravel() for value in start.values()]))
        return from_pyfunc(
            len(mode),
            lambda: evaluate,
            lambda *_: lambda u: dict(zip(names, point(mode + axes @ u), strict=True)),
            [np.dtype(float)] * len(names),
            shapes,
            names,
            coords={
                name: [f"{v}" for v in values] for name, values in self.model.coords.items() if len(values)
            },
            dims=dict(self.model.named_vars_to_dims),
            make_initial_point_fn=lambda key: np.random.default_rng(key).uniform(-2, 2, len(mode)),
        )


def _whitening(density: Density, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and a square root of the inverse curvature there. No direction is given an sd above 1.5."""
    found = minimize(
        lambda x: tuple(-part for part in density(x)), start, jac=True, method="L-BFGS-B", tol=1e-7
    )
    slope, step = density(found.x)[1].copy(), 0.01
    curvature = np.array([slope - density(found.x + shift)[1] for shift in step * np.eye(len(start))]) / step
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return found.x, (vectors / np.sqrt(np.maximum(values, 1 / 1.5**2))) @ vectors.T
