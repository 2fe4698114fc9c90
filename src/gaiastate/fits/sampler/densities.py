"""What the blocked sampler needs of a PyMC model: its priors and potentials, compiled on one flat vector.

The functions hold nothing of a survey, so one compilation serves any survey with the same families.
"""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph import ancestors, graph_replace, vectorize_graph

from gaiastate.errors import InputError
from gaiastate.fits.sampler.arrangement import Arrangement
from gaiastate.models.container import tagged_survey
from gaiastate.models.gaps.scan import compile_scan
from gaiastate.models.gaps.scopes import GAPS
from gaiastate.models.integrated import Detections

type Floats = NDArray[np.float64]

_calling = threading.Lock()  # a compiled function keeps its arguments in itself
_OWN_MODEL = "write your own model from gaiastate.distributions"


def survey_of(model: Any) -> Arrangement:
    """The survey of a model from `build_model`, or of a copy of one, provided that it still observes it."""
    survey = tagged_survey(*getattr(model, "basic_RVs", ()))
    if not isinstance(survey, Arrangement):
        raise InputError("the blocked sampler needs a model from gaiastate.build_model; use pm.sample")
    flags = model.named_vars.get("detected")
    observed = model.rvs_to_values[flags] if flags in model.observed_RVs else None
    if not (isinstance(observed, pt.TensorConstant) and np.array_equal(observed.data, survey.flags.detected)):
        raise InputError(
            "the model no longer observes its run's flags. To fit others, give build_model a run that "
            f"holds them, or {_OWN_MODEL}; for the prior, use pm.sample_prior_predictive"
        )
    return survey


class Densities:
    """The model without its flags and hidden variables.

    Attributes:
        names: Of the hyperparameters, in the order of the vector.
        hidden: The value variables of the curves and chains by name, if the model is explicit.
        families: For each family, where its time scales are in the vector.
        effects: Where the covariates' coefficients are.
        rest: Where all else is.
    """

    def __init__(self, model: pm.Model) -> None:
        survey = survey_of(model)
        hidden = _hidden_variables(model, survey)
        variables = [variable for variable in model.free_RVs if variable not in hidden]
        self.hidden = {variable.name: model.rvs_to_values[variable] for variable in hidden}
        self.values = [model.rvs_to_values[variable] for variable in variables]
        self.names = [variable.name for variable in variables]
        if discrete := [value.name for value in self.values if not value.dtype.startswith("float")]:
            raise InputError(f"the blocked sampler cannot draw the discrete {discrete[0]}; sum it out")
        self.start = model.initial_point(random_seed=0)
        ends = np.cumsum([self.start[value.name].size for value in self.values], dtype=int)
        self.places = dict(zip(self.values, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

        named = [model["processes"], *(model[family + name] for family in survey.families for name in "qr")]
        processes, *scales = model.replace_rvs_by_values(named)
        others = [variable for variable in model.observed_RVs if variable.name != "detected"]
        terms = model.logp([*variables, *others, *model.potentials], sum=False)
        if set(self.hidden.values()) & set(ancestors(terms)):
            raise InputError("the blocked sampler takes no potential on x or the chains; pass step=pm.NUTS()")

        effect = model.replace_rvs_by_values([model["effect"]]) if survey.covariates else []
        feeding = [
            *(self._used_by(scales[i : i + 2]) for i in range(0, len(scales), 2)),
            self._used_by(effect),
        ]
        shared = [
            v for v in self.values if sum(v in part for part in (*feeding, self._used_by([processes]))) > 1
        ]
        if shared:
            raise InputError(
                f"{shared[0].name} sets the parameters of two blocks of the sampler; {_OWN_MODEL}"
            )
        *places, self.effects = map(self._places, feeding)
        self.families = dict(zip(survey.families, places, strict=True))
        self.rest = self._places([v for v in self.values if not any(v in part for part in feeding)])
        self._compile(terms, processes, scales, effect, feeding)

    def _used_by(self, outputs: list[Any]) -> list[Any]:
        found = set(ancestors(outputs))
        return [value for value in self.values if value in found]

    def _places(self, values: list[Any]) -> NDArray[np.intp]:
        return np.concatenate([np.zeros(0, dtype=np.intp), *(self.places[value] for value in values)])

    def on_vector(self, outputs: list[Any]) -> tuple[Any, list[Any]]:
        """A vector, and these functions of the value variables as functions of it."""
        vector, pieces = pt.dvector(), {}
        for value, at in self.places.items():
            shape = self.start[value.name].shape
            piece = vector[at[0] : at[-1] + 1].reshape(shape) if shape else vector[at[0]]
            pieces[value] = value.type.filter_variable(piece.astype(value.dtype))
        return vector, graph_replace(outputs, pieces, strict=False)

    def _compile(
        self, terms: list[Any], processes: Any, scales: list[Any], effect: list[Any], feeding: list[list[Any]]
    ) -> None:
        of_scales, of_effect = set().union(*feeding[:-1]), set(feeding[-1])
        *totals, third = [
            pt.add(pt.zeros((), "float64"), *(term.sum() for term in terms if group & set(ancestors([term]))))
            for group in (of_scales, set(self.values) - of_scales - of_effect, of_effect)
        ]
        vector, (first, second, processes, scales) = self.on_vector([*totals, processes, pt.stack(scales)])
        weights, second = pt.dmatrix(), rewrite_pregrad(second)
        try:
            gradient = pytensor.grad(
                second + (weights * processes).sum(), vector, disconnected_inputs="ignore"
            )
        except (NullTypeGradError, NotImplementedError) as error:
            raise InputError(
                f"the priors and potentials of the efficiency need gradients: {error}"
            ) from error
        options = {"on_unused_input": "ignore", "trust_input": True}
        vectors = pt.dmatrix()
        batched = vectorize_graph([rewrite_pregrad(first), scales], {vector: vectors})
        self._scales = pm.compile([vectors], batched, **options)
        self._rest = pm.compile([vector, weights], [second, gradient, processes], **options)
        vector, outputs = self.on_vector([third, *effect])
        self._effect = pm.compile([vector], outputs, **options) if effect else None
        self._scan = compile_scan()

    def vector(self, point: Mapping[str, Any]) -> Floats:
        """The hyperparameters of a PyMC point."""
        return np.concatenate([np.ravel(point[value.name]) for value in self.values], dtype=float)

    def point(self, vector: Floats) -> dict[str, Floats]:
        """The reverse of `vector`."""
        return {
            v.name: vector[at].reshape(self.start[v.name].shape).astype(v.dtype)
            for v, at in self.places.items()
        }

    def time_scales(self, vector: Floats) -> tuple[float, Floats]:
        """The log-density of all terms that hold a time scale, and q and r as (family, 2)."""
        values, scales = self.many_time_scales(vector[None])
        return float(values[0]), scales[0]

    def many_time_scales(self, vectors: Floats) -> tuple[Floats, Floats]:
        """`time_scales` for each row."""
        with _calling:
            values, scales = self._scales(vectors)
        return values, scales.reshape(len(scales), -1, 2)

    def effect(self, vector: Floats) -> tuple[float, Floats]:
        """The log-density of all terms that hold one of the `effects`, and β."""
        with _calling:
            value, effect = (0, []) if self._effect is None else self._effect(vector)
        return float(value), np.array(effect, dtype=float)

    def efficiency(self, vector: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        """The log-density of the `rest`; the gradient of it plus sum(weights × processes); and the processes.

        With a likelihood's gradient by the processes as `weights`, that is the gradient of the posterior.
        """
        with _calling:
            value, gradient, processes = self._rest(vector, weights)
        return float(value), gradient, np.ascontiguousarray(processes)

    def scan(self, rates: Floats, *tables: Floats) -> Floats:
        """`scan.compile_scan` for each row of `rates`."""
        with _calling:
            return np.array([self._scan(row, *tables) for row in rates])


def _hidden_variables(model: pm.Model, survey: Arrangement) -> list[Any]:
    if isinstance(model["detected"].owner.op, Detections):
        return []
    hidden = [model[name] for name in ("x", *(layer.name for layer in survey.by_layer if layer != GAPS))]
    if not set(hidden) <= set(model.free_RVs):
        raise InputError("the blocked sampler cannot hold x or a chain fixed; pass step=pm.NUTS()")
    return hidden
