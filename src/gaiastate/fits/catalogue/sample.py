"""NUTS for the catalogue model, in coordinates in which its posterior is nearly a unit Gaussian.

The mode and the curvature there give those coordinates, so the chains need little tuning and few steps. They
start up to two standard deviations out on every axis. From further out, a chain can stay for ever where a
whole field's stars are lost and its rows are all galaxies, a region of negligible probability.
"""

from collections.abc import Callable

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from scipy.optimize import minimize

from gaiastate.fits.rounding import rounded

_CHAINS, _TUNE = 4, 100
_NEVER_ZERO = 2.0**-17  # nutpie stops if a component of the gradient is exactly zero when it resets its step

type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]


def sample(model: pm.Model, draws: int, acceptance: float, seed: int) -> xr.DataTree:
    """ArviZ's `posterior` and `sample_stats`, for a model whose variables are all unbounded."""
    start = model.initial_point()
    names, shapes = list(start), [value.shape for value in start.values()]
    cuts = np.cumsum([value.size for value in start.values()])[:-1]
    density = model.logp_dlogp_function(ravel_inputs=True, initial_point=start)
    density.set_extra_values({})
    mode, axes = _whitening(density, np.concatenate([value.ravel() for value in start.values()]))

    def evaluate(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(mode + axes @ u)
        return float(rounded(value, 16)), rounded(gradient @ axes, 16) + _NEVER_ZERO

    def expand(u: np.ndarray) -> dict[str, np.ndarray]:
        parts = np.split(mode + axes @ u, cuts)
        return {name: part.reshape(shape) for name, part, shape in zip(names, parts, shapes, strict=True)}

    compiled = from_pyfunc(
        len(mode),
        lambda: evaluate,
        lambda *_: expand,
        [np.dtype(float)] * len(names),
        shapes,
        names,
        coords={
            name: [f"{value}" for value in values] for name, values in model.coords.items() if len(values)
        },
        dims=dict(model.named_vars_to_dims),
        make_initial_point_fn=lambda key: np.random.default_rng(key).uniform(-2, 2, len(mode)),
    )
    settings = {"tune": _TUNE, "chains": _CHAINS, "cores": 1, "progress_bar": False, "save_warmup": False}
    return nutpie.sample(compiled, draws=draws, seed=seed, target_accept=acceptance, **settings)


def _whitening(density: Density, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and a square root of the inverse curvature there. No direction is given an sd above 1.5."""
    found = minimize(
        lambda x: tuple(-part for part in density(x)), start, jac=True, method="L-BFGS-B", tol=1e-7
    )
    slope, step = density(found.x)[1].copy(), 0.01
    curvature = np.array([slope - density(found.x + shift)[1] for shift in step * np.eye(len(start))]) / step
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return found.x, (vectors / np.sqrt(np.maximum(values, 1 / 1.5**2))) @ vectors.T
