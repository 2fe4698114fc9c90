"""One chain of the blocked sampler.

A sweep draws, in order: the gap time scales given the curves x, with the gap path A summed out; A; the
efficiency hyperparameters given A, with x integrated out; and x. The third is proposed by NUTS on a surrogate
and accepted on the exact likelihood. The surrogate depends on A but never on the hyperparameters, so this
is a valid Metropolis step (delayed acceptance, Christen & Fox 2005).
"""

import copy
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.posterior.blocks import EFFICIENCY, GAPS, Blocks, Nuts, Tuning
from gaiastate.models.efficiency.cells import Filtered, filter_cells
from gaiastate.models.efficiency.surrogate import Surrogate
from gaiastate.models.gaps.recursion import Rates, switching_rates
from gaiastate.models.latent import Latent
from gaiastate.models.rounding import rounded
from gaiastate.models.survey import Survey

type Floats = NDArray[np.float64]

# The tree depths of the NUTS transitions in one proposal; they cost far less than its exact check. The
# occasional short proposal frees a chain from a place where the surrogate is much too low.
_LONG, _SHORT, _SHORT_SHARE = (8, 8, 8), (2,), 0.08
_GAP_TRANSITIONS = 2  # after one, r is the slowest parameter of a large survey
_OUTAGE_STEPS = (2.0, 6.0, 6.0)  # in standard deviations given the paths


class Problem(NamedTuple):
    """What is to be sampled."""

    survey: Survey
    blocks: Blocks


class Proposal(NamedTuple):
    """What warm-up learns."""

    surrogate: Surrogate
    tunings: list[Tuning]


class Evaluation(NamedTuple):
    """The exact likelihood at a proposal, less the part that the surrogate's tilt takes care of."""

    position: Floats
    processes: Floats
    value: Floats
    gradient: Floats


class _Tilt(NamedTuple):
    """The plane that makes a surrogate touch the likelihood of the present counts at its centre."""

    centre: Floats
    value: Floats
    slope: Floats

    def removed(self, position: Floats, processes: Floats, filtered: Filtered) -> Evaluation:
        value = filtered.log_likelihood - self.value - (self.slope * (processes - self.centre)).sum(axis=1)
        return Evaluation(position, processes, value, filtered.gradient - self.slope)


class Chain:
    """A position of the hyperparameters, with its latent state."""

    def __init__(self, problem: Problem, position: list[Floats], rng: np.random.Generator) -> None:
        self.problem, self.position, self.rng = problem, list(position), rng
        self.latent = Latent(problem.survey)

    def snapshot(self) -> tuple[Any, ...]:
        """All that changes as the chain runs, without the problem, which is large."""
        return self.position, self.rng, {k: v for k, v in vars(self.latent).items() if k != "survey"}

    @classmethod
    def resume(cls, problem: Problem, snapshot: tuple[Any, ...]) -> "Chain":
        """A chain that carries on from a copy of `snapshot`, so that a task can be run twice."""
        position, rng, latent = copy.deepcopy(snapshot)
        chain = cls(problem, position, rng)
        vars(chain.latent).update(latent)
        return chain

    def values(self) -> dict[str, Floats]:
        """The hyperparameters by name."""
        return self.problem.blocks.values(self.position)

    def rates(self, family: str) -> Rates:
        """The present rates of a family of two-state chains."""
        values, continuous = self.values(), self.problem.survey.options.continuous or bool(family)
        return switching_rates(float(values[f"{family}q"]), float(values[f"{family}r"]), continuous)

    def filter(self, processes: Floats | None = None) -> Filtered:
        """The exact filter on the present counts, by default at the present hyperparameters."""
        return filter_cells(
            self.latent.counts, self.values()["processes"] if processes is None else processes
        )

    def evaluate(self, surrogate: Surrogate, positions: Iterable[Floats]) -> Iterator[Evaluation]:
        """What proposals of these efficiency hyperparameters would teach."""
        tilt = self._tilt(surrogate)
        for position in positions:
            processes = self.problem.blocks.values([self.position[GAPS], position])["processes"]
            yield tilt.removed(position, processes, self.filter(processes))

    def _tilt(self, surrogate: Surrogate) -> _Tilt:
        anchor = self.filter(surrogate.centre)
        return _Tilt(surrogate.centre, anchor.log_likelihood, anchor.gradient - surrogate.centre_gradient())

    def _moved_rates(self, tuning: Tuning, family: str) -> Rates:
        """A family's rates, after random-walk steps with its outages summed out; those must be redrawn.

        NUTS sees the drawn paths, which hold it back where outages are few and doubtful.
        """
        if not family:
            return self.rates(family)
        weights, log_odds = self.latent.family_likelihood(family)
        data = self.latent.data() | {f"{family}transitions": weights}
        density = self.problem.blocks.density(GAPS, self.position, data)
        own = np.isin(self.problem.blocks.gap_names, [f"{family}q", f"{family}r"])
        current = density(self.position[GAPS])[0] + log_odds(self.rates(family))
        for reach in _OUTAGE_STEPS:
            old = self.position[GAPS]
            width = own * np.minimum(reach * np.sqrt(np.diag(tuning.covariance)), 1.5)
            self.position[GAPS] = old + width * self.rng.standard_normal(len(old))
            proposed = density(self.position[GAPS])[0] + log_odds(self.rates(family))
            if proposed - current > -self.rng.standard_exponential():
                current = proposed
            else:
                self.position[GAPS] = old
        return self.rates(family)

    def sweep(self, proposal: Proposal, samplers: list[Nuts], turn: int) -> tuple[Evaluation, dict[str, Any]]:
        """Update everything once; return what the proposal taught, and the sampler's statistics."""
        blocks = self.problem.blocks
        density = blocks.density(GAPS, self.position, self.latent.data())
        diverging = False
        for _ in range(_GAP_TRANSITIONS):
            self.position[GAPS], stats = samplers[GAPS].step(density, self.position[GAPS])
            diverging |= stats["diverging"]
        self.latent.draw_switches(partial(self._moved_rates, proposal.tunings[GAPS]), self.rng, turn)

        tilt = self._tilt(proposal.surrogate)
        surrogate = proposal.surrogate._replace(slope=proposal.surrogate.slope + tilt.slope)
        density = blocks.density(EFFICIENCY, self.position, surrogate._asdict())
        proposed = list(self.position)
        for depth in _SHORT if self.rng.random() < _SHORT_SHARE else _LONG:
            proposed[EFFICIENCY], stats = samplers[EFFICIENCY].step(density, proposed[EFFICIENCY], depth)
            diverging |= stats["diverging"]

        processes = [blocks.values(position)["processes"] for position in (self.position, proposed)]
        filtered = [self.filter(p) for p in processes]
        errors = [f.log_likelihood - surrogate.value(p) for f, p in zip(filtered, processes, strict=True)]
        accepted = bool(np.sum(errors[1] - errors[0]) > -self.rng.standard_exponential())
        if accepted:
            self.position = proposed
        self.latent.draw_curves(filtered[accepted], self.rng)
        return tilt.removed(proposed[EFFICIENCY], processes[1], filtered[1]), {
            "diverging": bool(diverging),
            "energy": float(rounded(stats["energy"], 10)),
            "n_steps": int(stats["tree_size"]),
            "step_size": float(stats["step_size"]),
            "acceptance_rate": float(rounded(stats["mean_tree_accept"], 10)),
            "accepted": accepted,
        }
