"""The converged default posterior against the paper's recipe.

The survey is simulated at the paper's size. Each step runs in a fresh process on all cores; a posterior's
time includes importing, reading, compiling from a warm cache, and writing. `--stars N` makes it smaller.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import psutil

import gaiastate
from benchmarks.checks import check


def flags_of(run, mean_bins=True):
    from gaiastate.fits.run_flags import read_flags
    from gaiastate.storage.run_folder import RunFolder

    return read_flags(RunFolder(run), mean_bins=mean_bins)


def prepare(folder, stars):
    survey = gaiastate.simulate(folder / "sky", stars=stars, release="dr2")
    start = time.perf_counter()
    result = gaiastate.prepare(survey.light_curves, folder / "run", sources=survey.sources)
    return {"seconds": time.perf_counter() - start, "flags": result["flags"]}


def posterior(folder):
    return gaiastate.fit(folder / "run")


def fill_caches(folder):
    prepare(folder, 1000)
    with warnings.catch_warnings(action="ignore", category=gaiastate.ConvergenceWarning):
        gaiastate.fit(folder / "run", draws=50)
    return {}


def recipe(folder):
    """Ten alternations, as published, and the seconds until its own test of convergence first passed."""
    from gaiastate.fits.baseline.maximum_likelihood import fit_point_estimate

    start, settled = time.perf_counter(), []
    flags = flags_of(folder / "run", mean_bins=False)
    fit_point_estimate(flags, alternations=10, on_settled=lambda: settled.append(time.perf_counter() - start))
    return {"settled": min(settled, default=None)}


def _measure(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return {"seconds": time.perf_counter() - start} | result


def fresh(function, *arguments):
    """Run in a new process, and watch the memory of it and its children, counting shared pages once."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        task, peak = pool.submit(_measure, function, *arguments), 0
        while wait([task], timeout=0.5).not_done:
            with suppress(psutil.Error):
                peak = max(
                    peak, sum(child.memory_full_info().pss for child in psutil.Process().children(True))
                )
    return task.result() | {"gb": peak / 1e9}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stars", type=int, default=550_737)
    stars = parser.parse_args().stars
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        prepared = fresh(prepare, folder, stars)
        print(f"{prepared['flags']:,} simulated flags, prepared in {prepared['seconds']:.0f} s", flush=True)
        fresh(fill_caches, folder / "small")
        ours = fresh(posterior, folder)
        print(f"posterior: {ours['seconds']:.0f} s, {ours['problems'] or 'converged'}", flush=True)
        theirs = fresh(recipe, folder)
    print(f"the paper's recipe: {theirs['seconds']:.0f} s, {theirs['gb']:.1f} GB")
    if theirs["settled"]:
        print(
            f"  posterior / recipe stopped at its own convergence: {ours['seconds'] / theirs['settled']:.3g}"
        )
    else:
        print("  the recipe had not converged after ten alternations")
    checks = [
        check("posterior / recipe", ours["seconds"] / theirs["seconds"], 0, 0.5),
        check("the posterior's memory, GB", ours["gb"], 0, 4),
        check("prepare / posterior", prepared["seconds"] / ours["seconds"], 0, 1),
    ]
    return ours["converged"] and all(checks)


if __name__ == "__main__":
    sys.exit(not main())
