"""The blocked sampler as PyMC step methods: one class for each block, and one that `pm.sample` picks."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS, BlockedStep, CompoundStep
from pymc.step_methods.compound import Competence

from gaiastate.errors import InputError
from gaiastate.fits.sampler.chain import Chain, Problem
from gaiastate.fits.sampler.densities import Densities, survey_of
from gaiastate.fits.sampler.effect_block import update_effects
from gaiastate.fits.sampler.efficiency_block import update_efficiency
from gaiastate.fits.sampler.gap_block import update_gaps
from gaiastate.fits.sampler.latent import Latent
from gaiastate.fits.sampler.warmup import adapt, begin
from gaiastate.models.container import tagged_survey
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Point = dict[str, np.ndarray]

TUNE, TARGET_ACCEPT = 200, 0.9


@dataclass
class Common:
    """What the steps of one sampler have in common. The hidden state is no part of PyMC's point."""

    problem: Problem
    chain: Chain

    def restart(self, rng: np.random.Generator, tune: int) -> None:
        """Forget the chain, and be ready for a new one."""
        self.chain = Chain(Latent(self.problem.survey), rng, tune)


class _Block(BlockedStep):
    default_tune_steps = TUNE

    def __init__(self, vars: list[Any], *, common: Common, model: Any, **_: Any) -> None:
        self.vars, self.common = vars, common

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC calls this before each chain."""
        super().setup_chain(rng, tune, draws)
        self.common.restart(self.rng, tune)


class GapStep(_Block):
    """Draws every family's time scales and paths, given the curves. It also starts a new chain."""

    name = "gaps"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"gap_days": (np.float64, [])}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One update."""
        problem, chain = self.common.problem, self.common.chain
        vector = problem.densities.vector(point)
        if chain.proposal is None:
            vector = begin(problem, chain, vector)
        vector = update_gaps(problem, chain, vector)
        return point | problem.densities.point(vector), [{"gap_days": chain.latent.gap_days(problem.survey)}]


class CovariateStep(_Block):
    """Draws the covariates' effects, given the curves and the paths. Only a model with covariates has it."""

    name = "covariates"

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One update."""
        problem = self.common.problem
        vector = update_effects(problem, self.common.chain, problem.densities.vector(point))
        return point | problem.densities.point(vector), [{}]


class EfficiencyStep(_Block):
    """Draws all other hyperparameters and the curves, given the paths. It ends a sweep."""

    name = "efficiency"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("energy", "step_size", "acceptance_rate", "efficiency"), (np.float64, [])),
        **dict.fromkeys(("diverging", "accepted"), (bool, [])),
        "n_steps": (np.int64, []),
    }

    def __init__(self, vars: list[Any], *, target_accept: float = TARGET_ACCEPT, **more: Any) -> None:
        super().__init__(vars, **more)
        self.target_accept = target_accept

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One update."""
        problem, chain = self.common.problem, self.common.chain
        vector, stats = update_efficiency(problem, chain, problem.densities.vector(point), self.target_accept)
        chain.sweeps += 1
        if chain.tuning:
            adapt(problem, chain, vector)
        else:
            chain.design, chain.errors = [], []
        stats["efficiency"] = float(np.average(chain.latent.efficiency[0], weights=problem.survey.flag_count))
        return point | problem.densities.point(vector) | _hidden_values(problem, chain, vector), [stats]


def _hidden_values(problem: Problem, chain: Chain, vector: np.ndarray) -> Point:
    """The curves and chains, in the form that an explicit model's point holds them."""
    values, survey = problem.densities.hidden, problem.survey
    if not values:
        return {}
    level, log_sd, log_timescale = problem.processes(vector).T[..., None]
    sd, keep = np.exp(log_sd), np.exp(-survey.cell_days / np.exp(log_timescale))
    z = (chain.latent.x[:, :N_BINS].T - level * np.sqrt(1 + sd**2)) / sd
    z[:, 1:] = (z[:, 1:] - keep * z[:, :-1]) / np.sqrt(1 - keep**2)
    point = {values["x"].name: z}
    for layer, arranged in survey.by_layer.items():
        if layer.name in values:
            point[layer.name] = np.ones(len(survey.flags.t), dtype=np.int8)
            point[layer.name][survey.missed[arranged.misses[chain.latent.off[layer]]]] = 0
    return point


def sweep(problem: Problem, model: Any, target_accept: float = TARGET_ACCEPT) -> CompoundStep:
    """The steps, in order. Call its `setup_chain` before the first `step`."""
    densities = problem.densities
    every = [*densities.values, *densities.hidden.values()]
    of_gaps, of_effects = (
        [value for value, at in densities.places.items() if at[0] in places]
        for places in (np.concatenate([*densities.families.values()]), densities.effects)
    )
    others = [value for value in every if value not in of_gaps + of_effects]
    shared = {
        "common": Common(problem, Chain(Latent(problem.survey), np.random.default_rng(), TUNE)),
        "model": model,
    }
    # A step has its hidden state to draw even if `pm.do` has fixed its variables, but it must name one.
    return CompoundStep(
        [
            GapStep(of_gaps or every, **shared),
            *([CovariateStep(of_effects or every, **shared)] if problem.survey.covariates else []),
            EfficiencyStep(others or every, target_accept=target_accept, **shared),
        ]
    )


class BlockedSampler(BlockedStep):
    """Claims every variable of a model from `build_model`, and turns into its `sweep`."""

    name = "nuts"  # the key under which pm.sample passes `target_accept` on

    def __new__(
        cls, vars: list[Any], *, model: Any, target_accept: float = TARGET_ACCEPT, **more: Any
    ) -> Any:
        if unknown := set(more) - {"initial_point", "compile_kwargs"}:
            raise InputError(
                f"the blocked sampler has no option {', '.join(unknown)}; it takes target_accept"
            )
        survey = survey_of(model)
        if left := [model.values_to_rvs[v].name for v in model.value_vars if v not in vars]:
            raise InputError(
                f"the blocked sampler must draw all variables, but {', '.join(left)} went to another step. "
                "Call pm.sample() with no `step` inside `with model:`, or gaiastate.sample_posterior(model)"
            )
        return sweep(Problem(survey, Densities(model)), model, target_accept)

    def step(self, point: Point) -> Any:
        """Never called, as there are no instances."""
        raise NotImplementedError

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Ideal for the variables of our models, a user's additions among them, and unfit for all others."""
        model = pm.Model.get_context(error_if_none=False)
        beside = model.basic_RVs if model is not None and var in model.free_RVs else []
        return Competence.INCOMPATIBLE if tagged_survey(var, *beside) is None else Competence.IDEAL


def offer_to_pymc() -> None:
    """Let `pm.sample` pick the blocked sampler. It stands first because NUTS wins ties."""
    if BlockedSampler not in STEP_METHODS:
        STEP_METHODS.insert(0, BlockedSampler)
