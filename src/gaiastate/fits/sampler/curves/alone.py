"""Metropolis moves of one bin's level, ε and l at a time, for the bins whose curves are far from Gaussian."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from gaiastate.fits.rounding import rounded
from gaiastate.fits.sampler.chain import NO_PULL, Alone, Chain, Problem
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]

_FREEDOM, _TARGET_ACCEPT, _SHORT_SHARE = 6, 0.45, 0.1
_SHORTEST, _LONGEST = 0.15, 2.0  # turns


def turned(
    position: Floats, centre: Floats, root: Floats, turn: float, rng: np.random.Generator
) -> tuple[Floats, float]:
    """A proposal, and the log of its Hastings ratio.

    It turns through an angle that is reversible under a Student's t; π/2 gives an independent draw.
    """
    z, angle = dgesv(root, position - centre)[2], turn * rng.uniform(0.7, 1.2)
    if rng.random() < _SHORT_SHARE:  # frees a chain from a place where the t is much too low
        angle /= 4
    scale = math.sqrt((_FREEDOM + z @ z) / rng.chisquare(_FREEDOM + len(z)))
    moved = math.cos(angle) * z + math.sin(angle) * scale * rng.standard_normal(len(z))
    hastings = (_FREEDOM + len(z)) / 2 * math.log((_FREEDOM + moved @ moved) / (_FREEDOM + z @ z))
    return rounded(centre + root @ moved), hastings


def nudged(turn: float, accepted: bool) -> float:
    """The turn after one more proposal in the tuning."""
    return min(max(turn * math.exp(0.1 * (int(accepted) - _TARGET_ACCEPT)), _SHORTEST), _LONGEST)


def propose_alone(
    problem: Problem, chain: Chain, lone: dict[int, Alone], vector: Floats, pull: Floats
) -> tuple[Floats, Floats]:
    """New values for the `lone` bins, and the log of each bin's Hastings ratio.

    Args:
        pull: The gradient of the block's density at the proposal's reference. A Newton step centres the t.
    """
    proposal, proposed, hastings = chain.proposal, vector.copy(), np.zeros(N_BINS)
    assert proposal is not None
    for mag_bin, (own, rows, root) in lone.items():
        at = problem.densities.rest[own]
        centre = proposal.reference[at] + rows @ pull
        proposed[at], hastings[mag_bin] = turned(vector[at], centre, root, chain.turns[mag_bin], chain.rng)
    return proposed, hastings


def accept_alone(
    problem: Problem,
    chain: Chain,
    lone: dict[int, Alone],
    vector: Floats,
    proposed: Floats,
    gains: Floats,
    taken: NDArray[np.bool_],
) -> Floats:
    """Accept the bins one after another, as the prior ties them, and mark them in `taken`.

    Args:
        gains: The log of each bin's Metropolis ratio, but for the prior.
    """
    prior = problem.densities.efficiency(vector, NO_PULL)[0]
    for mag_bin, (own, *_) in lone.items():
        at, moved = problem.densities.rest[own], vector.copy()
        moved[at] = proposed[at]
        moved_prior = problem.densities.efficiency(moved, NO_PULL)[0]
        if moved_prior - prior + gains[mag_bin] > -chain.rng.standard_exponential():
            vector, prior, taken[mag_bin] = moved, moved_prior, True
        if chain.tuning:
            chain.turns[mag_bin] = nudged(chain.turns[mag_bin], taken[mag_bin])
    return vector
