"""The probit Ornstein-Uhlenbeck process as a PyMC distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from gaiastate.errors import InputError
from gaiastate.models.arguments import as_times, require

_NEVER = 1e30  # days before the first time, and after the last
_INSTANT = 1e-14  # days between equal times, where a step of no variance would have no gradient


def _intervals(t: Any) -> Any:
    """The days from the time before to each of these sorted times."""
    return pt.maximum(t - pt.concatenate([np.array([-_NEVER]), t[:-1]]), _INSTANT)


def _dynamics(level: Any, sd: Any, timescale: Any, dt: Any, t: Any = None) -> tuple[Any, Any, Any]:
    """The mean of x, the share of its excess that each step keeps, and the sd that each step adds."""
    level, sd, rate = level[..., None], sd[..., None], dt / timescale[..., None]
    return level * pt.sqrt(1 + sd**2), pt.exp(-rate), sd * pt.sqrt(-pt.expm1(-2 * rate))


def innovations(x: Any, *parameters: Any) -> Any:
    """The independent standard normal numbers behind a path."""
    mean, keep, fresh = _dynamics(*parameters)
    excess = x - mean
    before = pt.concatenate([pt.zeros_like(excess[..., :1]), excess[..., :-1]], axis=-1)
    return (excess - keep * before) / fresh


def _path(z: Any, *parameters: Any) -> Any:
    mean, keep, fresh = _dynamics(*parameters)
    keep, kick = pt.broadcast_arrays(keep, fresh * z)
    # A spare curve of zeros: a scan fails if its width later turns out to be 1.
    rows = (part.reshape((-1, kick.shape[-1])) for part in (keep, kick))
    keeps, kicks = (pt.concatenate([part, pt.zeros((1, kick.shape[-1]))]).T for part in rows)
    excess = pytensor.scan(
        lambda keep, kick, before: keep * before + kick,
        sequences=[keeps, kicks],
        outputs_info=pt.zeros_like(kicks[0]),
        return_updates=False,
    )
    return pt.specify_shape(mean + excess.T[:-1].reshape(kick.shape), z.type.shape)


class Innovations(Transform):
    """Lets samplers work on the innovations. Neighbouring values of x are too closely tied for them."""

    name, ndim_supp = "innovations", 1

    def forward(self, value: Any, rng: Any, size: Any, *parameters: Any) -> Any:
        return innovations(value, *parameters)

    def backward(self, value: Any, rng: Any, size: Any, *parameters: Any) -> Any:
        return _path(value, *parameters)

    def log_jac_det(self, value: Any, rng: Any, size: Any, *parameters: Any) -> Any:
        return (pt.log(_dynamics(*parameters)[2]) + pt.zeros_like(value)).sum(axis=-1)


class ProbitOURV(SymbolicRandomVariable):
    """Time is the last axis. The law needs only the intervals dt; the times t serve `conditional`."""

    name = "probit_ou"
    extended_signature = "[rng],[size],(),(),(),(n),(n)->[rng],(n)"

    @classmethod
    def rv_op(cls, *given: Any, size: Any = None, rng: Any = None) -> Any:
        size, rng = normalize_size_param(size), normalize_rng_param(rng)
        parameters, own_size = [variable.type() for variable in given], size.type()
        batch = pt.add(*parameters[:3]).shape if rv_size_is_none(size) else own_size
        shape = (*batch, parameters[3].shape[0])
        next_rng, z = pm.Normal.dist(size=shape, rng=rng, return_next_rng=True)
        static = pt.add(*given[:3]).type.shape if rv_size_is_none(size) else pt.zeros(size).type.shape
        x = _path(pt.specify_shape(z, static + given[3].type.shape), *parameters)
        return cls(inputs=[rng, own_size, *parameters], outputs=[next_rng, x])(rng, size, *given)


class ProbitOU(Continuous):
    """A curve x(t) whose Φ(x), `pm.math.invprobit(x)`, is an efficiency (Section 4.3 of Boubert et al.).

        x ~ Normal(μ, ε²),    corr(x(t), x(t′)) = exp(−|t − t′| / l),    μ = level √(1 + ε²)

    Time is the last axis, so parameters of shape (bin,) give curves of shape (bin, time). Samplers work on
    the innovations of x, which suits sparse data; with many flags for each time, `default_transform=None`
    may be faster. Departing from the paper, x starts in its stationary law.

    Args:
        t: Times in days, strictly increasing; an array or `pm.Data`. A curve at other times is another curve:
            to follow the fitted one there, use `conditional`.
        level: Φ(level) is the long-run efficiency. The paper has 0.
        sd: ε.
        timescale: l, in days.
    """

    rv_type = ProbitOURV
    rv_op = ProbitOURV.rv_op

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        return super().__new__(cls, name, *args, **{"default_transform": Innovations()} | kwargs)

    @classmethod
    def dist(cls, t: Any, level: Any, sd: Any, timescale: Any, **kwargs: Any) -> Any:
        """The distribution outside a model; the arguments are those of the class."""
        times = as_times(t, "ProbitOU")
        message = "the times of a ProbitOU must be strictly increasing; try np.unique"
        times = pt.as_tensor(require(times, times[1:] > times[:-1], message))
        parameters = [pt.as_tensor(value).astype("float64") for value in (level, sd, timescale)]
        return super().dist([*parameters, _intervals(times), times], **kwargs)

    @staticmethod
    def conditional(name: str, x: Any, t: Any, *, dims: Any = None) -> Any:
        """The same curve as `x` at other times, as a deterministic of the enclosing model.

        Add it after sampling, and name it in the `var_names` of `pm.sample_posterior_predictive`. Each draw
        then passes through one posterior draw of `x`, and returns to the long-run law far from its times.

        By Matheron's rule, a draw f from the prior at both sets of times is moved onto x. The process is
        Markov, so only the times t₀ ≤ t < t₁ of x on either side matter:

            x(t) = f(t) + [a (1 − b²) (x − f)(t₀) + b (1 − a²) (x − f)(t₁)] / (1 − a² b²)
            a = exp(−(t − t₀) / l),    b = exp(−(t₁ − t) / l)

        Args:
            name: Of the new variable. The standard normal numbers behind f are `name` + "_innovations".
            x: A `ProbitOU` variable of the model. Its own times must stay as they were when it was fitted.
            t: The new times, in any order; an array or `pm.Data`.
            dims: Of the new variable, with time last.
        """
        if not isinstance(getattr(getattr(x, "owner", None), "op", None), ProbitOURV):
            raise InputError("`x` must be a ProbitOU variable of the model, such as model['x']")
        level, sd, timescale, _, old = x.owner.inputs[2:]
        new, n = pt.as_tensor(as_times(t, "ProbitOU")), old.shape[0]
        both = pt.concatenate([old, new])
        order = pt.argsort(both)
        batch = [size or x.shape[axis] for axis, size in enumerate(x.type.shape[:-1])]
        z = pm.Normal(f"{name}_innovations", shape=(*batch, both.shape[0]))
        f = _path(z, level, sd, timescale, _intervals(both[order]))[..., pt.argsort(order)]

        edges = pt.concatenate([np.array([-_NEVER]), old, np.array([_NEVER])])
        after = pt.searchsorted(edges, new, side="right")
        a = pt.exp((edges[after - 1] - new) / timescale[..., None])
        b = pt.exp((new - edges[after]) / timescale[..., None])
        # Beyond either end a or b is 0, so any neighbour will do there.
        left, right = ((x - f[..., :n])[..., pt.clip(after - k, 0, n - 1)] for k in (2, 1))
        moved = (a * (1 - b**2) * left + b * (1 - a**2) * right) / (1 - (a * b) ** 2)
        return pm.Deterministic(name, f[..., n:] + moved, dims=dims)

    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        return pt.zeros_like(rv) + _dynamics(*parameters)[0]

    def logp(value: Any, level: Any, sd: Any, timescale: Any, dt: Any, t: Any = None) -> Any:
        z, fresh = innovations(value, level, sd, timescale, dt), _dynamics(level, sd, timescale, dt)[2]
        total = (-0.5 * z**2 - pt.log(fresh) - 0.5 * np.log(2 * np.pi)).sum(axis=-1)
        return check_parameters(total, sd > 0, timescale > 0, msg="sd > 0, timescale > 0")
