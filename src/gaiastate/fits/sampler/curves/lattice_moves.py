"""Moves of one bin's process and curve on a lattice, with its bursts and the causes of its misses summed out.

They serve where the filter's Gaussian is poor, or where most misses could as well be the profile's.
"""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.rounding import rounded
from gaiastate.fits.sampler.chain import NO_PULL, Chain, Lattice, Problem
from gaiastate.fits.sampler.curves.alone import nudged, turned
from gaiastate.fits.sampler.curves.lattice import (
    STEEPEST,
    draw_points,
    lowest_points,
    steepest_step,
    sum_out,
    tabulate,
)
from gaiastate.fits.sampler.hamiltonian import curvature, inverse_root
from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.scopes import BURSTS

type Floats = NDArray[np.float64]

_BELOW, _ABOVE = 5.0, 4.7  # the usual window's reach from the mean of x, in units of ε
_LESSON_EVERY, _LESSONS_KEPT = 6, 15
_STEEP = 6.0  # a step in sds; a bin that takes one is so well measured that joint moves serve it


def move_on_lattices(problem: Problem, chain: Chain, vector: Floats, rates: Rates) -> Floats:
    """Return the new vector. The runs of bursts that every sweep redraws must be redrawn next."""
    x, start, proposal = chain.latent.x.copy(), vector, chain.proposal
    assert proposal is not None
    for mag_bin, lattice in list(chain.lattices.items()):
        moved, process, curve = _move(problem, chain, vector, rates, mag_bin, lattice)
        steepest = steepest_step(curve, process, problem.survey.cell_days)
        if steepest < STEEPEST:
            vector, x[:, mag_bin] = moved, curve
        if (
            chain.tuning
            and mag_bin not in proposal.apart
            and steepest > (STEEPEST if mag_bin in proposal.alone else _STEEP)
        ):
            del chain.lattices[mag_bin]
    chain.latent.set_curves(x)
    chain.count_jump(0, start, vector)
    return vector


def _move(
    problem: Problem, chain: Chain, vector: Floats, rates: Rates, mag_bin: int, lattice: Lattice
) -> tuple[Floats, Floats, Floats]:
    """A new vector, and the bin's process and curve."""
    (survey, densities), latent, rng, at = problem, chain.latent, chain.rng, lattice.at

    def prior(values: Floats) -> tuple[float, Floats, Floats]:
        moved = vector.copy()
        moved[at] = values
        value, gradient, processes = densities.efficiency(moved, NO_PULL)
        return value, gradient[at], processes[mag_bin]

    # The window and the proposal's centre must not depend on the bin's present process or curve.
    _, pull, (level, log_sd, _) = prior(lattice.reference)
    reach = math.exp(log_sd) * (1 + 0.8 * rng.random() ** 2.5)  # now and then that of an ε in the tail
    step = reach * (_BELOW + _ABOVE) / WIDTH
    base = lowest_points(latent.x, mag_bin, level * math.hypot(1, reach) - _BELOW * reach, step)
    misses, hits = survey.bin_misses(mag_bin), survey.hits[:, mag_bin]
    chain_of_x = (
        *tabulate(tuple(misses), latent.off[BURSTS], latent.silenced, rates, hits, base, step),
        base,
        step,
    )

    def density(values: Floats) -> tuple[float, Floats, NDArray[np.float32]]:
        value, _, process = prior(values)
        likelihood, weights = sum_out(*chain_of_x, process, survey.cell_days)
        return value + likelihood, process, weights

    root, position = lattice.root, vector[at]
    centre = lattice.reference + root @ (root @ (lattice.slope - lattice.bend @ lattice.reference + pull))
    here = density(position)
    proposed, hastings = turned(position, centre, root, lattice.turn, rng)
    there = density(proposed)
    if accepted := there[0] - here[0] + hastings > -rng.standard_exponential():
        position, here = proposed, there
    if chain.tuning:
        lattice.turn = nudged(lattice.turn, accepted)
    if chain.tuning and (chain.sweeps % _LESSON_EVERY == 0 or not lattice.lessons):
        _learn(
            lattice,
            position,
            lambda values: prior(values)[:2],
            lambda values: sum_out(*chain_of_x, prior(values)[2], survey.cell_days)[0],
        )
    moved = vector.copy()
    moved[at] = position
    return moved, here[1], draw_points(*chain_of_x, here[1], survey.cell_days, here[2], rng.random(len(base)))


def _learn(
    lattice: Lattice,
    position: Floats,
    prior: Callable[[Floats], tuple[float, Floats]],
    likelihood: Callable[[Floats], float],
) -> None:
    """Take the likelihood's slope and bend about the reference into their running medians.

    Not means: a curve with one cell outside the usual window makes both far too large.
    """
    at, steps, unwhiten = lattice.reference, lattice.root, np.linalg.inv(lattice.root)
    middle = likelihood(at)
    up, down = (np.array([likelihood(at + sign * step) for step in steps]) - middle for sign in (1, -1))
    bend = np.diag(-up - down)
    for i, j in combinations(range(len(at)), 2):
        both = (steps[i] + steps[j]) / math.sqrt(2)
        along = 2 * middle - likelihood(at + both) - likelihood(at - both)
        bend[i, j] = bend[j, i] = along - (bend[i, i] + bend[j, j]) / 2
    bend, slope = unwhiten @ bend @ unwhiten, unwhiten @ (up - down) / 2
    if not np.isfinite(bend).all():
        return
    lattice.lessons = [*lattice.lessons, (slope + bend @ at, bend)]
    slopes, bends = map(np.array, zip(*lattice.lessons[-_LESSONS_KEPT:], strict=True))
    share, lattice.bend = 2 / (1 + len(lattice.lessons)), rounded(np.median(bends, axis=0))
    lattice.slope = rounded(np.median(slopes - bends @ at, axis=0) + lattice.bend @ at)
    lattice.prior_bend = rounded(lattice.prior_bend + share * (curvature(prior, at) - lattice.prior_bend))
    sizes, vectors = np.linalg.eigh(lattice.bend)
    lattice.root = inverse_root((vectors * np.maximum(sizes, 0)) @ vectors.T + lattice.prior_bend)
    lattice.reference = rounded(at + share / 2 * (position - at))
