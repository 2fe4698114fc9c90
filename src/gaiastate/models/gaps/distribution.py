"""The gap chain as a PyMC distribution of flags, with the path summed out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from gaiastate.errors import InputError
from gaiastate.models.gaps.recursion import switching_rates
from gaiastate.models.gaps.runs import FAR
from gaiastate.models.gaps.scan import forward, switching


class GapChainRV(SymbolicRandomVariable):
    """Its parameters are in the order of the chain, and `order` says which flag stands at each place."""

    name = "gap_chain"
    extended_signature = "[rng],[size],(n),(k),(n),(n),(m)->[rng],(n)"

    @classmethod
    def rv_op(
        cls, p: Any, rates: Any, dt: Any, order: Any, block: Any, *, size: Any = None, rng: Any = None
    ) -> Any:
        size, rng = normalize_size_param(size), normalize_rng_param(rng)
        if not rv_size_is_none(size) and pt.get_vector_length(size):
            raise InputError("a GapChain is one vector of flags; for several chains pass `chains`")
        size, given = normalize_size_param(None), (p, rates, dt, order, block)
        inputs = p, rates, dt, order, block = [variable.type() for variable in given]
        next_rng, uniform = pm.Uniform.dist(size=(2, *dt.type.shape), rng=rng, return_next_rng=True)
        luck, outcome = uniform[0], uniform[1]
        # One number settles each step: a gap whatever came before, no gap whatever came before, or no change.
        begin, finish = switching(tuple(rates), dt)
        settled = (luck < begin) | (luck >= 1 - finish) | (dt >= FAR)
        in_gap = (luck < begin)[settled][pt.cumsum(settled.astype("int64")) - 1]
        flags = pt.zeros(dt.type.shape, dtype="int8")[order].set((~in_gap & (outcome < p)).astype("int8"))
        return cls(inputs=[rng, size, *inputs], outputs=[next_rng, flags])(rng, size, *given)


class GapChain(Distribution):
    """Detection flags that a hidden two-state chain can switch off (Section 4.2 of Boubert et al.).

        P(flag i = 1) = A(t[i]) p[i],    A = 0 in a gap and 1 while observing

    A starts in its stationary law. The log-density sums over every path of A with a `pytensor.scan`, exactly,
    at a cost in proportion to the number of flags. With `p` = 1 the flags are A itself.

    Args:
        t: The time of each flag in days, as an array, in any order.
        p: The probability of a detection outside gaps: one value, or one for each flag.
        q: The mean length of a stretch of observing, in days.
        r: The mean length of a gap, in days.
        continuous: If false, use the paper's transitions, P(switch) = (1 - exp(-dt / q)) / 2 and likewise for
            `r`. Those are not a process in continuous time, so `q` and `r` are then not mean lengths.
        chains: A label for each flag. Flags with different labels have independent chains.
        blocks: A label for each flag. The log-density is then a vector, in the order of the sorted labels,
            of log P(a block's flags | the flags before them), which ArviZ can use.
    """

    rv_type = GapChainRV
    rv_op = GapChainRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        if observed is not None and not isinstance(observed, pt.TensorVariable):
            if not np.isin(observed, (0, 1)).all():
                raise InputError(f"{name}: each observed flag must be 0 or 1; drop the unknown ones")
            observed = np.asarray(observed, dtype=np.int8)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        t: ArrayLike,
        p: Any,
        q: Any,
        r: Any,
        *,
        continuous: bool = True,
        chains: ArrayLike | None = None,
        blocks: ArrayLike | None = None,
        **kwargs: Any,
    ) -> Any:
        """The distribution outside a model; the arguments are those of the class."""
        if isinstance(t, pt.TensorVariable):
            raise InputError("the times of a GapChain must be an array, not a variable")
        times = np.asarray(t, dtype=float)
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise InputError("the times of a GapChain must be a vector of finite numbers")
        p, q, r = (
            pt.as_tensor(np.asarray(v) if hasattr(v, "iloc") else v).astype("float64") for v in (p, q, r)
        )
        if q.ndim or r.ndim or p.type.shape not in ((), (None,), (1,), times.shape):
            raise InputError("a GapChain takes one q, one r, and one p or one for each time")
        chain = np.zeros(len(times), dtype=int) if chains is None else _codes(chains, times, "chains")
        order = np.lexsort((times, chain))
        dt = np.where(np.diff(chain[order], prepend=-1), FAR, np.diff(times[order], prepend=0))
        block = np.zeros(0, dtype=int) if blocks is None else _codes(blocks, times, "blocks")[order]
        p = pt.specify_shape(pt.broadcast_to(p, times.shape)[order], times.shape)
        rates = pt.stack(switching_rates(q, r, continuous)).astype("float64")
        return super().dist([p, rates, *map(pt.constant, (dt, order, block))], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        return pt.ones_like(rv)

    def logp(value: Any, p: Any, rates: Any, dt: Any, order: Any, block: Any) -> Any:
        seen = pt.specify_shape(value, order.type.shape)[order].astype("float64")
        terms = forward(tuple(rates), dt, 1 - seen, pt.where(seen, p, 1 - p))
        terms = pt.where(pt.isnan(terms) | pt.neq(seen * (1 - seen), 0), -np.inf, terms)
        total = pt.zeros(block.max() + 1)[block].inc(terms) if block.type.shape[0] else terms.sum()
        return check_parameters(total, p >= 0, p <= 1, rates > 0, msg="0 <= p <= 1, q > 0, r > 0")


def _codes(labels: ArrayLike, t: np.ndarray, what: str) -> np.ndarray:
    if np.shape(labels) != t.shape:
        raise InputError(f"`{what}` of a GapChain needs one label for each time")
    return np.unique(np.asarray(labels), return_inverse=True)[1]
