"""The converged posterior against the paper's recipe, and each kernel against its plain form.

The survey is simulated at the paper's size. Each step runs in a fresh process on all cores; a posterior's
time includes importing, reading, compiling from a warm cache, and writing. `--stars N` makes it smaller.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import gaiastate


def flags_of(run):
    from gaiastate.fits.run_flags import read_flags
    from gaiastate.storage.run_folder import RunFolder

    return read_flags(RunFolder(run))


def prepare(folder, stars):
    survey = gaiastate.simulate(folder / "sky", stars=stars, release="dr2")
    start = time.perf_counter()
    result = gaiastate.prepare(survey.light_curves, folder / "run", sources=survey.sources)
    return {"seconds": time.perf_counter() - start, "flags": result["flags"]}


def posterior(folder, model):
    return gaiastate.fit(folder / "run", model=model)


def fill_caches(folder):
    prepare(folder, 1000)
    with warnings.catch_warnings(action="ignore", category=gaiastate.ConvergenceWarning):
        gaiastate.fit(folder / "run", model="hierarchical", draws=50)
    return {}


def recipe(folder):
    from gaiastate.fits.baseline.maximum_likelihood import fit_point_estimate

    fit_point_estimate(flags_of(folder / "run"), alternations=10, stop_early=False)
    return {}


def _measure(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return {
        "seconds": time.perf_counter() - start,
        "cpu": usage.ru_utime,
        "gb": usage.ru_maxrss / 1e6,
    } | result


def fresh(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function, *arguments).result()


def fastest(function):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def kernels(folder):
    from hmmlearn.hmm import CategoricalHMM

    from gaiastate.fits.posterior.blocks import GAPS, Blocks
    from gaiastate.models.efficiency.cells import draw_paths, filter_cells
    from gaiastate.models.efficiency.recursion import efficiency_log_likelihood, smooth_efficiency
    from gaiastate.models.gaps.recursion import gap_log_likelihood, smooth_gaps, switching_rates
    from gaiastate.models.gaps.scan import lay_out
    from gaiastate.models.joint import joint_model
    from gaiastate.models.latent import Latent
    from gaiastate.models.options import MODELS
    from gaiastate.models.survey import arrange

    flags, rng = flags_of(folder / "run"), np.random.default_rng(0)
    survey, rates = arrange(flags, MODELS["hierarchical"]), switching_rates(3.0, 0.1, True)
    latent, blocks, processes = (
        Latent(survey),
        Blocks(joint_model(survey)),
        np.tile([1.3, -1.0, 0.0], (19, 1)),
    )
    latent.draw_switches(lambda _: rates, rng)
    gap_data = flags.t, flags.detected, np.full(len(flags.t), 0.9), rates
    bins = [(flags.t[m], flags.detected[m], np.zeros(m.sum(), bool)) for m in flags.mag_bin == np.c_[:19]]
    filtered, used = filter_cells(latent.counts, processes), blocks.density(GAPS, blocks.start, latent.data())

    runs = survey.switches[0].runs
    whole = lay_out(flags.t, runs, np.ones(len(runs.bounds) - 1, dtype=bool))
    data = whole._asdict() | {
        "transitions": whole.weights,
        "miss_chance": 1 - 0.9 * (whole.dt > 0) * whole.possible_in_gap,
    }
    summed = blocks.density(GAPS, blocks.start, data)
    peer = CategoricalHMM(2, n_features=2, implementation="scaling")
    peer.startprob_, peer.transmat_ = np.array([0.1, 0.9]), np.array([[0.999, 0.001], [1e-5, 1 - 1e-5]])
    peer.emissionprob_, symbols = np.array([[1.0, 0.0], [0.1, 0.9]]), flags.detected.astype(int)[:, None]

    timed = {
        "gap likelihood: plain Numba, value": lambda: gap_log_likelihood(*gap_data),
        "gap likelihood: hmmlearn, value (equal steps, constant efficiency)": lambda: peer.score(symbols),
        "gap likelihood: scan over every run of misses, value and gradient": lambda: summed(
            blocks.start[GAPS]
        ),
        "gap likelihood: scan as the sampler uses it, value and gradient": lambda: used(blocks.start[GAPS]),
        "gap path: plain smoother": lambda: smooth_gaps(*gap_data),
        "gap path: draw over every run of misses": lambda: latent.draw_switches(lambda _: rates, rng),
        "gap path: draw as the sampler does it, in turns": lambda: latent.draw_switches(
            lambda _: rates, rng, 0
        ),
        "probit filter: plain Numba, value": lambda: [efficiency_log_likelihood(*b, 1.0, 1.0) for b in bins],
        "probit filter: cells in SIMD lanes, value and gradient": lambda: filter_cells(
            latent.counts, processes
        ),
        "curves: plain filter and smoother": lambda: [smooth_efficiency(*b, 1.0, 1.0) for b in bins],
        "curves: draw in SIMD lanes, after the filter": lambda: draw_paths(filtered, rng),
    }
    for name, function in timed.items():
        print(f"{1e9 * fastest(function) / len(flags.t):9.3f} ns per flag  {name}", flush=True)
    return {}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stars", type=int, default=550_737)
    stars = parser.parse_args().stars
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        prepared = fresh(prepare, folder, stars)
        print(f"{prepared['flags']:,} simulated flags, prepared in {prepared['seconds']:.0f} s", flush=True)
        fresh(kernels, folder)
        fresh(fill_caches, folder / "small")
        ours = fresh(posterior, folder, "hierarchical")
        print(
            f"posterior: {ours['seconds']:.0f} s ({ours['cpu']:.0f} s CPU), {ours['gb']:.1f} GB, R-hat "
            f"{ours['max_rhat']:.4f}, ESS {ours['min_ess']:.0f}, {ours['divergences']} divergences",
            flush=True,
        )
        theirs = fresh(recipe, folder)
    ratio = ours["seconds"] / theirs["seconds"]
    print(f"the paper's recipe: {theirs['seconds']:.0f} s ({theirs['cpu']:.0f} s CPU), {theirs['gb']:.1f} GB")
    print(f"posterior / recipe = {ratio:.3f} (target 0.5, aim 0.1)")
    print(f"prepare / posterior = {prepared['seconds'] / ours['seconds']:.2f} (target 1)")
    return ours["converged"] and ratio <= 0.5 and ours["gb"] <= 6 and prepared["seconds"] <= ours["seconds"]


if __name__ == "__main__":
    sys.exit(not main())
