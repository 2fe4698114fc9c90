"""How each chain, on its own, finds the posterior's bulk and learns to propose there."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from gaiastate.errors import InputError
from gaiastate.fits.rounding import rounded
from gaiastate.fits.sampler.chain import NO_PULL, Alone, Chain, Lattice, Problem, Proposal, Trial
from gaiastate.fits.sampler.curves.cells import draw_paths, filter_cells
from gaiastate.fits.sampler.curves.surrogate import BUMPS, Surrogate, fit_surrogate, quadratic_surrogate
from gaiastate.fits.sampler.efficiency_block import Tilt, placed, surrogate_density
from gaiastate.fits.sampler.gap_block import update_gaps
from gaiastate.fits.sampler.hamiltonian import Density, curvature, inverse_root, transition
from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.models.gaps.scopes import BURSTS

type Floats = NDArray[np.float64]

_CLIMBS = 10
_REFITS = (0.1, 0.4, 0.75)  # shares of the tuning
# The most variance that the filter's error may add to the log of a joint move's ratio: if all bins are to
# move together, and else for those that still do.
_JOINT_ERROR, _REST_ERROR = 2.0, 0.4
_SURROGATE_ERROR = 0.3  # the most that it may add, or the filter takes its place on the paths
_CELLS_IN_L, _MOST_MERGED = 4, 4  # the filter then merges cells, but leaves so many in each l
_WHOLE_ERROR = 7.0  # up to this, short joint moves are worth adding
_TAILS = 1.5  # of a design, beyond the draws; a chain sticks in a tail where the surrogate is too low
_FEW_MISSES, _MANY_MISSES = 0.5, 60  # for each cell; outside these a lattice is not worth its cost
_SMOOTHEST = 36  # l, in cells; a smoother curve can hardly take one step of a lattice
_REPLACES, _ADDS = 0.6, 1.5  # ratios of a lattice's squared jumps to those of the filter's proposals
_DISPERSION = 2.0  # of the efficiency's start, in posterior standard deviations


def begin(problem: Problem, chain: Chain, vector: Floats) -> Floats:
    """Give a new chain its hidden state and first proposal, and return a dispersed start near `vector`.

    The time scales are scattered as widely as their prior. The efficiency's hyperparameters climb towards
    their mode for the chain's own gaps, and are then scattered more widely than their posterior.
    """
    densities = problem.densities
    if not np.isfinite(densities.time_scales(vector)[0] + densities.efficiency(vector, NO_PULL)[0]):
        raise InputError("a prior or potential rules out the starting point; give the variable an `initval`")
    vector = _scatter_time_scales(problem, chain, vector)
    for layer in problem.survey.switches:
        chain.latent.draw_layer(problem.survey, layer, None, problem.rates(vector)[layer.family], chain.rng)
    for climb in range(_CLIMBS):
        vector, surrogate = _climb(problem, chain, vector)
        vector = update_gaps(problem, chain, vector, every_turn=climb < 2)
    chain.latent.charge_misses(problem.survey, chain.rng)
    draws = vector[densities.rest][None]
    for _ in range(2):
        chain.proposal = _proposal(problem, vector, surrogate, draws)
        draws = _explore(surrogate_density(problem, vector, surrogate), draws[-1], chain)
        surrogate = _fit(_trials(problem, chain, vector, surrogate, _widened(draws, 1.3)))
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
    old, seen = chain.proposal, chain.trials[len(chain.trials) // 3 :]
    positions = np.array([trial.position for trial in seen])
    surrogate = _fit(seen + _trials(problem, chain, vector, old.surrogate, _widened(positions, _TAILS)))
    history = (np.nan_to_num(part).swapaxes(0, 1) for part in map(np.array, zip(*chain.errors, strict=True)))
    moves, of_filter, of_surrogate = (part[:, -len(seen) :] for part in history)
    bias = np.linalg.solve(moves.mT @ moves + 1e-3 * np.eye(3), moves.mT @ of_filter[..., None])[..., 0]
    left = np.mean(np.minimum((of_filter - (moves @ bias[..., None])[..., 0]) ** 2, 9), axis=1)
    left[list(old.alone)] /= 1 - np.cos(chain.turns[list(old.alone)])  # as if for independent draws
    order = np.argsort(left, kind="stable")
    alone = order[np.cumsum(left[order]) > _REST_ERROR].tolist() if left.sum() > _JOINT_ERROR else []
    chain.proposal = _proposal(
        problem, vector, surrogate._replace(slope=surrogate.slope + bias), positions, alone
    )
    chain.proposal.surrogate, chain.proposal.step_size, chain.proposal.bias = (
        surrogate,
        old.step_size,
        rounded(bias, 10),
    )
    if problem.survey.options.exact and chain.sweeps > _REFITS[0] * chain.tune:
        chain.proposal.merged = _cells_to_merge(problem, chain.proposal.reference, of_surrogate, alone)
    if _JOINT_ERROR < left.sum() < _WHOLE_ERROR:
        chain.proposal.whole_time = round(float(np.arccos(1 - _JOINT_ERROR / left.sum())), 3)
    if chain.sweeps == int(_REFITS[-1] * chain.tune):
        _keep_lattices(chain)
    elif BURSTS in problem.survey.switches and len(problem.densities.rest):
        _try_lattices(problem, chain, vector)


def _cells_to_merge(problem: Problem, vector: Floats, errors: Floats, alone: list[int]) -> int:
    """0 if the surrogate's `errors`, (bin, trial), are small in the bins that move together."""
    if np.mean(np.minimum(np.delete(errors, alone, axis=0).sum(axis=0) ** 2, 9)) <= _SURROGATE_ERROR:
        return 0
    shortest = np.exp(np.delete(problem.processes(vector)[:, 2], alone).min())
    return int(np.clip(shortest / problem.survey.cell_days / _CELLS_IN_L, 1, _MOST_MERGED))


def _try_lattices(problem: Problem, chain: Chain, vector: Floats) -> None:
    """Give a lattice to each bin that may gain by one."""
    survey, proposal = problem.survey, chain.proposal
    assert proposal is not None
    mass = np.linalg.inv(proposal.whole_root @ proposal.whole_root)
    misses = np.bincount(survey.slot % WIDTH, minlength=WIDTH) / len(survey.hits)
    cells = np.exp(problem.processes(proposal.reference)[:, 2]) / survey.cell_days
    for b, (own, *_) in proposal.each.items():
        wanted = b in proposal.alone or misses[b] > _FEW_MISSES
        if wanted and misses[b] < _MANY_MISSES and cells[b] < _SMOOTHEST and b not in chain.lattices:
            precision, at = mass[np.ix_(own, own)], problem.densities.rest[own]
            zero = np.zeros_like(precision)
            chain.lattices[b] = Lattice(at, vector[at], inverse_root(precision), zero[0], zero, zero)
    chain.jumps = np.zeros((2, len(vector)))


def _keep_lattices(chain: Chain) -> None:
    """By how far it moved, let each lattice replace its bin's moves alone, or add to them, or go."""
    assert chain.proposal is not None
    for b, lattice in list(chain.lattices.items()):
        ratio = chain.jumps[0, lattice.at] / (chain.jumps[1, lattice.at] + 1e-12)
        alone = b in chain.proposal.alone
        if alone and ratio.min() > _REPLACES:
            del chain.proposal.alone[b]
            chain.proposal.apart.append(b)
        elif ratio.max() < (_REPLACES if alone else _ADDS):
            del chain.lattices[b]
    if not chain.proposal.alone:
        chain.proposal.whole_time = 0.0


def _scatter_time_scales(problem: Problem, chain: Chain, vector: Floats) -> Floats:
    def prior(at: Floats) -> float:
        return problem.densities.time_scales(at)[0]

    for family, own in problem.densities.families.items():
        steps = 0.01 * np.eye(len(vector))[own]
        bend = np.array([2 * prior(vector) - prior(vector + s) - prior(vector - s) for s in steps]) / 1e-4
        sd = rounded(1 / np.sqrt(np.clip(bend, 0.5, 1e8)), 20)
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


def _climb(problem: Problem, chain: Chain, vector: Floats) -> tuple[Floats, Surrogate]:
    """Move the efficiency's hyperparameters to the mode of a local quadratic, and draw the curves."""
    chain.latent.charge_misses(problem.survey, chain.rng)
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
    problem: Problem, vector: Floats, surrogate: Surrogate, around: Floats, alone: Sequence[int] = ()
) -> Proposal:
    """With the mean curvature `around` as the mass matrix."""
    density, reference = (
        surrogate_density(problem, vector, surrogate),
        placed(problem, vector, around.mean(axis=0)),
    )
    if not around.size:
        return Proposal(
            surrogate, reference, np.zeros(0, dtype=np.intp), np.zeros((0, 0)), {}, np.zeros((0, 0))
        )
    mass = np.mean([curvature(density, point) for point in around[:: 1 + len(around) // 8]], axis=0)
    entries = _entries_by_bin(problem, reference) if problem.survey.options.exact else {}
    root = inverse_root(mass)
    each = {b: Alone.of(own, root @ root) for b, own in entries.items()}
    own = {b: each[b] for b in sorted(alone) if b in each}
    joint = np.setdiff1d(np.arange(len(mass)), [entry for part in own.values() for entry in part.entries])
    return Proposal(
        surrogate, rounded(reference), joint, inverse_root(mass[np.ix_(joint, joint)]), own, root, each
    )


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
    for _ in range(BUMPS + 10):
        last = transition(density, draws[-1], chain.proposal.root, step, 1.6, chain.rng)
        draws.append(last.position)
        step = min(step * (1.1 if last.acceptance_rate > 0.5 else 0.7), 0.3)
    return np.array(draws[-BUMPS:])


def _widened(points: Floats, factor: float) -> Floats:
    """One of the points for each bump of the surrogate, moved `factor` times as far from their mean."""
    chosen = points[np.linspace(0, len(points) - 1, BUMPS).astype(int)]
    return chosen + (factor - 1) * (chosen - points.mean(axis=0))


def _trials(
    problem: Problem, chain: Chain, vector: Floats, surrogate: Surrogate, positions: Floats
) -> list[Trial]:
    counts = chain.latent.counts(problem.survey)
    tilt = Tilt.of(surrogate, filter_cells(counts, surrogate.centre))
    design = [problem.processes(placed(problem, vector, position)) for position in positions]
    return [
        tilt.trial(at, point, filter_cells(counts, point))
        for at, point in zip(positions, design, strict=True)
    ]


def _fit(trials: list[Trial]) -> Surrogate:
    return fit_surrogate(*map(np.array, list(zip(*trials, strict=True))[1:]))
