"""The cell filter's log-likelihood as a PyTensor Op."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from gaiastate.models.efficiency import cells, lane_functions, lanes
from gaiastate.models.efficiency.cells import Counts, filter_cells


class EfficiencyLikelihood(Op):
    """(parameters, hits, misses, cell_days) -> the log-likelihood of each process, and its gradient."""

    __props__ = ()
    default_output = 0

    def make_node(self, parameters: Any, hits: Any, misses: Any, cell_days: Any) -> Any:
        inputs = [pt.cast(parameters, "float64"), pt.cast(hits, "float32"), pt.cast(misses, "float32")]
        return Apply(self, [*inputs, pt.cast(cell_days, "float64")], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = _evaluate(*inputs)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [cotangents[0][:, None] * outputs[1], *(grad_undefined(self, i, inputs[i]) for i in (1, 2, 3))]


def _evaluate(parameters: Any, hits: Any, misses: Any, cell_days: Any) -> tuple[Any, Any]:
    counts = Counts(np.ascontiguousarray(hits), np.ascontiguousarray(misses), cell_days.item())
    filtered = filter_cells(counts, np.ascontiguousarray(parameters))
    return filtered.log_likelihood, filtered.gradient


@register_funcify_default_op_cache_key(EfficiencyLikelihood)
def _numba_form(op: Any, **kwargs: Any) -> tuple[Any, int]:
    # PyTensor's cache sees only this number, so it has to follow the kernel's source.
    files = (__file__, cells.__file__, lane_functions.__file__, lanes.__file__)
    digest = hashlib.sha256(b"".join(Path(str(file)).read_bytes() for file in files))
    return numba_njit(_evaluate), int(digest.hexdigest()[:12], 16)


efficiency_likelihood = EfficiencyLikelihood()
