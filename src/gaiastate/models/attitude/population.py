"""The hierarchical PyMC model: each day draws its hyperparameters from heavy-tailed populations.

    coordinate on day d  ~  StudentT(tails, location, scale)

    location = the typical day's value, or its logarithm for a σ
    scale²   = scatter² + (the narrowest scale that the quadrature resolves)²
    tails    = 1 + extra_tails

The filter has marginalised the attitude, and quadrature marginalises the daily values, so a sampler sees
three numbers per hyperparameter and no funnel. The observed variable `days` is each day's detections.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.op import RandomVariable

from gaiastate.errors import InputError
from gaiastate.models.attitude.density import SCATTER_NU, TAILS_PRIOR
from gaiastate.models.attitude.interface import Parameter
from gaiastate.models.attitude.quadrature import CELL, Cells, stack_cells

_SHARED = ("scatter", "extra_tails")
_PRIOR_DRAWS = 1000


class DaysRV(RandomVariable):
    """The variable behind `Days`, which refuses to be sampled."""

    name = "days"
    signature = "(p),(p),(p),(p,k),(p,k),(p,d,k),(d)->()"
    dtype = "float64"

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        """NaN of the right shape, which PyMC evaluates to draw the graph. Its samplers work in place."""
        if self.inplace:
            raise InputError(
                "the attitude model cannot draw detections, since the attitude is integrated out of it. Use "
                "gaiastate.simulate for those. For the priors, use "
                'pm.sample_prior_predictive(var_names=["typical", "scale", "tails"])'
            )
        return np.full(arguments[-1] or (), np.nan)


class Days(pm.Continuous):
    """The detections of a day, given the population. A value is the day's index in the tables."""

    rv_op = DaysRV()

    @classmethod
    def dist(cls, *parameters: Any, **options: Any) -> Any:
        """From `location`, `scale` and `tails`, the three tables, and each day's constant."""
        return super().dist([pt.as_tensor(x) for x in parameters], **options)

    def logp(day: Any, *parameters: Any) -> Any:
        """For each hyperparameter, the log of a sum over its cells; then the constant."""
        location, scale, nu, nodes, widths, likelihood, constant = (x[0] for x in parameters)  # no batches
        z, nu = (nodes - location[:, None]) / scale[:, None], nu[:, None]
        weight = widths * pt.exp(-(nu + 1) / 2 * pt.log1p(z * z / nu))
        weight = weight / weight.sum(axis=1, keepdims=True)
        terms = (pt.log(pt.dot(likelihood[j], weight[j])) for j in range(likelihood.type.shape[0]))
        return (constant + sum(terms))[day.astype("int64")]


def population_model(
    parameters: Sequence[Parameter],
    cells: Sequence[Cells],
    days: Sequence[int],
    at_anchors: np.ndarray,
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    """The model. `location`, `scale` and `tails` describe coordinates, and `typical` is in natural units.

    Args:
        days: The number of each day that the cells describe.
        at_anchors: (days) the filter's log-likelihood at the point that each day's curves pass through.
        priors: Replacements that `check_priors` has passed.
    """
    stacked, names, size = stack_cells(cells), [p.name for p in parameters], len(parameters)
    chosen = {p.name: (pm.LogNormal if p.is_scale else pm.Normal).dist(p.guess, p.spread) for p in parameters}
    chosen["scatter"] = pm.HalfStudentT.dist(nu=SCATTER_NU, sigma=stacked.spread)
    chosen["extra_tails"] = pm.LogNormal.dist(*TAILS_PRIOR, shape=size)
    for name, prior in (priors or {}).items():  # resizing also copies, so one prior can serve twice
        shape = (size,) if name in _SHARED else ()
        chosen[name] = pm.distributions.shape_utils.change_dist_size(prior, shape)
    if priors:
        _check_resolved(parameters, cells, chosen)
    constant = at_anchors + sum(own.log_height for own in cells)

    with pm.Model(coords={"parameter": names, "day": days}, model=None) as model:
        values = [model.register_rv(chosen[name], name) for name in names]
        scatter, extra = (model.register_rv(chosen[name], name, dims=("parameter",)) for name in _SHARED)
        coordinates = [pt.log(x) if p.is_scale else x for p, x in zip(parameters, values, strict=True)]
        pm.Deterministic("typical", pt.stack(values), dims="parameter")
        location = pm.Deterministic("location", pt.stack(coordinates), dims="parameter")
        floor_squared = CELL**2 * (stacked.core**2 + (location - stacked.middle) ** 2)
        scale = pm.Deterministic("scale", pt.sqrt(scatter**2 + floor_squared), dims="parameter")
        tails = pm.Deterministic("tails", 1 + extra, dims="parameter")
        tables = stacked.nodes, stacked.widths, stacked.likelihood, constant
        Days("days", location, scale, tails, *tables, observed=np.arange(len(days)), dims="day")
    return model


def check_priors(parameters: Sequence[Parameter], priors: Mapping[str, Any]) -> None:
    """Raise InputError unless each replacement is a distribution that its variable can take."""
    positive = {p.name: p.is_scale for p in parameters} | dict.fromkeys(_SHARED, True)
    for name, prior in priors.items():
        if name not in positive:
            raise InputError(
                f"the attitude model has no free variable {name!r}; it has {', '.join(positive)}"
            )
        op = getattr(getattr(prior, "owner", None), "op", None)
        if not isinstance(op, RandomVariable | pm.SymbolicRandomVariable) or prior.name is not None:
            raise InputError(f"the prior of {name} must be made with .dist, as pm.LogNormal.dist(0, 1) is")
        try:
            draws = pm.draw(prior, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
        except NotImplementedError:
            raise InputError(
                f"the prior of {name} must be proper; use a wide one in place of a flat one"
            ) from None
        if draws.shape[1:] not in ((), (len(parameters),) if name in _SHARED else ()):
            shapes = f"no shape, or shape={len(parameters)}" if name in _SHARED else "no shape"
            raise InputError(f"the prior of {name} must have {shapes}")
        if positive[name] and draws.min() < 0:
            raise InputError(f"{name} is positive, but its prior is not; use pm.LogNormal or pm.Truncated")


def _check_resolved(
    parameters: Sequence[Parameter], cells: Sequence[Cells], priors: Mapping[str, Any]
) -> None:
    """Refuse priors under which even the likeliest population lies where the cells are too coarse for it."""
    *values, scatter, extra = pm.draw(list(priors.values()), _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    for j, (p, own) in enumerate(zip(parameters, cells, strict=True)):
        location = np.log(values[j]) if p.is_scale else values[j]
        floor = own.scale_floor(location)
        weights = own.weights(location, np.hypot(scatter[:, j], floor), 1 + extra[:, j])
        best = np.nanargmax(np.log(own.likelihood @ weights.T).sum(axis=0))
        if (
            floor[best] > np.hypot(scatter[best, j], own.spread) / 2
            or not own.edges[0] < location[best] < own.edges[-1]
        ):
            found = f"{p.value(np.array(own.middle)):.4g} {p.unit}"
            raise InputError(
                f"the priors hold every day's {p.name} far from the {found} that the "
                f"data give, where its likelihood was not traced; widen the prior of {p.name} or of scatter"
            )
