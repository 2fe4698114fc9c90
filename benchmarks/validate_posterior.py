"""Is the default model's posterior right? Simulated data. Arguments name checks: exact, ranks, flat."""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import ndtr

import gaiastate
from gaiastate.data_prep.simulation import truth
from gaiastate.fits.run_flags import read_flags
from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.chain import Problem
from gaiastate.fits.sampler.densities import Densities
from gaiastate.fits.sampler.results import named_draws, posterior_state
from gaiastate.fits.sampler.sampling import Sampler
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.joint import joint_model
from gaiastate.models.options import MODELS
from gaiastate.parallel import core_count
from gaiastate.state.stored import open_state
from gaiastate.storage.run_folder import RunFolder
from tests.exact_full import EFFECT_SD, HYPER, SCALES, ExactFull, hyperparameters, priors
from tests.synthetic import REAL, START, covariate_factor, draw_covariates, draw_full, plain_flags

SIMULATIONS = 200


@cache
def compiled(with_covariates):
    flags = plain_flags(START + np.arange(99), 0, True)
    covariates = draw_covariates(np.random.default_rng(0), flags)[0] if with_covariates else None
    model = joint_model(arrange(flags, MODELS["full"], covariates=covariates), priors(2 * with_covariates))
    return model, Densities(model)


def sample(flags, seed, draws, thinning, covariates=None):
    """One chain, with the profile known: the free variables by name, and the state."""
    model, densities = compiled(covariates is not None)
    survey = arrange(flags, MODELS["full"], flat_profile(), covariates=covariates)
    sampler = Sampler(Problem(survey, densities), seed, chains=1)
    sampler.advance(draws, thinning)
    values = named_draws(model, densities, sampler.vectors())
    return {name: values[name][0] for name in densities.names}, posterior_state(sampler)


def in_processes(function, items):
    with ProcessPoolExecutor(core_count(), multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, items))


def one_reference(seed):
    """Real efficiencies; the second survey has five times the real number of outages, and a poorer bin.

    The third has two covariates. One has no effect, so that its posterior spans the kink at 0.
    """
    rng, count, days = np.random.default_rng(seed), 6000, 30
    t = START + np.sort(rng.choice(days * 1440, count, replace=False) + 0.5) / 1440
    flags = plain_flags(t, rng.choice([1, 2], count), True)._replace(
        site=rng.choice(2, count).astype(np.int8)
    )
    covariates, z, survival = None, None, 1.0
    if seed == 2:
        flags = flags._replace(site=flags.site + np.int8(7) * (rng.random(count) < 0.5))
        covariates, z = draw_covariates(rng, flags)
        survival = covariate_factor(z, [-0.08, 0])
    busier = {name: REAL[name] / 5 for name in ("short_q", "brief_q", "row_q", "burst_q")}
    true = REAL | (busier | {"level": np.linspace(3.0, -9, 19)} if seed == 1 else {})
    flags = draw_full(rng, flags, true, survival)[0]
    (values, state), reference = sample(flags, seed, 8000, 10, covariates), ExactFull(flags, z)
    exact, errors = reference.sample(4000, seed), {}
    logged = [name for name in values if name in SCALES or name.endswith("spread")]
    pairs = {
        name: [np.log(v[name]) if name in logged else v[name] for v in (values, exact)] for name in values
    }
    moments = {name: (ours.mean(axis=0), ours.std(axis=0), theirs) for name, (ours, theirs) in pairs.items()}
    cells = np.unique((4 * state.cell_times).astype(int), return_index=True)[1]
    moments["x"] = (
        *(state.moments[name][cells][:, reference.bins].T for name in ("x_mean", "x_sd")),
        exact["x"],
    )
    for name, (mean, sd, theirs) in moments.items():
        scale = theirs.std(axis=0)
        errors[name] = np.max(np.abs(mean - theirs.mean(axis=0)) / scale), np.max(np.abs(sd / scale - 1))
    gap = np.abs(state.outages[0].probability(t[~flags.detected]) - exact["gap"].mean(axis=0)).max()
    if covariates is not None:
        print("with covariates: worst effect {:.2f} sd, sd off by {:.0%}".format(*errors["effect"]))
    curve, (mean, sd) = errors.pop("x"), np.max(list(errors.values()), axis=0)
    noise = array_stats.mcse(exact["x"][None], method="sd", chain_axis=0, draw_axis=1) / exact["x"].std(
        axis=0
    )
    print(
        f"{count} flags, {(~flags.detected).sum()} misses: "
        f"worst of the hyperparameters {mean:.2f} sd, "
        f"sd off by {sd:.0%}; worst x {curve[0]:.2f} sd, sd off by {curve[1]:.0%} "
        f"(the reference's own standard error reaches {noise.max():.0%}); "
        f"worst P(gap) off by {gap:.3f}",
        flush=True,
    )
    return max(mean, curve[0]) <= 0.25 and max(sd, curve[1]) <= 0.2 and gap <= 0.1


def check_exact():
    """Means within 0.25 sd, sds within 20% and P(gap) within 0.1 of a reference that shares no code."""
    return all(in_processes(one_reference, range(3)))


def one_simulation(seed):
    """The quantile of each true value among its posterior draws, and whether intervals cover efficiencies.

    Every second survey has two covariates.
    """
    rng = np.random.default_rng(1000 + seed)
    true, busiest = hyperparameters(rng.standard_normal(HYPER)), rng.integers(19)
    shares = 0.6 ** np.abs(np.arange(19) - busiest)
    t = np.sort(rng.uniform(START, START + 60, 38_000))  # as many a day as the real RR Lyrae stars give
    flags = plain_flags(t, rng.choice(19, len(t), p=shares / shares.sum()), True, rng)
    covariates, survival = None, 1.0
    if seed % 2:
        (covariates, z), true["effect"] = draw_covariates(rng, flags), rng.normal(0, EFFECT_SD, 2)
        survival = covariate_factor(z, true["effect"])
    flags, x, _ = draw_full(rng, flags, true, survival)
    values, state = sample(flags, seed, 400, 4, covariates)
    ranks = {name: (draws < true[name]).mean(axis=0) for name, draws in values.items()}
    ranks |= {f"effect {k}": rank for k, rank in enumerate(ranks.pop("effect", ()))}
    cells = np.unique((4 * state.cell_times).astype(int), return_index=True)[1]
    curves, x = ndtr(state.curve_draws(busiest)[:, cells]), ndtr(x[:, busiest])
    # Stored curves are rounded to 1/12 in x, so the intervals are those that users get, from the moments.
    # They are centred to give the mean efficiency. Those about the mean of x test the sampler alone.
    centre, sd = (part[cells] for part in state.gaussian(busiest))
    centres = np.array([centre, state.moments["x_mean"][cells, busiest]])
    scores = (np.clip(stats.norm.ppf(x), -9, 9) - centres) / sd
    # One bin and one time per simulation keep the ranks independent, as the uniformity test needs.
    single = {name: rank[busiest] if rank.ndim else rank for name, rank in ranks.items()}
    single["efficiency"] = (curves[:, len(x) // 2] < x[len(x) // 2]).mean()
    covered = {name: (0.05 < rank < 0.95) for name, rank in single.items()}
    covered["efficiency"], about_mean = np.mean(np.abs(scores) < stats.norm.ppf(0.95), axis=1)
    return single, covered, about_mean


def check_ranks():
    """Simulation-based calibration: uniform ranks, and 90% intervals that cover 85 to 95%."""
    ranks, covered, about_mean = zip(*in_processes(one_simulation, range(SIMULATIONS)), strict=True)
    p_values, coverage = {}, {name: np.mean([c[name] for c in covered if name in c]) for name in covered[1]}
    for name in ranks[1]:
        histogram = np.histogram([rank[name] for rank in ranks if name in rank], bins=10, range=(0, 1))[0]
        p_values[name] = stats.chisquare(histogram).pvalue
        print(f"{name:22}{histogram}  p = {p_values[name]:.3f}  coverage {coverage[name]:.1%}")
    # The cells and parameters of one survey err together, so each survey counts once in a standard error.
    by_survey = np.array([(c.pop("efficiency"), np.mean(list(c.values()))) for c in covered])
    pooled, errors = by_survey.mean(axis=0), stats.sem(by_survey)
    for name, share, error in zip(("efficiencies", "hyperparameters"), pooled, errors, strict=True):
        print(f"{SIMULATIONS} simulations: 90% intervals hold {share:.1%} ± {error:.1%} of the {name}")
    print(
        f"centred on the mean of x, they hold {np.mean(about_mean):.1%} ± {stats.sem(about_mean):.1%} of the "
        f"efficiencies; the difference has a standard error of {stats.sem(about_mean - by_survey[:, 0]):.1%}"
    )
    return min(p_values.values()) > 0.05 / len(p_values) and all(0.85 <= c <= 0.95 for c in pooled)


def check_flat():
    """Variable stars that are detected at 70% whatever their magnitude are fitted within 0.03 of that."""
    varying = truth._efficiency

    def flat(*arguments):
        table = varying(*arguments)
        table.iloc[:, 1:] = np.float32(0.7)
        return table

    with tempfile.TemporaryDirectory() as scratch, patch.object(truth, "_efficiency", flat):
        survey, run = gaiastate.simulate(Path(scratch, "sky"), stars=30_000, days=150), Path(scratch, "run")
        gaiastate.prepare(survey.light_curves, run, sources=survey.sources)
        fit = gaiastate.fit(run)
        state, flags = open_state(run), read_flags(RunFolder(run))
        middle = flags.select(~survey.truth.in_gap(flags.t) & (np.abs(flags.offset) < 160))
    fitted = np.bincount(middle.mag_bin, state.probability(middle)) / np.bincount(middle.mag_bin)
    print(f"a true 0.70 is fitted as {fitted.round(3)}; {state.constrained.sum()} bins are constrained")
    print(fit["problems"] or "converged")
    return fit["converged"] and np.abs(fitted[state.constrained] - 0.7).max() <= 0.03


if __name__ == "__main__":
    results = {name: globals()[f"check_{name}"]() for name in sys.argv[1:] or ("exact", "ranks", "flat")}
    print(*(f"{name}: {'passed' if passed else 'MISSED'}" for name, passed in results.items()), sep="\n")
    sys.exit(not all(results.values()))
