"""The gap chain as a PyMC distribution of flags, with the path summed out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from gaiastate.errors import InputError
from gaiastate.models.arguments import as_flags, as_times, known, one_for_each, taking_any_flags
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
        next_rng, uniform = pm.Uniform.dist(size=(2, dt.shape[0]), rng=rng, return_next_rng=True)
        luck, outcome = uniform[0], uniform[1]
        # One number settles each step: a gap whatever came before, no gap whatever came before, or no change.
        begin, finish = switching(tuple(rates), dt)
        settled = (luck < begin) | (luck >= 1 - finish) | (dt >= FAR)
        in_gap = (luck < begin)[settled][pt.cumsum(settled.astype("int64")) - 1]
        flags = pt.zeros_like(dt, dtype="int8")[order].set((~in_gap & (outcome < p)).astype("int8"))
        flags = taking_any_flags(pt.specify_shape(flags, dt.type.shape))
        return cls(inputs=[rng, size, *inputs], outputs=[next_rng, flags])(rng, size, *given)


class GapChain(Distribution):
    """Detection flags that a hidden two-state chain can switch off (Section 4.2 of Boubert et al.).

        P(flag i = 1) = A(t[i]) p[i],    A = 0 in a gap and 1 while observing

    A starts in its stationary law. The log-density sums over every path of A with a `pytensor.scan`, exactly,
    at a cost in proportion to the number of flags. With `p` = 1 the flags are A itself.

    The path is never stored, so every draw has new gaps, in a posterior predictive too. Observed flags may be
    booleans, integers or floats. Masked or NaN flags are refused: leave them out, with their times.

    Args:
        t: The time of each flag in days, in any order. It may be `pm.Data`, as may `chains` and `blocks`.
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
        observed = None if observed is None else as_flags(observed)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        t: Any,
        p: Any,
        q: Any,
        r: Any,
        *,
        continuous: bool = True,
        chains: Any = None,
        blocks: Any = None,
        **kwargs: Any,
    ) -> Any:
        """The distribution outside a model; the arguments are those of the class."""
        times = as_times(t, "GapChain")
        p, q, r = (
            pt.as_tensor(known(v, "p, q and r") if hasattr(v, "dtype") else v).astype("float64")
            for v in (p, q, r)
        )
        message = "a GapChain takes one q, one r, and one p or one for each time"
        if q.ndim or r.ndim:
            raise InputError(message)
        if p.type.shape not in ((), (1,)):
            p = one_for_each(p, times, message)
        dt, order = _in_order(times, None if chains is None else _codes(chains, times, "chains"))
        block = np.zeros(0, dtype=int) if blocks is None else _take(_codes(blocks, times, "blocks"), order)
        dt, order, block = map(pt.as_tensor, (dt, order, block))
        p = pt.specify_shape(pt.broadcast_to(p, dt.shape)[order], dt.type.shape)
        rates = pt.stack(switching_rates(q, r, continuous)).astype("float64")
        return super().dist([p, rates, dt, order, block], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        return pt.ones_like(rv)

    def logp(value: Any, p: Any, rates: Any, dt: Any, order: Any, block: Any) -> Any:
        value = one_for_each(value, order, "a GapChain needs one observed flag for each time")
        seen = value[order].astype("float64")
        terms = forward(tuple(rates), dt, 1 - seen, pt.where(seen, p, 1 - p))
        terms = pt.where(pt.isnan(terms) | pt.neq(seen * (1 - seen), 0), -np.inf, terms)
        total = terms.sum() if block.type.shape == (0,) else pt.zeros(block.max() + 1)[block].inc(terms)
        return check_parameters(total, p >= 0, p <= 1, rates > 0, msg="0 <= p <= 1, q > 0, r > 0")


def _in_order(times: Any, chain: Any) -> tuple[Any, Any]:
    """With flags sorted by chain and then time: the days since the flag before, and which flag each is.

    Arrays are sorted once, here. Tensors are sorted whenever they are used.
    """
    xp: Any = np if all(v is None or isinstance(v, np.ndarray) for v in (times, chain)) else pt
    order = xp.argsort(times, kind="mergesort")
    if chain is not None:
        order = order[xp.argsort(_take(chain, order), kind="mergesort")]
    dt = xp.diff(_take(times, order))
    if chain is not None:
        dt = xp.where(xp.diff(_take(chain, order)) > 0, FAR, dt)
    return xp.concatenate([np.array([FAR]), dt]), order


def _take(values: Any, order: Any) -> Any:
    return (values if isinstance(order, np.ndarray) else pt.as_tensor(values))[order]


def _codes(labels: Any, times: Any, what: str) -> Any:
    """The rank of each label among the distinct ones."""
    labels = known(labels, f"the `{what}` of a GapChain")
    if isinstance(labels, np.ndarray):
        codes = np.unique(labels, return_inverse=True)[1]
    else:
        order = pt.argsort(labels)
        is_new = pt.neq(labels[order][1:], labels[order][:-1]).astype("int64")
        codes = pt.zeros_like(order)[order[1:]].set(pt.cumsum(is_new))
    return one_for_each(codes, times, f"`{what}` of a GapChain needs one label for each time")
