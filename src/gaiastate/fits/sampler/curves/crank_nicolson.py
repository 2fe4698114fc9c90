"""Metropolis moves of one bin's level, ε and l at a time.

The proposal is a preconditioned Crank-Nicolson step (Cotter et al. 2013) in whitened parameters z,

    z′ = z cos α + s ξ sin α,    ξ ~ Normal(0, I),    s² = (ν + |z|²) / χ²(ν + 3),

which is reversible for a Student's t with ν = 6 degrees of freedom. An angle α of π/2 all but forgets z.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from gaiastate.fits.rounding import rounded
from gaiastate.fits.sampler.chain import NO_GRADIENT, Chain, Problem
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]

_FREEDOM, _TARGET_ACCEPT, _SHORT_SHARE = 6, 0.45, 0.1
_LEAST_ANGLE, _MOST_ANGLE = 0.15, 2.0


def _step(
    position: Floats, centre: Floats, root: Floats, angle: float, rng: np.random.Generator
) -> tuple[Floats, float]:
    """A proposal from `position` = `centre` + `root` z, and the log of its Hastings ratio, t(z) / t(z′)."""
    z, angle = dgesv(root, position - centre)[2], angle * rng.uniform(0.7, 1.2)
    if rng.random() < _SHORT_SHARE:  # frees a chain from a place where the t is much too low
        angle /= 4
    scale = math.sqrt((_FREEDOM + z @ z) / rng.chisquare(_FREEDOM + len(z)))
    moved = math.cos(angle) * z + math.sin(angle) * scale * rng.standard_normal(len(z))
    hastings = (_FREEDOM + len(z)) / 2 * math.log((_FREEDOM + moved @ moved) / (_FREEDOM + z @ z))
    return rounded(centre + root @ moved), hastings


def propose_bins(
    problem: Problem, chain: Chain, bins: Sequence[int], vector: Floats, gradient: Floats
) -> tuple[Floats, Floats]:
    """`vector` with new values for these `bins`, and the log of each bin's Hastings ratio.

    Args:
        gradient: Of the surrogate posterior at the proposal's reference. A Newton step from there centres the
            t, so that it follows the present counts but not the present values.
    """
    proposal, proposed, hastings = chain.proposal, vector.copy(), np.zeros(N_BINS)
    assert proposal is not None
    for mag_bin in bins:
        entries, rows, root = proposal.bins[mag_bin]
        at = problem.densities.rest[entries]
        centre = proposal.reference[at] + rows @ gradient
        proposed[at], hastings[mag_bin] = _step(vector[at], centre, root, chain.angles[mag_bin], chain.rng)
    return proposed, hastings


def accept_bins(
    problem: Problem, chain: Chain, bins: Sequence[int], vector: Floats, proposed: Floats, log_ratios: Floats
) -> tuple[Floats, list[int]]:
    """Accept or refuse the bins one after another, as the prior ties them; return the vector, and who moved.

    Args:
        log_ratios: The log of each bin's Metropolis-Hastings ratio, but for the prior.
    """
    assert chain.proposal is not None
    prior, taken = problem.densities.efficiency(vector, NO_GRADIENT)[0], []
    for mag_bin in bins:
        at, moved = problem.densities.rest[chain.proposal.bins[mag_bin].entries], vector.copy()
        moved[at] = proposed[at]
        moved_prior = problem.densities.efficiency(moved, NO_GRADIENT)[0]
        if accepted := moved_prior - prior + log_ratios[mag_bin] > -chain.rng.standard_exponential():
            vector, prior = moved, moved_prior
            taken.append(mag_bin)
        if chain.tuning:
            angle = chain.angles[mag_bin] * math.exp(0.1 * (int(accepted) - _TARGET_ACCEPT))
            chain.angles[mag_bin] = min(max(angle, _LEAST_ANGLE), _MOST_ANGLE)
    return vector, taken
