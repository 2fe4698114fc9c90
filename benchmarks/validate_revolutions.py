"""The error of holding x constant for a revolution, as `full` does, on the real RR Lyrae stars.

They are fitted by default, and again with cells a third as long. Shifts are in the default's posterior sds.
"""

import tempfile
from unittest.mock import patch

import numpy as np
import xarray as xr

import gaiastate
from benchmarks.checks import KnownMiss, check
from benchmarks.real_runs import DATA
from gaiastate.fits.run_flags import read_flags
from gaiastate.models import options
from gaiastate.state.stored import open_state
from gaiastate.storage.run_folder import RunFolder


def fitted(run, seed):
    """Whether the fit converged, its hyperparameters' draws, and each flag's probability."""
    summary, flags = gaiastate.fit(run, seed=seed, overwrite=True), read_flags(RunFolder(run))
    state = open_state(run)
    flags = flags.select(state.knows(flags))
    draws = xr.load_datatree(f"{run}/{summary['file']}")["posterior"].to_dataset()
    print(f"  {draws.sizes['draw']} draws a chain: {summary['problems'] or 'converged'}", flush=True)
    draws = draws.drop_vars(["sd", "timescale", "processes"])
    return summary["converged"], draws, state.probability(flags), flags.mag_bin


def main():
    stars = DATA / "dr3_rrlyrae"
    with tempfile.TemporaryDirectory() as run:
        gaiastate.prepare(sorted(stars.glob("epochs_*")), run, sources=stars / "sources.csv", release="dr3")
        converged, ours, p, mag_bin = fitted(run, seed=0)
        # The seed must differ, or `fit` would reuse its finished stage.
        with patch.object(options, "SLOW_CELLS", options.SLOW_CELLS // 3):
            fine_converged, fine, fine_p, _ = fitted(run, seed=1)
    over = ("chain", "draw")
    shifts = (ours.mean(over) - fine.mean(over)) / ours.std(over)
    for name, shift in shifts.items():
        print(f"  {name}: {shift.to_numpy().round(2)} sd")
    print(f"  a flag's probability changes by {np.std(p - fine_p):.4f} rms")
    by_bin = np.bincount(mag_bin, p - fine_p) / np.maximum(np.bincount(mag_bin), 1)
    worst = max(float(abs(shift).max()) for shift in shifts.values())
    known = KnownMiss("worst shift of a parameter with 2-hour cells, sd", 2.4, 0.3)
    checks = [
        check("worst bin's mean probability", np.abs(by_bin).max(), 0, 0.005),
        check("worst parameter, sd", worst, 0, 0.25, known=known),
    ]
    return converged and fine_converged and all(checks)


if __name__ == "__main__":
    raise SystemExit(not main())
