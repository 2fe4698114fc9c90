"""The second block of a sweep: the efficiency's hyperparameters together with its curves, given the paths.

Hamiltonian paths on a surrogate of the filter's likelihood propose, and a Metropolis step accepts (delayed
acceptance, Christen & Fox 2005). The surrogate follows the counts but never the present hyperparameters.
Where it is poor, the paths follow the filter, on longer cells. Where the filter's error is corrected, that
adds up over the bins, so those where it is largest are proposed and accepted alone.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.sampler.chain import Alone, Chain, Problem, Trial
from gaiastate.fits.sampler.curves.alone import accept_alone, propose_alone
from gaiastate.fits.sampler.curves.cells import Counts, Filtered, draw_paths, filter_cells
from gaiastate.fits.sampler.curves.exact import carry, refresh
from gaiastate.fits.sampler.curves.surrogate import Surrogate
from gaiastate.fits.sampler.hamiltonian import Density, Transition, transition
from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]
# Gives each process's log-likelihood, and its gradient.
type Guide = Surrogate | Callable[[Floats], tuple[Floats, Floats]]

# The lengths of the paths in one proposal. The occasional short one frees a chain from a place where the
# surrogate is much too low.
_LONG, _SHORT, _SHORT_SHARE = (1.9, 1.9, 1.9), (0.4,), 0.1
_STRETCHES = (24, 48, 12, 32, 24, 256, 16, 2048)  # cells of the curves that are refreshed at once, in turns
_LONGEST_STEP, _EACH_EVERY = 0.35, 3
_MANY_CELLS = 1500  # beyond these, a third path on the filter is not worth its cost
_MISSES_PER_ROUND, _MOST_ROUNDS = 60, 3  # misses for each cell


class Tilt(NamedTuple):
    """The plane that makes a surrogate touch the filter's likelihood of the present counts at its centre."""

    centre: Floats
    value: Floats
    slope: Floats

    @classmethod
    def of(cls, surrogate: Surrogate, anchor: Filtered) -> "Tilt":
        """From the filter's result at the centre."""
        return cls(surrogate.centre, anchor.log_likelihood, anchor.gradient - surrogate(surrogate.centre)[1])

    def trial(self, position: Floats, processes: Floats, filtered: Filtered) -> Trial:
        """The filter's result with the plane taken off."""
        value = filtered.log_likelihood - self.value - (self.slope * (processes - self.centre)).sum(axis=1)
        return Trial(position, processes, value, filtered.gradient - self.slope)


def placed(problem: Problem, vector: Floats, position: Floats) -> Floats:
    """A copy of `vector` in which this block is at `position`."""
    moved = vector.copy()
    moved[problem.densities.rest] = position
    return moved


def surrogate_density(
    problem: Problem, vector: Floats, surrogate: Guide, moving: NDArray[np.intp] | slice = slice(None)
) -> Density:
    """The block's log-density and its gradient, with the surrogate in place of the likelihood.

    Args:
        moving: The entries of the block that it is a function of.
    """
    moved, at = vector.copy(), problem.densities.rest[moving]

    def density(position: Floats) -> tuple[float, Floats]:
        moved[at] = position
        likelihood, pull = surrogate(problem.processes(moved))
        prior, gradient, _ = problem.densities.efficiency(moved, pull)
        return prior + likelihood.sum(), gradient[at]

    return density


def update_efficiency(
    problem: Problem, chain: Chain, vector: Floats, target_accept: float
) -> tuple[Floats, dict[str, Any]]:
    """Draw the block; return the new vector, and the sampler's statistics."""
    survey, proposal, rng = problem.survey, chain.proposal, chain.rng
    assert proposal is not None
    chain.latent.charge_misses(survey, rng)
    block = _Block(problem, chain, vector)
    times: Sequence[float] = _SHORT if rng.random() < _SHORT_SHARE else _LONG
    if proposal.merged and len(survey.hits) > _MANY_CELLS * proposal.merged:
        times = times[:2]
    last, accepted = block.move(
        proposal.joint, proposal.root, times, proposal.alone, proposal.merged, learn=chain.tuning
    )
    if proposal.alone:
        # Where the misses make the other block dear, these bins get further rounds.
        for _ in range(min(len(survey.slot) // (_MISSES_PER_ROUND * len(survey.hits)), _MOST_ROUNDS)):
            block.move(proposal.joint[:0], proposal.root, (), proposal.alone)
        # Where the prior ties them closely, they also need to move with all others, if only a little.
        if proposal.whole_time:
            block.move(np.arange(len(proposal.whole_root)), proposal.whole_root, (proposal.whole_time,))
    if proposal.each and chain.sweeps % _EACH_EVERY == 0:
        # One bin in a tail where the surrogate is too low would hold back every joint move.
        block.move(proposal.joint[:0], proposal.root, (), proposal.each)
    x = (
        np.where(block.seen, block.x, chain.latent.x)
        if survey.options.exact
        else draw_paths(block.filtered, rng)
    )
    chain.latent.set_curves(x)
    chain.count_jump(1, vector, block.vector)

    if chain.tuning:
        nudge = math.exp((last.acceptance_rate - target_accept) / (2 + chain.sweeps / 20))
        proposal.step_size = min(round(proposal.step_size * nudge, 6), _LONGEST_STEP)
    stats = {"energy": last.energy, "n_steps": last.n_steps, "acceptance_rate": last.acceptance_rate}
    return block.vector, stats | {
        "step_size": proposal.step_size,
        "diverging": block.diverged,
        "accepted": accepted,
    }


class _Block:
    """The hyperparameters, their filter's result and the curves, while the counts stay fixed."""

    def __init__(self, problem: Problem, chain: Chain, vector: Floats) -> None:
        assert chain.proposal is not None
        self.problem, self.chain, self.proposal = problem, chain, chain.proposal
        self.counts, fitted = chain.latent.counts(problem.survey), chain.proposal.surrogate
        # The filter skips empty cells, so it is spared the bins that need no more than a rare refresh.
        self.seen = np.ones(WIDTH, dtype=bool)
        if self.proposal.apart and not self.proposal.whole_time and chain.sweeps % _EACH_EVERY:
            self.seen[self.proposal.apart] = False
            hits, misses, cell_days = self.counts
            self.counts = Counts(hits * self.seen, misses * self.seen, cell_days)
        self._filter = _remembering(self.counts)
        self.tilt = Tilt.of(fitted, self._filter(fitted.centre))
        self.surrogate = fitted._replace(slope=fitted.slope + self.tilt.slope + self.proposal.bias)
        self.vector, self.x, self.diverged = vector, chain.latent.x, False
        self.filtered = self._filter(problem.processes(vector))

    def _coarse_filter(self, merged: int) -> Guide:
        """The filter on so many cells merged into one, tilted like the surrogate."""
        (hits, misses, cell_days), centre = self.counts, self.surrogate.centre
        coarse, starts = self._filter, np.arange(0, len(hits), merged)
        if merged > 1:
            hits, misses = (np.add.reduceat(part, starts) for part in (hits, misses))
            coarse = _remembering(Counts(hits, misses, cell_days * merged))
        slope = self.surrogate(centre)[1] - coarse(centre).gradient

        def guide(processes: Floats) -> tuple[Floats, Floats]:
            filtered = coarse(processes)
            return filtered.log_likelihood + (slope * processes).sum(axis=1), filtered.gradient + slope

        return guide

    @cached_property
    def _pull(self) -> Floats:
        """The surrogate density's gradient at the reference."""
        reference, rest = self.proposal.reference, self.problem.densities.rest
        return surrogate_density(self.problem, reference, self.surrogate)(reference[rest])[1]

    def move(
        self,
        entries: NDArray[np.intp],
        root: Floats,
        times: Sequence[float],
        lone: dict[int, Alone] | None = None,
        merged: int = 0,
        learn: bool = False,
    ) -> tuple[Transition, bool]:
        """Move some entries together along paths of these times; also return whether that was accepted.

        Args:
            lone: Bins to move alone too, on the same run of the filter. Unless it is None, the entries must
                be neither theirs nor those of the bins apart.
            merged: See `Proposal`.
            learn: Keep the trial, for the tuning.
        """
        problem, chain, rng = self.problem, self.chain, self.chain.rng
        guide = self._coarse_filter(merged) if merged else self.surrogate
        density, at = surrogate_density(problem, self.vector, guide, entries), problem.densities.rest[entries]
        joint, last = self.vector.copy(), Transition(self.vector[at], 0.0, 0, 1.0, False)
        for time in times:
            last = transition(density, joint[at], root, self.proposal.step_size, time, rng)
            joint[at], self.diverged = last.position, self.diverged or last.diverging
        proposed, hastings = propose_alone(problem, chain, lone, joint, self._pull) if lone else (joint, 0)

        here, there = problem.processes(self.vector), problem.processes(proposed)
        new, taken = self._filter(there), np.zeros(WIDTH, dtype=bool)
        change = filters_change = new.log_likelihood - self.filtered.log_likelihood
        if exact := problem.survey.options.exact:
            carried, change = carry(self.counts, self.filtered, new, self.x)
            change = change[:N_BINS]
        others = [] if lone is None else [*lone, *self.proposal.apart]
        together = [mag_bin for mag_bin in range(N_BINS) if mag_bin not in others]
        error = change - guide(there)[0] + guide(here)[0]
        taken[together] = accepted = bool(times) and bool(error[together].sum() > -rng.standard_exponential())
        self.vector = joint if accepted else self.vector
        if lone:
            self.vector = accept_alone(problem, chain, lone, self.vector, proposed, change + hastings, taken)
        self.filtered = _merged(self.filtered, new, taken)
        if exact:
            self.x = np.where(taken, carried, self.x)
            refresh(self.counts, self.filtered, self.x, _STRETCHES[rng.integers(len(_STRETCHES))], rng)
        if learn:
            chain.trials.append(self.tilt.trial(proposed[problem.densities.rest], there, new))
            unbiased = filters_change + (self.proposal.bias * (there - here)).sum(axis=1)
            foreseen = self.surrogate(there)[0] - self.surrogate(here)[0]
            chain.errors.append((there - here, change - filters_change, unbiased - foreseen))
        return last, accepted


def _remembering(counts: Counts) -> Callable[[Floats], Filtered]:
    """The filter on these counts. A move asks several times for its ends."""
    known: dict[bytes, Filtered] = {}

    def run(processes: Floats) -> Filtered:
        if (key := processes.tobytes()) not in known:
            known[key] = filter_cells(counts, processes)
        return known[key]

    return run


def _merged(old: Filtered, new: Filtered, taken: NDArray[np.bool_]) -> Filtered:
    """The new result in the lanes `taken`, and the old in the others."""
    own = taken[:N_BINS]
    parts: Any = zip((own, own[:, None], taken, taken), new, old, strict=True)
    return Filtered._make(np.where(*each) for each in parts)
