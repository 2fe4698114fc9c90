"""Covariates on the real RR Lyrae stars. Arguments name checks: injected, noise, cost."""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import gaiastate
from benchmarks.checks import check
from benchmarks.real_runs import rr_lyrae_run, work_folder
from gaiastate.fits.run_flags import read_flags
from gaiastate.state.stored import open_state
from gaiastate.storage.run_folder import RunFolder

KEPT = 0.9  # the share of their detections that half of the stars keep


def run_of(flags, path):
    def build(scratch):
        flags.to_parquet(scratch / "flags.parquet")
        return {"flags": len(flags), "release": "dr3"}

    with RunFolder(path).locked(create=True):
        RunFolder(path).stage("flags", build, {})
    return path


def fitted(title, run, **options):
    """A fit's summary, and its CPU seconds with those of its chains' processes."""
    start = sum(os.times()[:4])
    result = gaiastate.fit(run, **options)
    for child in multiprocessing.active_children():
        child.join()
    seconds = sum(os.times()[:4]) - start
    with xr.open_datatree(run / result["file"]) as tree:
        draws = tree["posterior"].sizes["draw"]
    print(f"{title}: {result['problems'] or 'converged'} in {draws} draws a chain, {seconds:.0f} s of CPU")
    for name, effect in result.get("effects", {}).items():
        print(f"  {name}:", ", ".join(f"{key} {value:.3g}" for key, value in effect.items()), flush=True)
    return result, seconds


def covers_zero(result, name):
    """By the interval that users are told to quote."""
    effect = result["effects"][name]
    return check(f"0 in the widened 90% interval of {name}", 0, effect["wide_low"], effect["wide_high"])


def recovered(real, damaged, stars):
    """The damaged run's predictions against the real one's, and whether the effect trades against a level."""
    flags, state = read_flags(RunFolder(real)), open_state(damaged, "covariates")
    before, flags = open_state(real).probability(flags), state.with_fitted_covariates(flags)
    after, hit = state.probability(flags), np.isin(flags.star, stars["source_id"][stars["half"]])
    with xr.open_datatree(damaged / "posterior-covariates.nc") as tree:
        posterior = tree["posterior"].to_dataset()
        correlation = xr.corr(
            posterior["effect"].sel(covariate="half"), posterior["level"], ("chain", "draw")
        )
    return [
        check("share kept by that half", after[hit].sum() / before[hit].sum(), KEPT - 0.015, KEPT + 0.015),
        check("share kept by the others", after[~hit].sum() / before[~hit].sum(), 0.985, 1.015),
        check("largest correlation of that effect with a level", float(abs(correlation).max()), 0, 0.3),
    ]


def main(prepared, scratch, names):
    flags, rng = pd.read_parquet(prepared / "flags.parquet"), np.random.default_rng(0)
    ids = flags["source_id"].unique()
    stars = pd.DataFrame(
        {"source_id": ids, "half": rng.random(len(ids)) < 0.5, "noise": rng.normal(size=len(ids))}
    )
    lost = flags["source_id"].isin(ids[stars["half"]]) & (rng.random(len(flags)) > KEPT)
    damaged = flags.assign(detected=flags["detected"] & ~lost, rejected=flags["rejected"] & ~lost)
    real, damaged = run_of(flags, scratch / "real"), run_of(damaged, scratch / "damaged")

    passed = []
    if "injected" in names:
        result, _ = fitted("10% more losses in half of the stars", damaged, covariates=stars)
        gaiastate.fit(prepared)
        passed += [result["converged"], *recovered(prepared, damaged, stars), covers_zero(result, "noise")]
    if {"noise", "cost"} & set(names):
        result, seconds = fitted("The real flags, with two covariates of pure noise", real, covariates=stars)
        passed += [result["converged"], *(covers_zero(result, name) for name in ("half", "noise"))]
    if "cost" in names:
        result, plain = fitted("The real flags", real)
        passed += [
            result["converged"],
            check("CPU with two covariates, over the plain fit's", seconds / plain, 0, 2),
        ]
    return passed


if __name__ == "__main__":
    with work_folder() as work, tempfile.TemporaryDirectory() as folder:
        sys.exit(
            not all(main(rr_lyrae_run(work), Path(folder), sys.argv[1:] or ["injected", "noise", "cost"]))
        )
