"""Is the attitude right? Simulations from the paper's model, then the real RR Lyrae stars.

Give `simulated` or `real` as an argument to run one half.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.attitude_reference import draw_free_days, normalised_errors
from benchmarks.real_runs import rr_lyrae_run, work_folder
from gaiastate.diagnostics.attitude import PAPER_OFFSETS, attitude_table
from gaiastate.fits.attitude.data import read_observations, screen
from gaiastate.fits.attitude.fit import coordinates_at, fit_attitude, fit_days, smooth
from gaiastate.fits.attitude.posterior import fit_posterior
from gaiastate.models.attitude.paper import PaperModel
from gaiastate.storage.run_folder import RunFolder

SURVEYS, DAYS = 30, 30
misses = []


def check(passed, text):
    print("ok  " if passed else "MISS", text, flush=True)
    if not passed:
        misses.append(text)


def spread(values):
    return stats.median_abs_deviation(values, scale="normal")


def simulated():
    model, rng = PaperModel(), np.random.default_rng(0)
    start = np.array([parameter.guess for parameter in model.parameters])
    typical, daily, chi, converged = [], [], [], 0
    for seed in range(SURVEYS):
        location = rng.normal([0.25, 4.0, 0.0, 0.0], [0.3, 0.2, 40.0, 40.0])
        coordinates = location + [0.1, 0.15, 4.0, 6.0] * rng.standard_t(4, (DAYS, 4))
        values = np.column_stack([np.exp(coordinates[:, :2]), coordinates[:, 2:]])
        seen, truth = draw_free_days(values, 300, rng, substeps=2)
        numbers, days = zip(*seen.days(), strict=True)
        fit = fit_posterior(model, days, start, seed)
        converged += not fit.problems
        low, high = fit.groups["posterior"]["location"].quantile([0.05, 0.95], ("chain", "draw")).values
        typical.append((low < location) & (location < high))
        daily.append(
            (fit.groups["days"]["low"].values < values) & (values < fit.groups["days"]["high"].values)
        )
        schedule = partial(coordinates_at, np.array(numbers), coordinates)
        chi.append(normalised_errors(model, seen, truth, schedule)[30::60])
    chi = np.concatenate(chi)
    p_value = stats.kstest(chi, stats.chi2(3).cdf).pvalue
    check(
        p_value > 0.01, f"{len(chi)} normalised errors: mean {chi.mean():.2f} against 3, KS p = {p_value:.2f}"
    )
    check(converged == SURVEYS, f"{converged} of {SURVEYS} posteriors converged")
    low, high = stats.binom(4 * SURVEYS, 0.9).interval(0.99)
    covered = np.sum(typical)
    check(low <= covered <= high, f"90% intervals hold {covered} of {4 * SURVEYS} typical values")
    shares = np.mean(daily, axis=(0, 1))
    check(np.all(np.abs(shares - 0.9) < 0.05), f"90% intervals hold {shares.round(3)} of daily values")


def real(run):
    for model, method in (("guided", "posterior"), ("paper", "posterior"), ("paper", "ml")):
        result = fit_attitude(run, model=model, method=method)
        print(f"\n{model}, {method}: {RunFolder(run).stages()[result['stage']]['seconds']:.0f} s")
        print(attitude_table(run, model, method).to_string(index=False))
        print({key: round(value, 3) for key, value in result.items() if isinstance(value, int | float)})
        check(result["converged"], f"converged {result['problems'] or ''}")
        off = np.abs(np.subtract(result["across_scan_offsets"], PAPER_OFFSETS)).max()
        check(off < 1, f"across-scan offsets within {off:.2f} arcsec of the paper's")

    seen, ids = read_observations(RunFolder(run))
    mag = (
        pd.read_parquet(run / "detections.parquet")
        .groupby("source_id")["mag"]
        .median()
        .reindex(ids)
        .to_numpy()
    )
    held_out = np.random.default_rng(0).random(len(ids)) < 0.2
    held, data = seen[(held_out & (mag > 14))[seen.star]], screen(seen[~held_out[seen.star]])
    print(
        f"\n{len(held)} detections of {len(np.unique(held.star))} held-out stars with G > 14, none screened"
    )
    print(f"commanded law: {spread(held.across):.3f} arcsec across scan, {spread(held.along):.3f} along")
    for name, method in (("paper", "ml"), ("guided", "posterior")):
        model, numbers, fit = fit_days(data, name, method)
        found, own = (
            smooth(model, data.seen, held.t, numbers, fit.coordinates),
            (np.arange(len(held)), held.fov),
        )
        along, across = model.calibration(held, coordinates_at(numbers, fit.coordinates, held.t))
        along, across = held.along - along - found.along[own], held.across - across - found.across[own]
        far = np.mean(np.abs(across) > 3)
        text = f"{name}: {spread(across):.3f} arcsec across scan, {spread(along):.3f} along; {far:.2%} over 3"
        check(name == "paper" or (spread(across) <= 0.30 and spread(along) <= 0.15), text)
    plain = held.across - found.across[own], held.along - found.angles[:, 2]
    print(f"guided, as `predict` uses it: {spread(plain[0]):.3f} across scan, {spread(plain[1]):.3f} along")


if __name__ == "__main__":
    halves = sys.argv[1:] or ["simulated", "real"]
    if "simulated" in halves:
        simulated()
    if "real" in halves:
        with work_folder() as folder:
            real(rr_lyrae_run(folder))
    sys.exit(bool(misses))
