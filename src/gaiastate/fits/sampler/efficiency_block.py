"""The second block of a sweep: the efficiency's hyperparameters θ and its curves x, given the paths.

Hamiltonian Monte Carlo on a surrogate s(θ) of the likelihood proposes θ′ (a surrogate transition, Liu 2001),
and that is accepted with probability

    min(1, exp(Δ - s(θ′) + s(θ))).

Δ is the change in the filter's log-likelihood or, if the problem is `exact`, the log-ratio that `transport`
gives. That ratio is noisy, and its noise adds up over bins. So the noisiest bins are left out of this joint
move, and take Crank-Nicolson steps, each of which is accepted on its own.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.sampler.chain import Chain, DesignPoint, Problem
from gaiastate.fits.sampler.curves.crank_nicolson import accept_bins, propose_bins
from gaiastate.fits.sampler.curves.filtering import Counts, Filtered, draw_paths, filter_cells
from gaiastate.fits.sampler.curves.metropolis import redraw_blocks, transport
from gaiastate.fits.sampler.curves.surrogate import Surrogate
from gaiastate.fits.sampler.hamiltonian import Density, Transition, transition
from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]
# Gives each process's log-likelihood, and its gradient.
type Likelihood = Surrogate | Callable[[Floats], tuple[Floats, Floats]]

# The lengths of the trajectories in one proposal. The occasional short one frees a chain from a place where
# the surrogate is much too low.
_LONG, _SHORT, _SHORT_SHARE = (1.9, 1.9, 1.9), (0.4,), 0.1
_BLOCK_LENGTHS = (24, 48, 12, 32, 24, 256, 16, 2048)  # in cells; one is drawn at random
_LONGEST_STEP = 0.35
_ALL_BINS_EVERY = 3  # sweeps
_MANY_CELLS = 1500  # beyond these, a third trajectory on the filter is not worth its cost
_MISSES_PER_ROUND, _MOST_ROUNDS = 15, 6  # misses for each cell


class Correction(NamedTuple):
    """The first-order correction that makes a surrogate tangent to the filter's log-likelihood at its centre.

    The counts change with every sweep. This follows them, and does not depend on the present θ.
    """

    centre: Floats
    value: Floats
    slope: Floats

    @classmethod
    def of(cls, surrogate: Surrogate, at_centre: Filtered) -> "Correction":
        """From the filter's result at the surrogate's centre."""
        slope = at_centre.gradient - surrogate(surrogate.centre)[1]
        return cls(surrogate.centre, at_centre.log_likelihood, slope)

    def design_point(self, position: Floats, processes: Floats, filtered: Filtered) -> DesignPoint:
        """The filter's result with the correction taken off, so that different sweeps can be compared."""
        value = filtered.log_likelihood - self.value - (self.slope * (processes - self.centre)).sum(axis=1)
        return DesignPoint(position, processes, value, filtered.gradient - self.slope)


def placed(problem: Problem, vector: Floats, position: Floats) -> Floats:
    """A copy of `vector` in which this block is at `position`."""
    moved = vector.copy()
    moved[problem.densities.rest] = position
    return moved


def surrogate_density(
    problem: Problem, vector: Floats, surrogate: Likelihood, moving: NDArray[np.intp] | slice = slice(None)
) -> Density:
    """The block's log-density and its gradient, with the surrogate in place of the likelihood.

    Args:
        moving: The entries of the block that it is a function of.
    """
    moved, at = vector.copy(), problem.densities.rest[moving]

    def density(position: Floats) -> tuple[float, Floats]:
        moved[at] = position
        likelihood, slope = surrogate(problem.processes(moved))
        prior, gradient, _ = problem.densities.efficiency(moved, slope)
        return prior + likelihood.sum(), gradient[at]

    return density


def update_efficiency(
    problem: Problem, chain: Chain, vector: Floats, target_accept: float
) -> tuple[Floats, dict[str, Any]]:
    """Draw the misses' causes and then the block; return the new vector, and the sampler's statistics."""
    survey, proposal, rng = problem.survey, chain.proposal, chain.rng
    assert proposal is not None
    chain.latent.attribute_misses(survey, rng)
    block = _Block(problem, chain, vector)
    times: Sequence[float] = _SHORT if rng.random() < _SHORT_SHARE else _LONG
    if proposal.merged and len(survey.hits) > _MANY_CELLS * proposal.merged:
        times = times[:2]
    last, accepted = block.move(
        proposal.joint, proposal.root, times, proposal.separate, proposal.merged, record=chain.tuning
    )
    if proposal.separate:
        # Where the misses make the other block dear, these bins get further steps.
        for _ in range(min(len(survey.slot) // (_MISSES_PER_ROUND * len(survey.hits)), _MOST_ROUNDS)):
            block.move(proposal.joint[:0], proposal.root, (), proposal.separate)
        # Where the prior ties them closely, they also need to move with all others, if only a little.
        if proposal.whole_time:
            block.move(np.arange(len(proposal.whole_root)), proposal.whole_root, (proposal.whole_time,))
    if proposal.bins and chain.sweeps % _ALL_BINS_EVERY == 0:
        # One bin in a tail where the surrogate is too low would hold back every joint move.
        block.move(proposal.joint[:0], proposal.root, (), list(proposal.bins))
    chain.latent.set_curves(block.x if problem.exact else draw_paths(block.filtered, rng))

    if chain.tuning:
        factor = math.exp((last.acceptance_rate - target_accept) / (2 + chain.sweeps / 20))
        proposal.step_size = min(round(proposal.step_size * factor, 6), _LONGEST_STEP)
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
        self._filter = _cached_filter(self.counts)
        self.correction = Correction.of(fitted, self._filter(fitted.centre))
        self.surrogate = fitted._replace(
            slope=fitted.slope + self.correction.slope + self.proposal.error_slope
        )
        self.vector, self.x, self.diverged = vector, chain.latent.x, False
        self.filtered = self._filter(problem.processes(vector))

    def _coarse_filter(self, merged: int) -> Likelihood:
        """The filter on so many cells merged into one, made tangent to the surrogate at its centre."""
        (hits, misses, cell_days), centre = self.counts, self.surrogate.centre
        coarse, starts = self._filter, np.arange(0, len(hits), merged)
        if merged > 1:
            hits, misses = (np.add.reduceat(part, starts) for part in (hits, misses))
            coarse = _cached_filter(Counts(hits, misses, cell_days * merged))
        slope = self.surrogate(centre)[1] - coarse(centre).gradient

        def likelihood(processes: Floats) -> tuple[Floats, Floats]:
            filtered = coarse(processes)
            return filtered.log_likelihood + (slope * processes).sum(axis=1), filtered.gradient + slope

        return likelihood

    @cached_property
    def _gradient(self) -> Floats:
        """The surrogate density's gradient at the reference."""
        reference, rest = self.proposal.reference, self.problem.densities.rest
        return surrogate_density(self.problem, reference, self.surrogate)(reference[rest])[1]

    def move(
        self,
        entries: NDArray[np.intp],
        root: Floats,
        times: Sequence[float],
        bins: Sequence[int] = (),
        merged: int = 0,
        record: bool = False,
    ) -> tuple[Transition, bool]:
        """One proposal and one run of the filter; return the last trajectory, and whether it was accepted.

        Args:
            entries: The hyperparameters that move jointly.
            root: Of their inverse mass matrix.
            times: The lengths of their trajectories, which follow one another.
            bins: Bins to take Crank-Nicolson steps at the same time. No entry may be theirs.
            merged: See `Proposal`.
            record: Keep what the filter found, for the warm-up.
        """
        problem, chain, rng = self.problem, self.chain, self.chain.rng
        surrogate = self._coarse_filter(merged) if merged else self.surrogate
        density = surrogate_density(problem, self.vector, surrogate, entries)
        at, joint = problem.densities.rest[entries], self.vector.copy()
        last = Transition(joint[at], 0.0, 0, 1.0, False)
        for time in times:
            last = transition(density, joint[at], root, self.proposal.step_size, time, rng)
            joint[at], self.diverged = last.position, self.diverged or last.diverging
        proposed, hastings = propose_bins(problem, chain, bins, joint, self._gradient) if bins else (joint, 0)

        here, there = problem.processes(self.vector), problem.processes(proposed)
        new, taken = self._filter(there), np.zeros(WIDTH, dtype=bool)
        change = filters_change = new.log_likelihood - self.filtered.log_likelihood
        if problem.exact:
            moved_x, change = transport(self.counts, self.filtered, new, self.x)
            change = change[:N_BINS]
        together = [mag_bin for mag_bin in range(N_BINS) if mag_bin not in bins]
        error = change - surrogate(there)[0] + surrogate(here)[0]
        taken[together] = accepted = bool(times) and bool(error[together].sum() > -rng.standard_exponential())
        self.vector = joint if accepted else self.vector
        if bins:
            self.vector, moved = accept_bins(problem, chain, bins, self.vector, proposed, change + hastings)
            taken[moved] = True
        self.filtered = _where(taken, new, self.filtered)
        if problem.exact:
            self.x = np.where(taken, moved_x, self.x)
            length = _BLOCK_LENGTHS[rng.integers(len(_BLOCK_LENGTHS))]
            redraw_blocks(self.counts, self.filtered, self.x, length, rng)
        if record:
            chain.design.append(self.correction.design_point(proposed[problem.densities.rest], there, new))
            actual = filters_change + (self.proposal.error_slope * (there - here)).sum(axis=1)
            predicted = self.surrogate(there)[0] - self.surrogate(here)[0]
            chain.errors.append((there - here, change - filters_change, actual - predicted))
        return last, accepted


def _cached_filter(counts: Counts) -> Callable[[Floats], Filtered]:
    """The filter on these counts. A move asks several times for its ends."""
    known: dict[bytes, Filtered] = {}

    def run(processes: Floats) -> Filtered:
        if (key := processes.tobytes()) not in known:
            known[key] = filter_cells(counts, processes)
        return known[key]

    return run


def _where(taken: NDArray[np.bool_], new: Filtered, old: Filtered) -> Filtered:
    """The new result in the lanes `taken`, and the old in the others."""
    own = taken[:N_BINS]
    parts: Any = zip((own, own[:, None], taken, taken), new, old, strict=True)
    return Filtered._make(np.where(*each) for each in parts)
