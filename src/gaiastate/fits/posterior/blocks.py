"""A PyMC model compiled into the two blocks that the sampler alternates, and NUTS on one block.

The compiled functions take their data as arguments and keep no state, so chains in threads share them, and
one compilation serves any survey.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.blocking import DictToArrayBijection
from pymc.pytensorf import rewrite_pregrad
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, graph_replace

from gaiastate.models.efficiency.surrogate import Surrogate
from gaiastate.models.joint import JointModel
from gaiastate.models.rounding import rounded

type Floats = NDArray[np.float64]
type Density = Callable[[Floats], tuple[Any, Floats]]

GAPS, EFFICIENCY = 0, 1
_SURROGATE_RANKS = Surrogate(2, 3, 2, 3, 3, 2)


class Compiled:
    """A function of the two blocks' unconstrained vectors, and of named arrays."""

    def __init__(self, vectors: list[Any], outputs: list[Any]) -> None:
        named = [v for v in ancestors(outputs) if v.owner is None and v.name and v not in vectors]
        named = [v for v in named if not isinstance(v, pt.TensorConstant)]
        self.defaults = {v.name: v.get_value() if isinstance(v, SharedVariable) else None for v in named}
        inputs = [v.type(v.name) for v in named]
        outputs = graph_replace(outputs, dict(zip(named, inputs, strict=True))) if named else outputs
        self.function = pm.compile([*vectors, *inputs], outputs, mode="NUMBA", on_unused_input="ignore")

    def bind(self, data: Mapping[str, Any]) -> Callable[[Floats, Floats], Any]:
        """Fix the named arrays. Any that `data` lacks keep their value in the model."""
        arrays = [data.get(name, default) for name, default in self.defaults.items()]
        call = self.function.vm.jit_fn
        return lambda first, second: call(first, second, *arrays)


class Blocks:
    """The gap time scales, and everything else, with the efficiency likelihood replaced by its surrogate."""

    def __init__(self, model: JointModel) -> None:
        of_gaps = set(
            ancestors([model[family + name] for family in model.survey.families() for name in "qr"])
        )
        groups = [[v for v in model.free_RVs if (v in of_gaps) == wanted] for wanted in (True, False)]
        values = [[model.rvs_to_values[v] for v in group] for group in groups]
        point = model.initial_point(random_seed=0)
        self.start = [np.concatenate([np.ravel(point[v.name]) for v in group]) for group in values]
        self.names = [v.name for v in model.free_RVs]

        self.gap_names = np.repeat([v.name for v in groups[GAPS]], [point[v.name].size for v in values[GAPS]])

        vectors = [pt.dvector(), pt.dvector()]
        slices = {}
        for vector, group in zip(vectors, values, strict=True):
            begin = 0
            for value in group:
                shape, size = point[value.name].shape, point[value.name].size
                piece = vector[begin : begin + size].reshape(shape) if shape else vector[begin]
                slices[value], begin = value.type.filter_variable(piece), begin + size

        processes, *natural = model.replace_rvs_by_values([model["processes"], *model.free_RVs])
        arrays = (pt.tensor(name, shape=(None,) * n) for name, n in _SURROGATE_RANKS._asdict().items())
        factors = [*model.basic_RVs, *(p for p in model.potentials if p is not model["efficiency"])]
        terms = [*model.logp(factors, sum=False), Surrogate(*arrays).value(processes, pt.exp)]
        self.densities = []
        for vector, group in zip(vectors, values, strict=True):
            total = sum(term.sum() for term in terms if set(group) & set(ancestors([term])))
            total = rewrite_pregrad(graph_replace(total, slices, strict=False))
            self.densities.append(Compiled(vectors, [total, pytensor.grad(total, vector)]))
        self._natural = Compiled(vectors, graph_replace([processes, *natural], slices, strict=False))

    def density(self, block: int, position: list[Floats], data: Mapping[str, Any]) -> Density:
        """The log-density of one block and its gradient, with the other block held at `position`."""
        function, other = self.densities[block].bind(data), position[1 - block]
        return (lambda own: function(own, other)) if block == GAPS else (lambda own: function(other, own))

    def values(self, position: list[Floats]) -> dict[str, Floats]:
        """The model's free variables, and its `processes`."""
        results = self._natural.bind({})(*position)
        return dict(zip(["processes", *self.names], map(np.array, results), strict=True))


class Tuning(NamedTuple):
    """NUTS settings for one block."""

    covariance: Floats
    step_size: float


class Nuts:
    """PyMC's NUTS on a density that may change between steps."""

    def __init__(self, tuning: Tuning, rng: np.random.Generator, adapt: bool = False) -> None:
        size = len(tuning.covariance)
        with pm.Model():
            vector = pm.Flat("vector", shape=size)
            self._density: Density
            function = SimpleNamespace(
                _pytensor_function=lambda position: self._density(position),
                _raveled_inputs=True,
                _extra_vars_shared={},
                dtype="float64",
            )
            self._step = pm.NUTS(
                [vector],
                logp_dlogp_func=function,
                initial_point={"vector": np.zeros(size)},
                potential=QuadPotentialFull(tuning.covariance, rng=int(rng.integers(2**63))),
                step_scale=tuning.step_size * size**0.25,
                adapt_step_size=adapt,
                target_accept=0.93,
                rng=int(rng.integers(2**63)),
            )

    def step(self, density: Density, position: Floats, depth: int = 8) -> tuple[Floats, dict[str, Any]]:
        """One transition of fewer than 2**depth leapfrog steps: the new position, and PyMC's statistics."""
        self._density = density
        self._step.max_treedepth = self._step.early_max_treedepth = depth
        with np.errstate(over="ignore", invalid="ignore"):  # a divergence is reported in the statistics
            moved, (stats,) = self._step.astep(DictToArrayBijection.map({"vector": position}))
        return rounded(moved.data), stats


def curvature(density: Density, position: Floats) -> Floats:
    """Minus the Hessian, by differences of the gradient."""
    gradient = density(position)[1]
    rows = np.array([gradient - density(position + step)[1] for step in 1e-5 * np.eye(len(position))]) / 1e-5
    return (rows + rows.T) / 2


def positive_inverse(matrix: Floats) -> Floats:
    """The inverse of a symmetric matrix whose eigenvalues have been made positive, and at least 1/4."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.maximum(np.abs(values), 0.25)) @ vectors.T
