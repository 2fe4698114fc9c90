"""The warm-up: how each chain, on its own, finds the posterior's bulk and learns to propose there.

`begin` runs before the first sweep, and `adapt` after each sweep of the tuning. Nothing adapts afterwards.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from gaiastate.errors import InputError
from gaiastate.fits.rounding import rounded
from gaiastate.fits.sampler.chain import NO_GRADIENT, BinBlock, Chain, DesignPoint, Problem, Proposal
from gaiastate.fits.sampler.curves.filtering import draw_paths, filter_cells
from gaiastate.fits.sampler.curves.surrogate import KNOTS, Surrogate, fit_surrogate, quadratic_surrogate
from gaiastate.fits.sampler.effect_block import update_effects
from gaiastate.fits.sampler.efficiency_block import Correction, placed, surrogate_density
from gaiastate.fits.sampler.gap_block import update_gaps
from gaiastate.fits.sampler.hamiltonian import Density, curvature, inverse_root, transition

type Floats = NDArray[np.float64]

_ASCENTS = 10  # steps towards the mode, before the first sweep
_REFITS = (0.1, 0.4, 0.75)  # shares of the tuning
# The most variance that the filter's error may add to the log of a joint move's ratio: if all bins are to
# move together, and else for those that still do.
_JOINT_ERROR, _REST_ERROR = 2.0, 0.4
_SURROGATE_ERROR = 0.3  # the most that it may add, or the filter takes its place in the trajectories
_CELLS_IN_L, _MOST_MERGED = 4, 4  # the filter then merges cells, but leaves so many in each l
_WHOLE_ERROR = 7.0  # up to this, short joint moves are worth adding
_TAILS = 1.5  # of a design, beyond the draws; a chain sticks in a tail where the surrogate is too low
_DISPERSION = 2.0  # of the efficiency's start, in posterior standard deviations


def begin(problem: Problem, chain: Chain, vector: Floats) -> Floats:
    """Give a new chain its hidden state and first proposal, and return a dispersed start near `vector`.

    The time scales are scattered as widely as their prior. The efficiency's hyperparameters climb towards
    their mode for the chain's own gaps, and are then scattered more widely than their posterior.
    """
    densities = problem.densities
    priors = (
        densities.time_scales(vector),
        densities.effect(vector),
        densities.efficiency(vector, NO_GRADIENT),
    )
    if not np.isfinite(sum(prior[0] for prior in priors)):
        raise InputError("a prior or potential rules out the starting point; give the variable an `initval`")
    vector = _scatter_time_scales(problem, chain, vector)
    for layer in problem.survey.by_layer:
        chain.latent.draw_layer(problem.survey, layer, None, problem.rates(vector)[layer.family], chain.rng)
    for ascent in range(_ASCENTS):
        vector, surrogate = _ascend(problem, chain, update_effects(problem, chain, vector))
        vector = update_gaps(problem, chain, vector, every_run=ascent < 2)
    chain.latent.attribute_misses(problem.survey, chain.rng)
    draws = vector[densities.rest][None]
    for _ in range(2):
        chain.proposal = _proposal(problem, vector, surrogate, draws)
        draws = _explore(surrogate_density(problem, vector, surrogate), draws[-1], chain)
        surrogate = _fit(_design(problem, chain, vector, surrogate, _widened(draws, 1.3)))
    chain.proposal = _proposal(problem, vector, surrogate, draws)
    density = surrogate_density(problem, vector, surrogate)
    start = rounded(_widened(draws, _DISPERSION)[-1], 10)
    vector = placed(problem, vector, start if np.isfinite(density(start)[0]) else draws[-1])
    _draw_curves(problem, chain, vector)
    return vector


def adapt(problem: Problem, chain: Chain, vector: Floats) -> None:
    """At set times in the tuning, refit the proposal on what the sweeps have seen, and on its tails."""
    if chain.sweeps not in [int(share * chain.tune) for share in _REFITS] or len(chain.errors) < 6:
        return
    assert chain.proposal is not None
    old, seen = chain.proposal, chain.design[len(chain.design) // 3 :]
    positions = np.array([point.position for point in seen])
    surrogate = _fit(seen + _design(problem, chain, vector, old.surrogate, _widened(positions, _TAILS)))
    history = (np.nan_to_num(part).swapaxes(0, 1) for part in map(np.array, zip(*chain.errors, strict=True)))
    moves, of_filter, of_surrogate = (part[:, -len(seen) :] for part in history)
    slope, variance = _regress(moves, of_filter)
    variance[old.separate] /= 1 - np.cos(chain.angles[old.separate])  # as if for independent draws
    order, total = np.argsort(variance, kind="stable"), variance.sum()
    separate = order[np.cumsum(variance[order]) > _REST_ERROR].tolist() if total > _JOINT_ERROR else []
    new = _proposal(problem, vector, surrogate._replace(slope=surrogate.slope + slope), positions, separate)
    new.surrogate, new.step_size, new.error_slope = surrogate, old.step_size, rounded(slope, 10)
    if problem.exact and chain.sweeps > _REFITS[0] * chain.tune:
        new.merged = _cells_to_merge(problem, new.reference, of_surrogate, separate)
    if _JOINT_ERROR < total < _WHOLE_ERROR:
        new.whole_time = round(float(np.arccos(1 - _JOINT_ERROR / total)), 3)
    chain.proposal = new


def _regress(moves: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """For each bin, the slope of `errors` (bin, point) on `moves` (bin, point, 3), and the variance left."""
    slope = np.linalg.solve(moves.mT @ moves + 1e-3 * np.eye(3), moves.mT @ errors[..., None])
    return slope[..., 0], np.mean(np.minimum((errors - (moves @ slope)[..., 0]) ** 2, 9), axis=1)


def _cells_to_merge(problem: Problem, vector: Floats, errors: Floats, separate: list[int]) -> int:
    """0 if the surrogate's `errors`, (bin, point), are small in the bins of the joint move."""
    if np.mean(np.minimum(np.delete(errors, separate, axis=0).sum(axis=0) ** 2, 9)) <= _SURROGATE_ERROR:
        return 0
    shortest = np.exp(np.delete(problem.processes(vector)[:, 2], separate).min())
    return int(np.clip(shortest / problem.survey.cell_days / _CELLS_IN_L, 1, _MOST_MERGED))


def _scatter_time_scales(problem: Problem, chain: Chain, vector: Floats) -> Floats:
    def prior(at: Floats) -> float:
        return problem.densities.time_scales(at)[0]

    for family, own in problem.densities.families.items():
        steps = 0.01 * np.eye(len(vector))[own]
        precision = (
            np.array([2 * prior(vector) - prior(vector + s) - prior(vector - s) for s in steps]) / 1e-4
        )
        sd = rounded(1 / np.sqrt(np.clip(precision, 0.5, 1e8)), 20)
        moved = vector.copy()
        moved[own] += sd * chain.rng.standard_normal(len(own))
        vector, chain.spreads[family] = (
            rounded(moved if np.isfinite(prior(moved)) else vector),
            np.diag(sd**2),
        )
    return vector


def _draw_curves(problem: Problem, chain: Chain, vector: Floats) -> None:
    filtered = filter_cells(chain.latent.counts(problem.survey), problem.processes(vector))
    chain.latent.set_curves(draw_paths(filtered, chain.rng))


def _ascend(problem: Problem, chain: Chain, vector: Floats) -> tuple[Floats, Surrogate]:
    """Move the efficiency's hyperparameters to the mode of a local quadratic, and draw the curves."""
    chain.latent.attribute_misses(problem.survey, chain.rng)
    counts, centre, step = chain.latent.counts(problem.survey), problem.processes(vector), 0.01
    here, *nearby = (
        filter_cells(counts, at).gradient for at in (centre, *(centre + step * np.eye(3)[:, None]))
    )
    surrogate = quadratic_surrogate(
        centre, here, np.stack([(here - other) / step for other in nearby], axis=1)
    )
    if len(problem.densities.rest):
        density = surrogate_density(problem, vector, surrogate)
        vector = placed(problem, vector, _mode(density, vector[problem.densities.rest]))
    _draw_curves(problem, chain, vector)
    return vector, surrogate


def _mode(density: Density, start: Floats) -> Floats:
    root = inverse_root(curvature(density, start))

    def cost(whitened: Floats) -> tuple[float, Floats]:
        value, gradient = density(start + root @ whitened)
        return (-value, -gradient @ root) if np.isfinite(value) else (1e30, np.zeros(len(start)))

    found = minimize(cost, np.zeros(len(start)), jac=True, method="L-BFGS-B", options={"maxiter": 15}).x
    mode = rounded(start + root @ found, 10)
    return mode if np.isfinite(density(mode)[0]) else start


def _proposal(
    problem: Problem, vector: Floats, surrogate: Surrogate, around: Floats, separate: Sequence[int] = ()
) -> Proposal:
    """With the mean curvature `around` as the mass matrix."""
    density, reference = (
        surrogate_density(problem, vector, surrogate),
        placed(problem, vector, around.mean(axis=0)),
    )
    if not around.size:
        none = np.zeros((0, 0))
        return Proposal(surrogate, reference, {}, [], np.zeros(0, dtype=np.intp), none, none)
    mass = np.mean([curvature(density, point) for point in around[:: 1 + len(around) // 8]], axis=0)
    entries, root = _entries_by_bin(problem, reference) if problem.exact else {}, inverse_root(mass)
    bins = {b: BinBlock.of(own, root @ root) for b, own in entries.items()}
    separate = sorted(b for b in separate if b in bins)
    joint = np.setdiff1d(np.arange(len(mass)), [entry for b in separate for entry in entries[b]])
    joint_root = inverse_root(mass[np.ix_(joint, joint)])
    return Proposal(surrogate, rounded(reference), bins, separate, joint, joint_root, root)


def _entries_by_bin(problem: Problem, vector: Floats) -> dict[int, NDArray[np.intp]]:
    """The entries of the block that set each bin's process, for the bins that share none with another."""
    here, steps = problem.processes(vector), 0.1 * np.eye(len(vector))[problem.densities.rest]
    sets = np.array([(problem.processes(vector + step) != here).any(axis=1) for step in steps])
    return {
        b: np.flatnonzero(own)
        for b, own in enumerate(sets.T)
        if own.any() and (sets[own].sum(axis=1) == 1).all()
    }


def _explore(density: Density, position: Floats, chain: Chain) -> Floats:
    """Draws from a surrogate density alone."""
    assert chain.proposal is not None
    draws, step = [position], 0.2
    for _ in range(KNOTS + 10):
        last = transition(density, draws[-1], chain.proposal.root, step, 1.6, chain.rng)
        draws.append(last.position)
        step = min(step * (1.1 if last.acceptance_rate > 0.5 else 0.7), 0.3)
    return np.array(draws[-KNOTS:])


def _widened(points: Floats, factor: float) -> Floats:
    """One of the points for each knot of the surrogate, moved `factor` times as far from their mean."""
    chosen = points[np.linspace(0, len(points) - 1, KNOTS).astype(int)]
    return chosen + (factor - 1) * (chosen - points.mean(axis=0))


def _design(
    problem: Problem, chain: Chain, vector: Floats, surrogate: Surrogate, positions: Floats
) -> list[DesignPoint]:
    """Run the filter at these values of the efficiency's hyperparameters."""
    counts = chain.latent.counts(problem.survey)
    correction = Correction.of(surrogate, filter_cells(counts, surrogate.centre))
    design = [problem.processes(placed(problem, vector, position)) for position in positions]
    return [
        correction.design_point(at, point, filter_cells(counts, point))
        for at, point in zip(positions, design, strict=True)
    ]


def _fit(design: list[DesignPoint]) -> Surrogate:
    return fit_surrogate(*map(np.array, list(zip(*design, strict=True))[1:]))
