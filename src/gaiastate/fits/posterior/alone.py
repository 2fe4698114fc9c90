"""Metropolis moves of one bin's level, ε and l at a time, for the bins whose curves are far from Gaussian."""

import math

import numpy as np
from numpy.typing import NDArray

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.fits.posterior.chain import NO_PULL, Chain, Problem
from gaiastate.models.rounding import rounded

type Floats = NDArray[np.float64]

_FREEDOM, _TARGET_ACCEPT = 6, 0.45
_SHORTEST, _LONGEST = 0.15, 2.0  # turns


def propose_alone(problem: Problem, chain: Chain, vector: Floats, pull: Floats) -> tuple[Floats, Floats]:
    """New values for those bins, and the log of each bin's Hastings ratio.

    Each turns through an angle that is reversible under a Student's t; π/2 gives an independent draw.

    Args:
        pull: The gradient of the block's density at the proposal's reference. A Newton step centres the t.
    """
    proposal, rng, proposed, hastings = chain.proposal, chain.rng, vector.copy(), np.zeros(N_BINS)
    assert proposal is not None
    for mag_bin, (own, rows, root) in proposal.alone.items():
        at, turn = problem.densities.rest[own], chain.turns[mag_bin] * rng.uniform(0.7, 1.2)
        centre = proposal.reference[at] + rows @ pull
        z = np.linalg.solve(root, vector[at] - centre)
        scale = math.sqrt((_FREEDOM + z @ z) / rng.chisquare(_FREEDOM + len(z)))
        moved = math.cos(turn) * z + math.sin(turn) * scale * rng.standard_normal(len(z))
        proposed[at] = rounded(centre + root @ moved)
        hastings[mag_bin] = (
            (_FREEDOM + len(z)) / 2 * math.log((_FREEDOM + moved @ moved) / (_FREEDOM + z @ z))
        )
    return proposed, hastings


def accept_alone(
    problem: Problem, chain: Chain, vector: Floats, proposed: Floats, gains: Floats, taken: NDArray[np.bool_]
) -> Floats:
    """Accept the bins one after another, as the prior ties them, and mark them in `taken`.

    Args:
        gains: The log of each bin's Metropolis ratio, but for the prior.
    """
    assert chain.proposal is not None
    prior = problem.densities.efficiency(vector, NO_PULL)[0] if chain.proposal.alone else 0
    for mag_bin, (own, *_) in chain.proposal.alone.items():
        at, moved = problem.densities.rest[own], vector.copy()
        moved[at] = proposed[at]
        moved_prior = problem.densities.efficiency(moved, NO_PULL)[0]
        if moved_prior - prior + gains[mag_bin] > -chain.rng.standard_exponential():
            vector, prior, taken[mag_bin] = moved, moved_prior, True
        if chain.tuning:
            nudged = chain.turns[mag_bin] * math.exp(0.1 * (int(taken[mag_bin]) - _TARGET_ACCEPT))
            chain.turns[mag_bin] = min(max(nudged, _SHORTEST), _LONGEST)
    return vector
