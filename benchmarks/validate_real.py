"""The posterior on real Gaia data: convergence, ESA's gap list, and held-out stars.

Give a folder to keep the runs in, and finished stages are reused. Further arguments name the checks to run:
rr_lyrae, then pm_sample; quasars.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from astropy.table import Table

import gaiastate
from benchmarks.bench_posterior import fresh
from benchmarks.checks import check
from gaiastate.diagnostics.predictive import predictive_checks
from gaiastate.diagnostics.verdict import least_inside
from gaiastate.fits.run_flags import read_flags
from gaiastate.spacecraft.esa_gaps import esa_gaps
from gaiastate.state.stored import open_state
from gaiastate.storage.run_folder import RunFolder

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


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
    """The report's check of the runs of misses passes, and no prior holds a hyperparameter back."""
    inside, total = predictive_checks(open_state(run), read_flags(RunFolder(run)))["runs"].inside()
    tree = xr.open_datatree(run / "posterior.nc")
    shared = [name for name, prior in tree["prior"].items() if prior.ndim == 2]
    ranks = [float((tree["prior"][name] < tree["posterior"][name].median()).mean()) for name in shared]
    passed = check(f"classes of run length in their 90% band, of {total}", inside, least_inside(total), total)
    return (
        check(
            "the most extreme posterior median, as a prior quantile",
            min(min(ranks), 1 - max(ranks)),
            0.005,
            1,
        )
        and passed
    )


def held_out(run, schemes, most_loss=1.0):
    tables = gaiastate.compare(run, held_out=schemes)
    passed = [check("log-loss on held-out stars", tables["stars"].loc["full", "log_loss"], 0, most_loss)]
    for scheme, table in tables.items():
        print(table[["log_loss", "log_loss_on_ccd", "calibration_error"]].to_string())
        passed.append(
            check(f"calibration error on held-out {scheme}", table.loc["full", "calibration_error"], 0, 0.005)
        )
    return all(passed)


def rr_lyrae(run):
    data = DATA / "dr3_rrlyrae"
    gaiastate.run(sorted(data.glob("epochs_*")), run, sources=data / "sources.csv", release="dr3")
    passed = [converges(run), describes_the_flags(run), held_out(run, ["stars", "time"], most_loss=0.09)]
    return all([*passed, *(against_esa(run, path.name) for path in sorted(run.glob("gaps*.ecsv")))])


def pm_sample(run):
    """`pm.sample()` with no arguments agrees with `fit`, in under 4 GB."""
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
    gaiastate.prepare(DATA / "dr3_quasars/epochs.parquet", run)
    return all([held_out(run, ["stars"]), converges(run)])


def main(folder, names):
    checks = {
        "rr_lyrae": (rr_lyrae, "rrlyrae"),
        "pm_sample": (pm_sample, "rrlyrae"),
        "quasars": (quasars, "quasars"),
    }
    passed = True
    for name in names or checks:
        print(name, flush=True)
        passed &= checks[name][0](folder / checks[name][1])
    return passed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(sys.argv[1] if sys.argv[1:] else scratch), sys.argv[2:]))
