"""How a user's model differs from the built-in one that it began as: in words, as a hash, and as a recipe."""

import hashlib
import json
import secrets
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant
from pytensor.graph.traversal import toposort

from gaiastate.models.expressions import Steps, constant_value, decode, encode
from gaiastate.models.joint import joint_model
from gaiastate.models.survey import Survey


class Change(NamedTuple):
    """One variable that differs."""

    kind: str  # prior, fixed, replaced, variable, potential, observed, deterministic or initval
    name: str
    steps: Steps | None  # its expression, if that can be written as data

    def __str__(self) -> str:
        steps = self.steps or []
        numbers = [_numbers(setting[0]) for operation, setting, _ in steps if operation == "constant"]
        if self.kind == "fixed" and numbers:
            return f"{self.name} fixed at {numbers[0]}"
        if self.kind == "replaced":
            return f"{self.name} replaced by an expression"
        title = f"{self.kind} {'of ' * (self.kind in ('prior', 'initval'))}{self.name}"
        if steps and steps[-1][0] == "random" and len(numbers) == len(steps) - 1:
            return f"{title} = {steps[-1][1][0]}({', '.join(numbers[i] for i in steps[-1][2])})"
        return title


def changes_of(model: pm.Model, survey: Survey) -> list[Change]:
    """The variables that differ from those of `joint_model(survey)`, or are new; each after those it uses."""
    plain = joint_model(survey)
    ours, theirs = _definitions(plain), _definitions(model)
    # A user's deterministics and data are written out in the expressions that use them.
    names = {v: name for name, v in model.named_vars.items() if name in ours or v in model.free_RVs}
    changes = []
    for name, (role, _) in theirs.items():
        if theirs[name] != ours.get(name) and (name in ours or role != "fixed"):
            kind = (
                {"variable": "prior", "deterministic": "replaced"}.get(role, role) if name in ours else role
            )
            changes.append(Change(kind, name, None if role == "observed" else encode(model[name], names)))
    for variable, start in model.rvs_to_initial_values.items():
        if not isinstance(start, str | None):  # a potential may rule out the default
            changes.append(Change("initval", variable.name, encode(pt.as_tensor(start), names)))
    return changes


def recipe_of(changes: Sequence[Change]) -> str:
    """The changes that bear on the posterior, as JSON."""
    return json.dumps([change for change in changes if change.kind != "deterministic"])


def unwritten(recipe: str) -> list[Change]:
    """The changes of a recipe that could not be written as data. `rebuild` needs there to be none."""
    return [change for change in map(Change._make, json.loads(recipe)) if change.steps is None]


def rebuild(survey: Survey, recipe: str) -> pm.Model:
    """A model with the same posterior as the one that the recipe was written from."""
    changes = json.loads(recipe)
    model = joint_model(survey, {name: decode(steps, {}) for kind, name, steps in changes if kind == "prior"})
    with model:
        for kind, name, steps in changes:
            if kind == "variable":
                model.register_rv(decode(steps, model.named_vars), name)
            elif kind == "potential":
                pm.Potential(name, decode(steps, model.named_vars))
    given = {
        name: decode(steps, model.named_vars)
        for kind, name, steps in changes
        if kind in ("fixed", "replaced")
    }
    model = pm.do(model, given) if given else model
    for kind, name, steps in changes:
        if kind == "initval":
            model.set_initval(model[name], constant_value(decode(steps, model.named_vars)))
    return model


def fingerprint(model: pm.Model, survey: Survey) -> str:
    """A hash of all but the flags that the model's draws depend on; the same in every process."""
    terms = [v for v in (*model.basic_RVs, *model.potentials) if v.name != "detected"]
    others = [model[name] for name in _definitions(model) if model[name] not in terms]
    graphs = [*model.logp(terms, sum=False), *model.replace_rvs_by_values(others)]
    parts: list[Any] = [survey.options, [v.name for v in (*terms, *others)]]
    parts += _hashes(graphs, {value: value.name for value in model.value_vars})
    for start in model.rvs_to_initial_values.values():
        parts.append(_hashes([start], {}) if hasattr(start, "owner") else _content(start))
    if (given := survey.covariates) is not None:
        parts += [given.names, *map(_content, given.by_star.values())]
    return _digest(parts)


def _definitions(model: pm.Model) -> dict[str, tuple[str, str]]:
    """Each variable's role, and a hash of how it is made from the others. The flags are left out."""
    names, found = {variable: name for name, variable in model.named_vars.items()}, {}
    roles = {"variable": model.free_RVs, "observed": model.observed_RVs, "potential": model.potentials}
    for variable, name in names.items():
        if name == "detected" or (name.startswith("flag_") and isinstance(variable, Constant)):
            continue
        role = next((role for role, members in roles.items() if variable in members), "deterministic")
        if role == "deterministic" and (value := constant_value(variable)) is not None:
            found[name] = "fixed", _content(value)
        else:
            found[name] = (
                role,
                next(_hashes([variable], {v: n for v, n in names.items() if v is not variable})),
            )
    return found


def _hashes(outputs: Sequence[Any], names: Mapping[Any, str]) -> Iterator[str]:
    """Of the operations and numbers in each graph, down to the variables in `names`."""
    known = dict(names)

    def of(variable: Any) -> str:
        if variable not in known:
            held = variable.get_value() if isinstance(variable, SharedVariable) else None
            known[variable] = _content(getattr(variable, "data", held))
        return known[variable]

    for node in toposort(outputs, blockers=names):
        inputs = [of(variable) for variable in node.inputs]
        for k, output in enumerate(
            node.outputs
        ):  # a copy of a model has lost the views in its deterministics
            made = inputs[0] if isinstance(node.op, ViewOp) else _digest([_operation(node.op), k, inputs])
            known.setdefault(output, made)
    return map(of, outputs)


def _operation(op: Any) -> list[str]:
    """An operation that runs a user's own code may do something new each time, so it never hashes alike."""
    core = getattr(op, "core_op", getattr(op, "scalar_op", op))
    if hasattr(core, "inner_outputs"):
        inputs = {variable: str(k) for k, variable in enumerate(core.inner_inputs)}
        return [str(op), *_hashes(core.inner_outputs, inputs)]
    ours = type(core).__module__.startswith(("pytensor.", "pymc.", "gaiastate."))
    return [str(op) if ours and type(core).__name__ != "FromFunctionOp" else secrets.token_hex()]


def _content(value: Any) -> str:
    if isinstance(value, np.random.Generator):
        return "generator"
    array = np.asarray(value)
    return _digest([array.shape, array.astype(float).tobytes()]) if array.dtype.kind in "biuf" else str(value)


def _digest(parts: Sequence[Any]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _numbers(value: Any) -> str:
    flat = np.ravel(value).astype(float)
    if (flat == flat[0]).all():
        return f"{flat[0]:g}"
    return f"[{', '.join(f'{x:g}' for x in flat[:4])}{', ...' if len(flat) > 4 else ''}]"
