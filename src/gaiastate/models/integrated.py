"""The flags as one PyMC variable, with the curves and chains behind them integrated out.

Those hold millions of values, which would not fit in a trace. Draws still come from the explicit model. The
log-density is `block_scores`, which serves to compare models but is approximate, so its total is refused:
no sampler can take it for the likelihood. The blocked sampler keeps the hidden state itself.
"""

import secrets
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable
from pymc.pytensorf import find_rng_nodes, normalize_rng_param, reseed_rngs
from pytensor.compile import optdb
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.utils import normalize_size_param

from gaiastate.errors import InputError
from gaiastate.models.arguments import taking_any_flags
from gaiastate.models.block_scores import BlockScores
from gaiastate.models.survey import Survey
from gaiastate.models.traces import refuse_flags_beside_blocks

NO_DENSITY = (
    "this model's curves and gaps are integrated out, so it has no exact total log-density or gradient. "
    "Sample it by pm.sample() with no `step`, or by gaiastate.sample_posterior; score it by "
    "pm.compute_log_likelihood. For other samplers and optimisers use build_model(..., explicit=True)"
)


class _SurveyOp(Op):
    """Works on a whole survey, and prepares for that only when it is first run."""

    def __init__(self, survey: Survey, explicit: Callable[..., Any]) -> None:
        self.survey, self.explicit = survey, explicit

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.survey, self.explicit)


class Draw(_SurveyOp):
    """(seed, processes, time_scales, effect) -> flags."""

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [pt.tensor(dtype="int8", shape=self.survey.flags.t.shape)])

    @cached_property
    def _compiled(self) -> tuple[Any, list[Any]]:
        inputs = [pt.tensor(shape=(None, 3)), pt.tensor(shape=(len(self.survey.families), 2)), pt.dvector()]
        with pm.Model(model=None):
            flags = self.explicit(self.survey, *inputs)
        return pm.compile(inputs, flags, on_unused_input="ignore"), find_rng_nodes([flags])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[list[Any]]) -> None:
        function, generators = self._compiled
        reseed_rngs(generators, int(inputs[0]))
        outputs[0][0] = function(*inputs[1:])


class Score(_SurveyOp):
    """(flags, processes, time_scales, effect) -> the score of each block."""

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [pt.dvector()])

    @cached_property
    def _scores(self) -> BlockScores:
        return BlockScores(self.survey)

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[list[Any]]) -> None:
        outputs[0][0] = self._scores(*inputs)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [grad_not_implemented(self, i, variable, NO_DENSITY) for i, variable in enumerate(inputs)]


@numba_funcify.register(_SurveyOp)
def _call_back(op: Any, node: Any, **kwargs: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of the cost of calling Python, which is nothing here
        return generate_fallback_impl(op, node)


@node_rewriter([Sum])
def _refuse_total(graph: Any, node: Any) -> list[Any] | None:
    scores = node.inputs[0].owner
    if scores is None or not isinstance(scores.op, Score):
        return None
    return [
        CheckAndRaise(InputError, NO_DENSITY)(pt.zeros((), dtype="float64"), pt.isnan(scores.inputs[1]).all())
    ]


optdb.register("gaiastate_total", dfs_rewriter(_refuse_total), "fast_run", "fast_compile", position=0.05)
refuse_flags_beside_blocks()


class DetectionsRV(SymbolicRandomVariable):
    """The last parameter is a constant whose tag holds the arguments of a `_SurveyOp`."""

    name = "detections"
    extended_signature = "[rng],[size],(b,p),(f,s),(k),()->[rng],(n)"

    @classmethod
    def rv_op(cls, *given: Any, size: Any = None, rng: Any = None) -> Any:
        size, rng, inputs = normalize_size_param(None), normalize_rng_param(rng), [v.type() for v in given]
        next_rng, seed = pm.Uniform.dist(0, 2.0**53, rng=rng, return_next_rng=True)
        flags = taking_any_flags(Draw(*given[-1].tag.arguments)(seed, *inputs[:-1]))
        return cls(inputs=[rng, size, *inputs], outputs=[next_rng, flags])(rng, size, *given)


class Detections(Distribution):
    """See `integrate_out`."""

    rv_type = DetectionsRV
    rv_op = DetectionsRV.rv_op

    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        return pt.ones_like(rv)

    def logp(value: Any, processes: Any, time_scales: Any, effect: Any, handle: Any) -> Any:
        return Score(*handle.tag.arguments)(value, processes, time_scales, effect)


def integrate_out(
    explicit: Callable[..., Any], survey: Survey, processes: Any, time_scales: Any, effect: Any
) -> Any:
    """Observe the flags that `explicit` makes from the other arguments, hiding its variables."""
    handle = pt.constant(secrets.randbits(62))  # unique, as PyTensor merges equal constants
    handle.tag.arguments = survey, explicit
    parameters = [processes, pt.stack([pt.stack(pair) for pair in time_scales]), effect, handle]
    return Detections("detected", parameters, observed=survey.flags.detected.view(np.int8), dims="flag")
