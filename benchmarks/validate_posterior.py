"""Is the joint posterior right? Simulated data. Name checks to run only those: exact, ranks, realistic."""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import ndtr

sys.path.insert(0, str(Path(__file__).parents[1]))

import gaiastate
from gaiastate.fits.fit import open_state
from gaiastate.fits.posterior.blocks import Blocks
from gaiastate.fits.posterior.chain import Problem
from gaiastate.fits.posterior.sample import posterior_state, run_sampler
from gaiastate.fits.posterior.warmup import warm_up
from gaiastate.fits.run_flags import read_flags
from gaiastate.models.joint import joint_model
from gaiastate.models.options import MODELS
from gaiastate.models.survey import arrange
from gaiastate.parallel import core_count
from gaiastate.storage.run_folder import RunFolder
from tests.exact_posterior import HYPER, Exact, discrepancies, hyperparameters
from tests.synthetic import draw_flags, plain_flags

SIMULATIONS = 100


@cache
def blocks():
    return Blocks(joint_model(arrange(plain_flags([1800.0], 0, True), MODELS["hierarchical"])))


def start(flags, seed, chains, thinning=10):
    return warm_up(Problem(arrange(flags, MODELS["hierarchical"]), blocks()), seed, chains, thinning)


def free_values(sampler):
    return {name: draws for name, draws in sampler.stacked("values").items() if name != "processes"}


def check_exact():
    """Means within 0.25 sd and sds within 20% of a reference that shares no approximation."""
    problems = {
        "sparse, high efficiency": ([0, 150, 0, 100, 30], 12, 2.0, 0.2, 1.4, 0.4, 1.5),
        "dense, short gaps": ([500, 300], 5, 0.7, 0.04, 1.2, 0.5, 0.7),
        "low efficiency, gaps in doubt": ([0] * 14 + [250, 150, 60], 10, 2.0, 0.1, 0.0, 0.7, 1.0),
    }
    passed = True
    for seed, (name, problem) in enumerate(problems.items()):
        flags = draw_flags(np.random.default_rng(seed), *problem)[0]
        sampler = start(flags, seed, 4)
        run_sampler(sampler, 1000)
        state, exact = posterior_state(sampler), Exact(flags).sample(3000, seed)
        worst = discrepancies(flags, free_values(sampler), state, exact)
        curve = worst.pop("x")
        mean, sd = np.max(list(worst.values()), axis=0)
        gap = np.abs(state.outages[0].probability(flags.t) - exact["gap"].mean(axis=0)).max()
        print(
            f"{name}: worst of 65 hyperparameters {mean:.2f} sd, sd off by {sd:.0%}; "
            f"worst x {curve[0]:.2f} sd, sd off by {curve[1]:.0%}; worst gap probability off by {gap:.3f}"
        )
        passed &= max(mean, curve[0]) <= 0.25 and max(sd, curve[1]) <= 0.2
    return passed


def one_simulation(seed):
    """The quantile of each true value among its posterior draws, and whether intervals cover efficiencies."""
    rng = np.random.default_rng(1000 + seed)
    true = hyperparameters(rng.standard_normal(HYPER))
    counts = np.rint(1500 * 0.7 ** np.abs(np.arange(19) - rng.integers(19))).astype(int)
    names = ("q", "r", "level", "sd", "timescale")
    flags, efficiency, _ = draw_flags(rng, counts, 20, *(true[name] for name in names))
    sampler = start(flags, seed, 2, thinning=4)
    run_sampler(sampler, 200)
    ranks = {name: (draws < true[name]).mean(axis=(0, 1)) for name, draws in free_values(sampler).items()}
    state = posterior_state(sampler)
    at = np.searchsorted(state.cell_times, flags.t - state.cell_days / 2), flags.mag_bin
    curves = np.stack([state.curve_draws(b) for b in range(19)], axis=2)[:, *at]
    low, high = ndtr(np.quantile(curves, [0.05, 0.95], axis=0, method="weibull"))
    busiest = int(counts.argmax())
    # One bin per simulation keeps the ranks independent, as the uniformity test needs.
    single = {name: rank[busiest] if rank.ndim else rank for name, rank in ranks.items()}
    single["efficiency"] = (ndtr(curves[:, len(flags.t) // 2]) < efficiency[len(flags.t) // 2]).mean()
    covered = {name: np.mean((rank > 0.05) & (rank < 0.95)) for name, rank in ranks.items()}
    return single, covered, np.mean((low <= efficiency) & (efficiency <= high))


def check_ranks():
    """Simulation-based calibration: uniform ranks, and 90% intervals that cover 85 to 95%."""
    with ProcessPoolExecutor(core_count(), multiprocessing.get_context("spawn")) as pool:
        ranks, covered, efficiency = zip(*pool.map(one_simulation, range(SIMULATIONS)), strict=True)
    p_values = {}
    for name in ranks[0]:
        histogram = np.histogram([rank[name] for rank in ranks], bins=10, range=(0, 1))[0]
        p_values[name] = stats.chisquare(histogram).pvalue
        coverage = np.mean([c[name] for c in covered] if name in covered[0] else efficiency)
        print(f"{name:22}{histogram}  p = {p_values[name]:.3f}  coverage {coverage:.1%}")
    coverage = np.mean([list(c.values()) for c in covered]), np.mean(efficiency)
    print(
        f"{SIMULATIONS} simulations: hyperparameters covered {coverage[0]:.1%}, efficiency {coverage[1]:.1%}"
    )
    return min(p_values.values()) > 0.05 / len(p_values) and all(0.85 <= c <= 0.95 for c in coverage)


def check_realistic():
    """On a survey that the model did not generate: calibrated gaps, and less error than the baseline."""
    with tempfile.TemporaryDirectory() as scratch:
        survey, run = (
            gaiastate.simulate(Path(scratch, "sky"), stars=12000, release="dr2"),
            Path(scratch, "run"),
        )
        gaiastate.prepare(survey.light_curves, run, sources=survey.sources)
        flags, truth = read_flags(RunFolder(run)), survey.truth
        in_gap = truth.in_gap(flags.t)
        middle = flags.select(~in_gap & (np.abs(flags.offset) < 160))
        true_efficiency, errors, calibrated = truth.efficiency_at(middle.t, middle.mag_bin), {}, True
        for model, method in (("paper", "ml"), ("hierarchical", "posterior"), ("full", "posterior")):
            gaiastate.fit(run, model=model, method=method, draws=100 if method == "posterior" else None)
            state = open_state(run, model)
            # A model with no profile estimates the efficiency averaged across the scan.
            target = true_efficiency * (1 if model == "full" else truth.mean_profile)
            errors[model] = np.sqrt(
                np.mean((state.probability(middle) / state.observing(middle).clip(1e-3) - target) ** 2)
            )
            p, gap = state.outages[0].probability(flags.t[~flags.detected]), in_gap[~flags.detected]
            level = np.digitize(p, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
            count, expected, seen = (np.bincount(level, w, 8) for w in (None, p, gap))
            error = np.abs(expected - seen).sum() / count.sum()
            print(f"{model}: rms efficiency error {errors[model]:.4f}, gap calibration error {error:.2%}")
            for n, e, s in zip(count, expected, seen, strict=True):
                if n:
                    print(f"    {n:7d} misses at P(gap) = {e / n:.3f}: {s / n:.3f} in a gap")
            # Misses come in runs, so each level is held to a tolerance and not to binomial errors.
            near = np.abs(expected - seen)[count >= 200] <= 0.15 * count[count >= 200]
            calibrated &= method == "ml" or (error < 0.01 and near.all())
    return calibrated and max(errors["hierarchical"], errors["full"]) < errors["paper"]


if __name__ == "__main__":
    results = {name: globals()[f"check_{name}"]() for name in sys.argv[1:] or ("exact", "ranks", "realistic")}
    print(*(f"{name}: {'passed' if passed else 'MISSED'}" for name, passed in results.items()), sep="\n")
    sys.exit(not all(results.values()))
