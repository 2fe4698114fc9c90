"""Warm-up that all chains share: find the posterior's bulk, fit the surrogate there, and tune NUTS on it."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from gaiastate.fits.posterior.blocks import (
    EFFICIENCY,
    GAPS,
    Density,
    Nuts,
    Tuning,
    curvature,
    positive_inverse,
)
from gaiastate.fits.posterior.chain import Chain, Problem, Proposal
from gaiastate.fits.posterior.sampling import SEGMENT, Sampler
from gaiastate.models.efficiency.surrogate import BUMPS, Surrogate, fit_surrogate, quadratic_surrogate
from gaiastate.models.rounding import rounded
from gaiastate.parallel import map_threads
from gaiastate.progress import progress_bar

type Floats = NDArray[np.float64]

_CLIMBS = 16
_INFLATION = 1.3  # of the first designs, beyond the draws
_TAILS = 1.5  # of the last designs; a chain sticks in a tail where the surrogate is too low
_GOOD_ACCEPTANCE = 0.6
# The gap block stiffens with the number of outages drawn, so its steps must suit many more than warm-up saw.
_GAP_RIDGE, _LONGEST_STEP = 25.0, 0.4


def warm_up(problem: Problem, seed: int, chains: int, thinning: int = 10, most_burns: int = 3) -> Sampler:
    """Chains that are ready to sample. They started apart, each with no gaps known."""
    rng, *streams = np.random.default_rng(seed).spawn(chains + 1)
    scout = Chain(problem, problem.blocks.start, rng)
    with threadpool_limits(1), progress_bar("Warming up", 2 * _CLIMBS + 10) as advance:
        for _ in range(_CLIMBS):
            surrogate = _climb(scout)
            advance(1)
        _, draws = _tune(scout, EFFICIENCY, surrogate, [scout.position[EFFICIENCY]], 100)
        for _ in range(2):
            surrogate = _refit(scout, draws)
            tuning, draws = _tune(scout, EFFICIENCY, surrogate, draws, 120)
            advance(5)
        gap_tuning, gap_draws = _tune(scout, GAPS, surrogate, [scout.position[GAPS]], 100)
        starts = zip(rng.choice(gap_draws, chains), rng.choice(draws, chains), streams, strict=True)
        started = [Chain(problem, [gaps, rest], stream) for gaps, rest, stream in starts]
        sampler = Sampler(problem, Proposal(surrogate, [gap_tuning, tuning]), started, thinning)
        for _ in range(most_burns):
            # The burn-in's own exact evaluations cover the joint posterior, not just that for one gap path.
            segments = sampler.burn()
            seen = [evaluation for segment in segments for evaluation in segment.evaluations[SEGMENT // 5 :]]
            positions = np.array([evaluation.position for evaluation in seen])
            seen += sampler.evaluate(_widened(positions, _TAILS))
            surrogate = fit_surrogate(*map(np.array, list(zip(*seen, strict=True))[1:]))
            tuning, _ = _tune(scout, EFFICIENCY, surrogate, list(positions), 150)
            sampler.proposal = Proposal(surrogate, [gap_tuning, tuning])
            advance(_CLIMBS)
            if np.mean([stats["accepted"] for s in segments for stats in s.stats]) >= _GOOD_ACCEPTANCE:
                break
    return sampler


def _density(chain: Chain, block: int, surrogate: Surrogate) -> Density:
    return chain.problem.blocks.density(block, chain.position, chain.latent.data() | surrogate._asdict())


def _climb(chain: Chain) -> Surrogate:
    """Draw the gaps, move each block to the mode of a local quadratic, and draw the curves."""
    chain.latent.draw_switches(chain.rates, chain.rng)
    centre, step = chain.values()["processes"], 0.01
    here, *nearby = map_threads(chain.filter, [centre, *(centre + step * np.eye(3)[:, None])])
    bend = np.stack([(here.gradient - other.gradient) / step for other in nearby], axis=1)
    surrogate = quadratic_surrogate(centre, here.gradient, bend)
    chain.latent.draw_curves(here, chain.rng)
    for block in (GAPS, EFFICIENCY):
        chain.position[block] = rounded(_mode(_density(chain, block, surrogate), chain.position[block]), 10)
    return surrogate


def _mode(density: Density, start: Floats) -> Floats:
    return minimize(
        lambda position: tuple(-part for part in density(position)),
        start,
        jac=True,
        hess=lambda position: curvature(density, position),
        method="trust-exact",
        options={"maxiter": 10, "gtol": 0.1, "max_trust_radius": 2.0},
    ).x


def _widened(points: Floats, factor: float) -> Floats:
    """One of the points for each bump of the surrogate, moved `factor` times as far from their mean."""
    chosen = points[np.linspace(0, len(points) - 1, BUMPS).astype(int)]
    return chosen + (factor - 1) * (chosen - points.mean(axis=0))


def _refit(chain: Chain, draws: list[Floats]) -> Surrogate:
    """Fit the surrogate over a somewhat wider region than the draws cover."""
    blocks, gaps = chain.problem.blocks, chain.position[GAPS]
    design = _widened(np.array([blocks.values([gaps, draw])["processes"] for draw in draws]), _INFLATION)
    values, gradients = zip(*map_threads(lambda point: chain.filter(point)[:2], design), strict=True)
    return fit_surrogate(design, np.array(values), np.array(gradients))


def _tune(
    chain: Chain, block: int, surrogate: Surrogate, around: list[Floats], steps: int
) -> tuple[Tuning, list[Floats]]:
    """Adapt the step size, with the mean curvature `around` as the mass matrix; also return the draws."""
    density = _density(chain, block, surrogate)
    mass = np.mean([curvature(density, point) for point in around[:: 1 + len(around) // 12]], axis=0)
    if block == GAPS:
        mass += _GAP_RIDGE * np.eye(len(mass))
    tuning = Tuning(positive_inverse(rounded(mass, 6)), 0.2)
    sampler, draws = Nuts(tuning, chain.rng, adapt=True), [around[-1]]
    for _ in range(steps):
        position, stats = sampler.step(density, draws[-1])
        draws.append(position)
    step_size = min(float(rounded(stats["step_size_bar"], 14)), _LONGEST_STEP)
    return tuning._replace(step_size=step_size), draws[steps // 5 :]
