"""A SIMD value for Numba kernels: `WIDTH` single-precision numbers that move in step.

A filter is a chain of dependent steps, which no compiler can vectorise. Separate filters can run side by
side, though, and this type says so outright, on any processor that LLVM supports. Arithmetic mixes lanes
and scalars. Everything here works only inside compiled code.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_PARTS = (16, 4)  # LLVM takes vectors apart element by element unless their length is a power of two
WIDTH = sum(_PARTS)

_VECTORS = [ir.VectorType(ir.FloatType(), size) for size in _PARTS]
_STRUCT = ir.LiteralStructType(_VECTORS)
_INT = ir.IntType(32)
_FUSE = ("contract",)  # allow fused multiply-adds, and no other rewriting


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{WIDTH}")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _STRUCT)


def _floats(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [float(value)] * like.type.count)


def _integers(like: Any, value: int = 0) -> Any:
    return ir.Constant(ir.VectorType(_INT, like.type.count), [value] * like.type.count)


def _split(context: Any, builder: Any, value: Any, kind: Any) -> list[Any]:
    """The hardware vectors of an argument; a scalar is copied to every lane."""
    if kind == _LANES:
        return [builder.extract_value(value, part) for part in range(len(_PARTS))]
    scalar = context.cast(builder, value, kind, types.float32)
    firsts = [builder.insert_element(vector(None), scalar, _INT(0)) for vector in _VECTORS]
    return [builder.shuffle_vector(first, first, _integers(first)) for first in firsts]


def _join(builder: Any, vectors: Sequence[Any]) -> Any:
    joined = _STRUCT(None)
    for part, vector in enumerate(vectors):
        joined = builder.insert_value(joined, vector, part)
    return joined


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that applies `emit(builder, *vectors)` to each part of its arguments."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        arguments = [_split(context, builder, *pair) for pair in zip(values, signature.args, strict=True)]
        return _join(builder, [emit(builder, *vectors) for vectors in zip(*arguments, strict=True)])

    return generate


def _elementwise(emit: Callable[..., Any], arity: int) -> Any:
    generate = _generator(emit)
    typers: dict[int, Callable[..., Any]] = {
        1: lambda _, a: (_LANES(a), generate),
        2: lambda _, a, b: (_LANES(a, b), generate),
        4: lambda _, a, b, c, d: (_LANES(a, b, c, d), generate),
    }
    return intrinsic(typers[arity])


def _llvm(name: str) -> Callable[[Any, Any], Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(x.type, [x.type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{x.type.count}f32")
        return builder.call(function, [x])

    return emit


def _choose(builder: Any, a: Any, b: Any, if_less: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), if_less, otherwise)


def _power_of_two(builder: Any, n: Any) -> Any:
    biased = builder.add(builder.fptosi(n, _integers(n).type), _integers(n, 127))
    return builder.bitcast(builder.shl(biased, _integers(n, 23)), n.type)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _integers(x).type), _integers(x, 23))
    return builder.sitofp(builder.sub(biased, _integers(x, 127)), x.type)


def _mantissa(builder: Any, x: Any) -> Any:
    fraction = builder.and_(builder.bitcast(x, _integers(x).type), _integers(x, 2**23 - 1))
    return builder.bitcast(builder.or_(fraction, _integers(x, 127 << 23)), x.type)


spread = _elementwise(lambda _, x: x, 1)
sqrt = _elementwise(_llvm("sqrt"), 1)
absolute = _elementwise(_llvm("fabs"), 1)
nearest = _elementwise(_llvm("rint"), 1)
power_of_two = _elementwise(_power_of_two, 1)  # of whole numbers from -126 to 127
exponent = _elementwise(_exponent, 1)  # a positive x is mantissa(x) * 2 ** exponent(x)
mantissa = _elementwise(_mantissa, 1)
minimum = _elementwise(lambda builder, a, b: _choose(builder, a, b, a, b), 2)
maximum = _elementwise(lambda builder, a, b: _choose(builder, b, a, a, b), 2)
where_less = _elementwise(_choose, 4)  # (a, b, c, d) gives c where a < b, else d


def polynomial(coefficients: Sequence[float]) -> Any:
    """The function of lanes with these coefficients, lowest power first, by Estrin's short-latency scheme."""

    def emit(builder: Any, x: Any) -> Any:
        terms = [_floats(x, coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd_one = terms[-1:] if len(terms) % 2 else []
            terms = [
                builder.fadd(builder.fmul(b, x, flags=_FUSE), a, flags=_FUSE) for a, b in pairs
            ] + odd_one
            x = builder.fmul(x, x)
        return terms[0]

    return _elementwise(emit, 1)


def _define_operator(symbol: Any, instruction: str) -> None:
    generate = _generator(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    type_callable(symbol)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, *pair)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _row_pointers(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(row, row.type(WIDTH))])
    return [
        builder.bitcast(builder.gep(start, [_INT(sum(_PARTS[:part]))]), vector.as_pointer())
        for part, vector in enumerate(_VECTORS)
    ]


def _holds_rows(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """One row of a contiguous float32 array whose last axis has `WIDTH` entries. Bounds are unchecked."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        pointers = _row_pointers(context, builder, signature, values)
        return _join(builder, [builder.load(pointer, align=4) for pointer in pointers])

    return (_LANES(array, row), generate) if _holds_rows(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        for part, pointer in enumerate(_row_pointers(context, builder, signature, values)):
            builder.store(builder.extract_value(values[2], part), pointer, align=4)
        return context.get_dummy_value()

    return (types.none(array, row, lanes), generate) if _holds_rows(array) else None


@intrinsic
def any_positive(_: Any, lanes: Any) -> Any:
    """Whether any lane is above zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        masks = [
            builder.bitcast(builder.fcmp_ordered(">", x, _floats(x, 0)), ir.IntType(x.type.count))
            for x in _split(context, builder, values[0], _LANES)
        ]
        return reduce(builder.or_, [builder.icmp_unsigned("!=", mask, mask.type(0)) for mask in masks])

    return types.boolean(lanes), generate
