"""The probit Ornstein-Uhlenbeck process as a PyMC distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from gaiastate.errors import InputError

_NEVER = 1e30  # days before the first time


def _dynamics(level: Any, sd: Any, timescale: Any, dt: Any) -> tuple[Any, Any, Any]:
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
    """Time is the last axis."""

    name = "probit_ou"
    extended_signature = "[rng],[size],(),(),(),(n)->[rng],(n)"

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
        t: Times in days, as an array, strictly increasing.
        level: Φ(level) is the long-run efficiency. The paper has 0.
        sd: ε.
        timescale: l, in days.
    """

    rv_type = ProbitOURV
    rv_op = ProbitOURV.rv_op

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        return super().__new__(cls, name, *args, **{"default_transform": Innovations()} | kwargs)

    @classmethod
    def dist(cls, t: ArrayLike, level: Any, sd: Any, timescale: Any, **kwargs: Any) -> Any:
        """The distribution outside a model; the arguments are those of the class."""
        if isinstance(t, pt.TensorVariable):
            raise InputError("the times of a ProbitOU must be an array, not a variable")
        times = np.asarray(t, dtype=float)
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise InputError("the times of a ProbitOU must be finite and strictly increasing; try np.unique")
        parameters = [pt.as_tensor(value).astype("float64") for value in (level, sd, timescale)]
        return super().dist([*parameters, pt.constant(np.append(_NEVER, np.diff(times)))], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        return pt.zeros_like(rv) + _dynamics(*parameters)[0]

    def logp(value: Any, level: Any, sd: Any, timescale: Any, dt: Any) -> Any:
        z, fresh = innovations(value, level, sd, timescale, dt), _dynamics(level, sd, timescale, dt)[2]
        total = (-0.5 * z**2 - pt.log(fresh) - 0.5 * np.log(2 * np.pi)).sum(axis=-1)
        return check_parameters(total, sd > 0, timescale > 0, msg="sd > 0, timescale > 0")
