"""The hierarchical PyMC model: each day draws its hyperparameters from heavy-tailed populations.

    coordinate on day d  ~  StudentT(tails, location, scale)

The filter has marginalised the attitude, and quadrature marginalises the daily values, so NUTS sees three
numbers per hyperparameter and no funnel. Each day's own posterior is recovered afterwards.
"""

from collections.abc import Sequence

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from gaiastate.models.attitude.interface import Parameter
from gaiastate.models.attitude.quadrature import CELL, Cells
from gaiastate.models.rounding import rounded


def population_model(parameters: Sequence[Parameter], cells: Sequence[Cells]) -> pm.Model:
    """The model. `location`, `scale` and `tails` describe coordinates, and `typical` is in natural units."""
    width = max(len(c.nodes) for c in cells)

    def padded(values: np.ndarray, mode: str) -> np.ndarray:
        pad = [(0, 0)] * (values.ndim - 1) + [(0, width - values.shape[-1])]
        return np.pad(values, pad, mode="edge") if mode == "edge" else np.pad(values, pad)

    with pm.Model(coords={"parameter": [p.name for p in parameters]}) as model:
        nodes = pm.Data("nodes", np.array([padded(c.nodes, "edge") for c in cells]))
        widths = pm.Data("widths", np.array([padded(np.diff(c.edges), "zero") for c in cells]))
        likelihood = pm.Data("likelihood", np.array([padded(c.likelihood, "zero") for c in cells]))
        middle, core, spread = (
            pm.Data(name, np.array([getattr(c, name) for c in cells]))
            for name in ("middle", "core", "spread")
        )
        guess, doubt = np.array([(p.guess, p.spread) for p in parameters]).T

        shift = pm.Normal("shift", (guess - middle) / core, doubt / core, dims="parameter")
        location = pm.Deterministic("location", middle + core * shift, dims="parameter")
        ratio = pm.HalfStudentT("scale_ratio", nu=4, sigma=1.0, dims="parameter")
        floor = CELL * core * pt.sqrt(1 + shift**2)
        scale = pm.Deterministic("scale", pt.sqrt((ratio * spread) ** 2 + floor**2), dims="parameter")
        tails = pm.Deterministic(
            "tails", 1 + pm.LogNormal("extra_tails", np.log(3.0), 0.8, dims="parameter"), dims="parameter"
        )
        is_scale = np.array([p.is_scale for p in parameters])
        pm.Deterministic(
            "typical", pt.where(is_scale, pt.exp(location * is_scale), location), dims="parameter"
        )

        z, nu = (nodes - location[:, None]) / scale[:, None], tails[:, None]
        weight = widths * pt.exp(-(nu + 1) / 2 * pt.log1p(z * z / nu))
        weight = weight / weight.sum(axis=1, keepdims=True)
        pm.Potential("days", sum(pt.log(pt.dot(likelihood[j], weight[j])).sum() for j in range(len(cells))))
    return model


def sample_population(model: pm.Model, draws: int, acceptance: float, seed: int) -> xr.DataTree:
    """Four NUTS chains, with a target rate of acceptance.

    nutpie calls PyTensor's cached gradient through Python. Its native route would compile for ten seconds on
    every run, which is longer than the sampling takes.
    """
    size = len(model.coords["parameter"])
    origin = {variable.name: np.zeros(size) for variable in model.value_vars}
    density = model.logp_dlogp_function(ravel_inputs=True, initial_point=origin)
    density.set_extra_values({})
    names = ["location", "scale", "tails", "typical"]
    outputs = model.replace_rvs_by_values([model[name] for name in names])
    expand = pm.compile(model.value_vars, outputs, mode="FAST_COMPILE")

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(x)
        return float(rounded(value, 10)), rounded(gradient, 10)

    compiled = from_pyfunc(
        size * len(origin),
        lambda: evaluate,
        lambda *_: lambda x: dict(zip(names, expand(*x.reshape(-1, size)), strict=True)),
        [np.dtype(float)] * len(names),
        [(size,)] * len(names),
        names,
        coords={"parameter": list(model.coords["parameter"])},
        dims=dict.fromkeys(names, ("parameter",)),
        make_initial_point_fn=lambda key: np.random.default_rng(key).uniform(-1, 1, size * len(origin)),
    )
    settings = {"tune": 300, "chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}
    return nutpie.sample(compiled, draws=draws, target_accept=acceptance, seed=seed, **settings)
