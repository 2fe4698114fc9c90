"""The posterior on real Gaia data: convergence, ESA's gap list, and held-out stars.

Arguments name the checks to run: rr_lyrae, pm_sample, quasars. The runs are those of real_runs.py.
"""

import sys

import numpy as np
import xarray as xr
from astropy.table import Table

import gaiastate
from benchmarks.bench_posterior import fresh
from benchmarks.checks import KnownMiss, check
from benchmarks.real_runs import quasar_run, rr_lyrae_run, work_folder
from gaiastate.diagnostics.compare import load_scores
from gaiastate.diagnostics.predictive import predictive_checks
from gaiastate.fits.run_flags import read_flags
from gaiastate.spacecraft.esa_gaps import esa_gaps
from gaiastate.state.stored import open_state
from gaiastate.storage.run_folder import RunFolder

IN_SAMPLE = {
    "runs": KnownMiss("rms score of the runs of misses", 2.3, 0.5),
    "time": KnownMiss("rms score of the detection rate by time", 1.5, 0.2),
}


def covered(t, gaps):
    inside = np.zeros(len(t), dtype=bool)
    for first, end in np.searchsorted(t, np.transpose([gaps["start"], gaps["end"]])):
        inside[first:end] = True
    return inside


def against_esa(run, gap_file):
    flags, listed = read_flags(RunFolder(run)), esa_gaps("dr3", "photometry")
    ours = covered(flags.t, Table.read(run / gap_file))
    rows = [slice(*ends) for ends in np.searchsorted(flags.t, listed[["start", "end"]].to_numpy())]
    found = [ours[row].mean() > 0.9 for row in rows if len(ours[row]) >= 10 and not flags.detected[row].any()]
    purity = covered(flags.t, listed)[ours].mean()
    print(f"  {gap_file}: {sum(found)} of ESA's {len(found)} empty rows found; purity {purity:.1%}")
    return all(found) and purity >= 0.95


def converges(run, model="full"):
    result = gaiastate.fit(run, model=model)
    stage = RunFolder(run).stages()[f"fit-{model}-posterior"]
    print(
        f"  {model}: R-hat {result['max_rhat']:.4f}, bulk ESS {result['min_ess']:.0f}, tail ESS "
        f"{result['min_tail_ess']:.0f}, {result['divergences']} divergences, "
        f"{result['gaps']} gaps, {stage['seconds']:.0f} s"
    )
    return result["converged"]


def describes_the_flags(run):
    """The report's predictive checks, and whether a prior holds a hyperparameter back."""
    checks, passed = predictive_checks(open_state(run), read_flags(RunFolder(run))), []
    for name, found in checks.items():
        inside, total = found.inside()
        label = f"{name}: {inside} of {total} points in their 90% band; rms score"
        rms, most = np.sqrt(np.array([np.sum(found.scores() ** 2), found.most_chi_square()]) / total)
        passed += [
            check(label, rms, 0, most, known=IN_SAMPLE.get(name)),
            name in IN_SAMPLE or not found.fails(),
        ]
    runs = checks["runs"]
    print("  runs, seen / expected:", (runs.observed / runs.band()[1].clip(1))[runs.tested()].round(2))
    tree = xr.open_datatree(run / "posterior.nc")
    shared = [name for name, prior in tree["prior"].items() if prior.ndim == 2]
    ranks = [float((tree["prior"][name] < tree["posterior"][name].median()).mean()) for name in shared]
    extreme = min(min(ranks), 1 - max(ranks))
    return all([*passed, check("the most extreme posterior median, as a prior quantile", extreme, 0.005, 1)])


def held_out(run, schemes, most_loss=1.0, known=None):
    tables = gaiastate.compare(run, held_out=schemes)
    passed = [check("log-loss on held-out stars", tables["stars"].loc["full", "log_loss"], 0, most_loss)]
    for scheme, table in tables.items():
        print(table[["log_loss", "log_loss_on_ccd", "calibration_error"]].to_string())
        error = table.loc["full", "calibration_error"]
        passed.append(check(f"calibration error on held-out {scheme}", error, 0, 0.005, known=known))
    return all(passed)


def small_probabilities(run):
    """Among held-out stars' transits with p from 0.01 to 0.3, as many are detected as predicted."""
    scores = load_scores(run)["stars"].sel(model="full")
    p = scores["expected"] / scores["count"].clip(1)
    small = scores[["count", "expected", "detected"]].where((p >= 0.01) & (p < 0.3)).sum()
    count, expected, detected = small.to_dataarray().to_numpy()
    label = f"{count:.0f} held-out transits with a mean p of {expected / count:.3f}: detected / expected"
    return check(label, detected / expected, 0.8, 1.25)


def rr_lyrae(run):
    gaiastate.fit(run, method="ml")
    passed = [converges(run), describes_the_flags(run), held_out(run, ["stars", "time"], most_loss=0.0811)]
    passed += [against_esa(run, name) for name in ("gaps.ecsv", "gaps-paper-ml.ecsv")]
    return all([*passed, small_probabilities(run)])


def pm_sample(run):
    """`pm.sample()` with no arguments agrees with `fit`, in under 4 GB."""
    gaiastate.fit(run)
    found, fitted = fresh(_pm_sample, run), xr.open_datatree(run / "posterior.nc")["posterior"]
    print(f"  pm.sample(): {found.pop('seconds'):.0f} s")
    passed, errors = check("its memory, GB", found.pop("gb"), 0, 4), []
    for name, ours in found.items():
        theirs = fitted[name].to_numpy().reshape(-1, *ours.shape[1:])
        ours, theirs = (np.log(v) if name[-1] in "qr" or "spread" in name else v for v in (ours, theirs))
        errors.append(
            (
                np.max(np.abs(ours.mean(0) - theirs.mean(0)) / theirs.std(0)),
                np.max(np.abs(ours.std(0) / theirs.std(0) - 1)),
            )
        )
    mean, sd = np.max(errors, axis=0)
    return all([passed, check("worst mean against fit's, sd", mean, 0, 0.25), check("worst sd", sd, 0, 0.2)])


def _pm_sample(run):
    import pymc as pm

    with gaiastate.build_model(run) as model:
        draws = pm.sample()["posterior"]
    return {v.name: np.concatenate(draws[v.name].to_numpy()) for v in model.free_RVs}


def quasars(run):
    known = KnownMiss("calibration error on held-out quasars", 0.0051, 0.0005)
    return all([held_out(run, ["stars"], known=known), converges(run)])


def main(folder, names):
    checks = {
        "rr_lyrae": (rr_lyrae, rr_lyrae_run),
        "pm_sample": (pm_sample, rr_lyrae_run),
        "quasars": (quasars, quasar_run),
    }
    passed = True
    for name in names or checks:
        print(name, flush=True)
        passed &= checks[name][0](checks[name][1](folder))
    return passed


if __name__ == "__main__":
    with work_folder() as folder:
        sys.exit(not main(folder, sys.argv[1:]))
