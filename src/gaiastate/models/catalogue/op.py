"""The log-probability of published counts, with the share summed out, as a PyTensor Op."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from gaiastate.models.catalogue import share
from gaiastate.models.catalogue.share import EDGE, FIRST_Z, N_NODES, Z_STEP, lattice_start

_NEGLIGIBLE = 1e-9


class PublishedCounts(Op):
    """(parameters, tables) -> log P(count | selected) for each row, and its gradient.

    The parameters (6, row) are the mean and sd of a star's z, and its chance of being disturbed; then the
    fraction of extended sources, and the mean and sd of their z. The tables (row, node, 4) are P(count) and
    P(selected) at each share, then the same after a disturbance.
    """

    __props__ = ()
    default_output = 0

    def make_node(self, parameters: Any, tables: Any) -> Any:
        inputs = [pt.cast(parameters, "float64"), pt.cast(tables, "float32")]
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = _evaluate(*inputs)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1], grad_undefined(self, 1, inputs[1])]


def _evaluate(parameters: Any, tables: Any) -> tuple[Any, Any]:
    return _log_ratio(np.ascontiguousarray(parameters), np.ascontiguousarray(tables))


@njit(cache=True, nogil=True, error_model="numpy")
def _log_ratio(parameters: np.ndarray, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value, gradient = np.full(len(tables), -np.inf), np.zeros(parameters.shape)
    if not np.isfinite(parameters.sum()):
        return value, gradient
    star, other = np.empty((3, 4)), np.zeros((3, 4))
    for row in range(len(tables)):
        disturbed, extended = parameters[2, row], parameters[3, row]
        _average(tables[row], parameters[0, row], parameters[1, row], star)
        if extended > _NEGLIGIBLE:
            _average(tables[row], parameters[4, row], parameters[5, row], other)
        else:
            extended = 0.0
        ratio = 1.0
        for k, sign in ((0, 1.0), (1, -1.0)):  # the count, then the selection
            for order in range(3):
                star[order, k + 2] -= star[order, k]
                star[order, k] += disturbed * star[order, k + 2]
            total = star[0, k] + extended * (other[0, k] - star[0, k]) + 1e-100
            ratio, scale = total if k == 0 else ratio / total, sign / total
            gradient[0, row] += scale * (1 - extended) * star[1, k]
            gradient[1, row] += scale * (1 - extended) * star[2, k]
            gradient[2, row] += scale * (1 - extended) * star[0, k + 2]
            gradient[3, row] += scale * (other[0, k] - star[0, k]) * (extended > 0)
            gradient[4, row] += scale * extended * other[1, k]
            gradient[5, row] += scale * extended * other[2, k]
        value[row] = np.log(ratio)
    return value, gradient


@njit(cache=True, nogil=True, error_model="numpy", forceinline=True, fastmath={"contract"})
def _average(table: np.ndarray, mean: float, sd: float, out: np.ndarray) -> None:
    """Fill `out` with each column's mean under a normal z, and its derivatives by z's mean and sd."""
    first, last, weight, ratio, change = lattice_start(mean, sd)
    step = Z_STEP / sd
    u, none = (FIRST_Z - mean) / sd + first * step, (0.0, 0.0, 0.0)
    norm = a = b = c = d = none
    for node in range(first, last + 1):
        k, terms = min(max(node, 0), N_NODES - 1), (weight - EDGE, weight * u, weight * u * u)
        norm, a, b = _plus(norm, 1.0, terms), _plus(a, table[k, 0], terms), _plus(b, table[k, 1], terms)
        c, d = _plus(c, table[k, 2], terms), _plus(d, table[k, 3], terms)
        weight, ratio, u = weight * ratio, ratio * change, u + step
    scale = 1 / norm[0]
    for column, sums in enumerate((a, b, c, d)):
        out[0, column] = average = sums[0] * scale
        out[1, column] = (sums[1] - average * norm[1]) * (scale / sd)
        out[2, column] = (sums[2] - average * norm[2]) * (scale / sd)


@njit(cache=True, nogil=True, forceinline=True, fastmath={"contract"})
def _plus(sums: tuple[float, ...], factor: float, terms: tuple[float, ...]) -> tuple[float, float, float]:
    return sums[0] + factor * terms[0], sums[1] + factor * terms[1], sums[2] + factor * terms[2]


@register_funcify_default_op_cache_key(PublishedCounts)
def _numba_form(op: Any, **kwargs: Any) -> tuple[Any, int]:
    """The number is all that PyTensor's cache sees of the kernel, so it is a hash of the source."""
    source = Path(__file__).read_bytes() + Path(str(share.__file__)).read_bytes()
    return numba_njit(_evaluate), int(hashlib.sha256(source).hexdigest()[:12], 16)


published_counts = PublishedCounts()
