"""PyTensor expressions as plain data, so that a run folder can hold a user's priors and potentials.

A pickle would serve any expression, but opening it would run whatever its writer chose. Here an expression is
a list of steps, [operation, setting, the earlier steps that are its inputs], and only the operations below
can be named: arithmetic, sums, slices, and PyMC's plain distributions.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp
from pytensor.tensor.subtensor import get_idx_list

type Steps = list[list[Any]]

_MOST_NUMBERS = 10_000  # in one constant
_SCALAR = {name: op for name, op in vars(pytensor.scalar).items() if isinstance(op, pytensor.scalar.ScalarOp)}
_RANDOM = {
    name: op
    for name in pm.distributions.__all__
    if isinstance(op := getattr(getattr(pm, name), "rv_op", None), RandomVariable)
}
_SCALAR_NAMES = {op: name for name, op in _SCALAR.items()}
_DISTRIBUTION_NAMES = {type(op): name for name, op in reversed(_RANDOM.items())}
_REDUCTIONS = {"Sum": pt.sum, "Prod": pt.prod, "Max": pt.max, "Min": pt.min, "All": pt.all, "Any": pt.any}
# Each takes the setting, and then the inputs.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "constant": lambda setting: pt.constant(np.array(setting[0], dtype=setting[1])),
    "random": lambda setting, *inputs: _RANDOM[setting[0]](
        *inputs, size=setting[1], rng=pt.random.shared_rng(seed=None), return_next_rng=True
    )[1],
    "scalar": lambda name, *inputs: Elemwise(_SCALAR[name])(*inputs),
    "reduce": lambda setting, x: _REDUCTIONS[setting[0]](x, axis=setting[1]),
    "index": lambda index, x: x[tuple(slice(*i["slice"]) if isinstance(i, dict) else i for i in index)],
    "DimShuffle": lambda order, x: x.dimshuffle(order),
    "CheckParameterValue": lambda _, logp, *valid: pt.switch(pt.all(valid), logp, -np.inf),
    "MakeVector": lambda _, *parts: pt.stack(parts),
    "ViewOp": lambda _, x: x.copy(),
    "Shape": lambda _, x: x.shape,
    "Dot": lambda _, a, b: a @ b,
    "Join": lambda axis, *parts: pt.concatenate(parts, axis),
    "ScalarFromTensor": lambda _, x: x,
}


def constant_value(variable: Any) -> np.ndarray | None:
    """The value of an expression that depends on nothing random."""
    if any(v.owner and isinstance(v.owner.op, RNGConsumerOp) for v in ancestors([variable])):
        return None
    return np.asarray(variable.eval(mode="FAST_COMPILE"))


def encode(expression: Any, names: Mapping[Any, str]) -> Steps | None:
    """The steps that make an expression from the variables in `names`; None if it needs other operations."""
    steps: Steps = []
    places: dict[Any, int] = {}

    def place(variable: Any) -> int:
        if variable not in places:
            if variable in names and variable is not expression:
                operation, setting, inputs = "variable", names[variable], list[Any]()
            else:
                operation, setting, inputs = _step(variable, may_be_random=variable is expression)
            steps.append([operation, setting, [place(each) for each in inputs]])
            places[variable] = len(steps) - 1
        return places[variable]

    try:
        place(expression)
    except (LookupError, RecursionError):
        return None
    return steps


def decode(steps: Steps, variables: Mapping[str, Any]) -> Any:
    """The reverse of `encode`."""
    made: list[Any] = []
    for operation, setting, inputs in steps:
        given = [made[place] for place in inputs]
        made.append(
            variables[setting] if operation == "variable" else _OPERATIONS[operation](setting, *given)
        )
    return made[-1]


def _step(variable: Any, may_be_random: bool) -> tuple[str, Any, list[Any]]:
    if (value := constant_value(variable)) is not None:
        if value.size > _MOST_NUMBERS:
            raise LookupError(variable)
        return "constant", [value.tolist(), str(value.dtype)], []
    node, op = variable.owner, variable.owner.op
    kind = type(op).__name__ if getattr(op, "name", "") != "Matmul" else "Dot"
    if isinstance(op, RandomVariable) and may_be_random:
        size = op.size_param(node)
        return "random", [_DISTRIBUTION_NAMES[type(op)], _plain(size)], list(op.dist_params(node))
    if isinstance(op, Elemwise):
        return "scalar", _SCALAR_NAMES[op.scalar_op], node.inputs
    if kind in _REDUCTIONS:
        return "reduce", [kind, op.axis], node.inputs
    if kind in ("Subtensor", "AdvancedSubtensor"):
        index = [
            {"slice": list(map(_plain, (i.start, i.stop, i.step)))} if isinstance(i, slice) else _plain(i)
            for i in get_idx_list(node.inputs, op.idx_list)
        ]
        return "index", index, node.inputs[:1]
    if kind in _OPERATIONS:
        return kind, getattr(op, "new_order", getattr(op, "axis", None)), node.inputs
    raise LookupError(op)


def _plain(variable: Any) -> Any:
    if variable is not None and (value := constant_value(variable)) is None:
        raise LookupError(variable)
    return None if variable is None else np.asarray(value).tolist()
