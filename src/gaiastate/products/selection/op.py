"""Tabulated selection probabilities as a PyTensor Op, with its gradient.

At a place x, the probit of the probability is a weighted sum over the three knots j nearest to G:

    Φ⁻¹(p) = Σ_j u_j(G) [a_xj + s_c + b_c · f(x)]        f(x) = Σ_n w_n(x) z_n

Here c is the class of the cell (x, j), s_c its shift by the shared nuisances, and b_c its loadings on the
fields f; see `loadings`. The weights u_j interpolate linearly, with each corner rounded by a parabola, so p
has a continuous derivative by G and never overshoots at a step.
"""

import hashlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numba import njit
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

_CORNER = 0.25  # a corner's half-width, as a part of the shorter of the intervals beside it
_LOOK_UPS_PER_MAG, _BLOCK = 2048.0, 256
_kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
_inline = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"}, forceinline=True)


class Tables(NamedTuple):
    """The constants of the Op.

    Attributes:
        nearest, corners: From `knot_tables`.
        span: (place, 2), the least and greatest G. Beyond them p is held constant.
        origin: (place). The cell of knot j is row `origin + j` of `cells`.
        nodes, weights: (place, 4), the rows n of z and their w_n.
        cells: (cell, 2), a and c, side by side so that one read from memory fetches both.
        loadings: (class, field), b.
    """

    nearest: np.ndarray
    corners: np.ndarray
    span: np.ndarray
    origin: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    cells: np.ndarray
    loadings: np.ndarray


def knot_tables(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest inner knot at small steps of G from 0; and (knot, 5), what `_taps` needs of each."""
    steps = (np.arange(int(knots[-1] * _LOOK_UPS_PER_MAG) + 1) + 0.5) / _LOOK_UPS_PER_MAG
    nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, steps).clip(1, len(knots) - 2)
    gaps = np.pad(np.diff(knots), 1, "edge")
    half = _CORNER * np.minimum(gaps[:-1], gaps[1:])
    return nearest.astype(np.int16), np.column_stack([knots, 1 / gaps[:-1], 1 / gaps[1:], half, 0.5 / half])


def nearest_knot(nearest: np.ndarray, mag: np.ndarray) -> np.ndarray:
    """The knot on which the Op centres each G."""
    return nearest[(mag * _LOOK_UPS_PER_MAG).astype(int)].astype(int)


def probabilities(mag: Any, shift: Any, z: Any, place: Any, tables: Tables) -> Any:
    """p (point), for G and an index of a place at each point, s (class) and z (node, field)."""
    variables = [pt.cast(part, "float64") for part in (mag, shift, z)]
    return _Probabilities()(*variables, pt.cast(place, "int32"), *map(pt.constant, tables))


class _Probabilities(Op):
    """(G, s, z, place, *tables) -> p, dp/dprobit, dp/dG, and the classes (point, 3)."""

    __props__ = ()
    default_output = 0

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [pt.dvector(), pt.dvector(), pt.dvector(), pt.matrix(dtype="uint32")])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[list[Any]]) -> None:
        for output, value in zip(outputs, _forward(*inputs), strict=True):
            output[0] = value

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [shapes[0]] * 3 + [(*shapes[0], 3)]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[index < 3, False, False, False] for index in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        nuisances = _Gradients()(cotangents[0] * outputs[1], outputs[3], *inputs)
        return [cotangents[0] * outputs[2], *nuisances, *(disconnected_type() for _ in inputs[3:])]


class _Gradients(Op):
    """(the gradient by the probit, the classes, the inputs of `_Probabilities`) -> those by s and z."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = _backward(*inputs)


@_inline
def _taps(mag: float, nearest: np.ndarray, corners: np.ndarray) -> tuple[float, float, float, float]:
    """The weights u of the knots before and after the nearest, and their derivatives by G."""
    j = nearest[int(mag * _LOOK_UPS_PER_MAG)]
    t, half = mag - corners[j, 0], corners[j, 3]
    inside = min(max(t, -half), half) + half
    step = inside * corners[j, 4]
    ramp = step * inside / 2 + max(t - half, 0.0)  # max(t, 0), rounded; `step` is its derivative
    before, after = corners[j, 1], corners[j, 2]
    return (ramp - t) * before, ramp * after, (step - 1) * before, step * after


@_inline
def _held(mag: float, least: float, greatest: float) -> float:
    return min(mag, greatest) if mag > least else least


@_kernel
def _forward(mag: np.ndarray, shift: np.ndarray, z: np.ndarray, place: np.ndarray, *tables: Any) -> Any:
    nearest, corners, span, origin, nodes, weights, cells, loadings = tables
    p, density, slope = np.empty(len(mag)), np.empty(len(mag)), np.empty(len(mag))
    classes, near = np.empty((len(mag), 3), np.uint32), np.empty((_BLOCK, 3))
    for first in range(0, len(mag), _BLOCK):
        stop = min(first + _BLOCK, len(mag))
        for i in range(first, stop):  # a short loop of its own, so that many reads from memory overlap
            x = place[i]
            row = origin[x] + nearest[int(_held(mag[i], span[x, 0], span[x, 1]) * _LOOK_UPS_PER_MAG)] - 1
            for tap in range(3):
                near[i - first, tap], classes[i, tap] = cells[row + tap, 0], cells[row + tap, 1]
        for i in range(first, stop):
            x, a = place[i], near[i - first]
            c0, c1, c2 = classes[i, 0], classes[i, 1], classes[i, 2]
            a0, a1, a2 = a[0] + shift[c0], a[1] + shift[c1], a[2] + shift[c2]
            n0, n1, n2, n3 = nodes[x, 0], nodes[x, 1], nodes[x, 2], nodes[x, 3]
            w0, w1, w2, w3 = weights[x, 0], weights[x, 1], weights[x, 2], weights[x, 3]
            for k in range(z.shape[1]):
                f = w0 * z[n0, k] + w1 * z[n1, k] + w2 * z[n2, k] + w3 * z[n3, k]
                a0, a1, a2 = a0 + loadings[c0, k] * f, a1 + loadings[c1, k] * f, a2 + loadings[c2, k] * f
            held = _held(mag[i], span[x, 0], span[x, 1])
            u0, u2, du0, du2 = _taps(held, nearest, corners)
            p[i] = a1 + u0 * (a0 - a1) + u2 * (a2 - a1) if mag[i] == mag[i] else np.nan
            slope[i] = (du0 * (a0 - a1) + du2 * (a2 - a1)) * (held == mag[i])
        for i in range(first, stop):
            density[i] = math.exp(-0.5 * p[i] * p[i]) * (2 * math.pi) ** -0.5
            p[i] = 0.5 * math.erfc(-p[i] * 0.5**0.5)
            slope[i] *= density[i]
    return p, density, slope, classes


@_kernel
def _backward(
    by_probit: np.ndarray,
    classes: np.ndarray,
    mag: np.ndarray,
    shift: np.ndarray,
    z: np.ndarray,
    place: np.ndarray,
    *tables: Any,
) -> Any:
    nearest, corners, span, _, nodes, weights, _, loadings = tables
    by_shift, by_z = np.zeros(shift.shape), np.zeros(z.shape)
    for i in range(len(mag)):
        x, c0, c1, c2 = place[i], classes[i, 0], classes[i, 1], classes[i, 2]
        u0, u2, _, _ = _taps(_held(mag[i], span[x, 0], span[x, 1]), nearest, corners)
        g0, g1, g2 = by_probit[i] * u0, by_probit[i] * (1 - u0 - u2), by_probit[i] * u2
        by_shift[c0] += g0
        by_shift[c1] += g1
        by_shift[c2] += g2
        n0, n1, n2, n3 = nodes[x, 0], nodes[x, 1], nodes[x, 2], nodes[x, 3]
        w0, w1, w2, w3 = weights[x, 0], weights[x, 1], weights[x, 2], weights[x, 3]
        for k in range(z.shape[1]):
            by_field = g0 * loadings[c0, k] + g1 * loadings[c1, k] + g2 * loadings[c2, k]
            by_z[n0, k] += w0 * by_field
            by_z[n1, k] += w1 * by_field
            by_z[n2, k] += w2 * by_field
            by_z[n3, k] += w3 * by_field
    return by_shift, by_z


@register_funcify_default_op_cache_key(_Probabilities)
@register_funcify_default_op_cache_key(_Gradients)
def _numba_form(op: Any, **kwargs: Any) -> tuple[Any, int]:
    """The number is all that PyTensor's cache sees of the kernel, so it is a hash of the source."""
    kernel = _forward if isinstance(op, _Probabilities) else _backward

    def evaluate(*inputs: Any) -> Any:
        return kernel(*inputs)

    return numba_njit(evaluate), int(hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12], 16)
