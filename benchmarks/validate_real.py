"""The posterior on real Gaia data: convergence, ESA's gap list, and held-out stars.

Give a folder to keep the runs in, and finished stages are reused.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table

import gaiastate
from gaiastate.fits.run_flags import read_flags
from gaiastate.spacecraft.esa_gaps import esa_gaps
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
    return all(found) and purity >= 0.85


def converges(run):
    passed, seconds = True, {}
    for model in ("hierarchical", "full"):
        result = gaiastate.fit(run, model=model)
        seconds[model] = RunFolder(run).stages()[f"fit-{model}-posterior"]["seconds"]
        print(
            f"  {model}: R-hat {result['max_rhat']:.4f}, ESS {result['min_ess']:.0f}, "
            f"{result['divergences']} divergences, {result['gaps']} gaps, {seconds[model]:.0f} s"
        )
        passed &= result["converged"]
    print(f"  full / hierarchical = {seconds['full'] / seconds['hierarchical']:.2f} (target 2)")
    return passed and seconds["full"] <= 2 * seconds["hierarchical"]


def held_out(run):
    table = gaiastate.compare(run)["stars"]
    print(table[["log_loss", "log_loss_on_ccd", "calibration_error"]].to_string())
    reduction = 1 - table.loc["full", "log_loss"] / table.loc["paper", "log_loss"]
    print(f"  full's log-loss is {reduction:.1%} below paper's (target 45%, aim 55%)")
    return reduction >= 0.45 and table.loc["full", "calibration_error"] < 0.005


def main(folder):
    stars, quasars, data = folder / "rrlyrae", folder / "quasars", DATA / "dr3_rrlyrae"
    print("RR Lyrae")
    gaiastate.run(sorted(data.glob("epochs_*")), stars, sources=data / "sources.csv", release="dr3")
    passed = [converges(stars), *(against_esa(stars, path.name) for path in sorted(stars.glob("gaps*.ecsv")))]
    passed.append(held_out(stars))
    print("Quasars")
    gaiastate.prepare(DATA / "dr3_quasars/epochs.parquet", quasars)
    return all([*passed, converges(quasars)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(sys.argv[1] if sys.argv[1:] else scratch)))
