"""The error of holding the efficiency constant in half-hour cells, as `hierarchical` does, on the real data.

Each well-filled bin's hyperparameters are optimised with the default cells and with cells a sixth as long,
outside the baseline's gaps. Shifts are in standard deviations from the likelihood's curvature.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import ndtr

import gaiastate
from benchmarks.checks import KnownMiss, check
from gaiastate.fits.run_flags import read_flags
from gaiastate.fits.sampler.curves.filtering import Counts, filter_cells
from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.models.gaps.recursion import switching_rates, viterbi
from gaiastate.models.options import CELL_DAYS
from gaiastate.storage.run_folder import RunFolder

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).resolve().parents[2] / "shared/data"))
START, PULL = np.tile([1.2, -0.9, 0.0], (19, 1)), 0.1


def counted(flags, cell_days):
    cell = (flags.t / cell_days).astype(int)
    table = np.zeros((2, cell[-1] - cell[0] + 1, WIDTH), dtype=np.float32)
    np.add.at(table, (flags.detected.astype(int), cell - cell[0], flags.mag_bin), 1)
    return Counts(hits=table[1], misses=table[0], cell_days=cell_days)


def optimum(flags, cell_days):
    """Newton's method on all bins at once, with a weak pull to START; the parameters and their sds."""
    counts, at = counted(flags, cell_days), START.copy()
    for _ in range(100):
        gradient = filter_cells(counts, at).gradient
        bend = (
            np.stack([gradient - filter_cells(counts, at + 0.02 * e).gradient for e in np.eye(3)], 1) / 0.02
        )
        sizes, vectors = np.linalg.eigh((bend + bend.mT) / 2 + PULL * np.eye(3))
        covariance = (vectors / np.maximum(np.abs(sizes), PULL)[:, None]) @ vectors.mT
        step = (covariance @ (gradient - PULL * (at - START))[..., None])[..., 0]
        at += step / np.maximum(1, 2 * np.abs(step).max(axis=1, keepdims=True))
        sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        if np.all(np.abs(step / sd)[well_filled(flags)] < 0.002):
            return at, sd
    raise SystemExit("Newton's method did not converge")


def well_filled(flags):
    return np.flatnonzero(np.bincount(flags.mag_bin) > 20_000)


def main():
    worst = shift = 0.0
    for name, files in (("RR Lyrae", "dr3_rrlyrae/epochs_*"), ("quasars", "dr3_quasars/epochs.*")):
        with tempfile.TemporaryDirectory() as run:
            gaiastate.prepare(sorted(DATA.glob(files)), run)
            flags = read_flags(RunFolder(run))
        rates = switching_rates(5.0, 0.1, continuous=True)
        flags = flags.select(~viterbi(flags.t, flags.detected, np.full(len(flags.t), 0.75), rates))
        ours, sd = optimum(flags, CELL_DAYS)
        fine, _ = optimum(flags, CELL_DAYS / 6)
        for b in well_filled(flags):
            change = abs(ndtr(ours[b, 0]) - ndtr(fine[b, 0]))
            worst, shift = max(worst, change), max(shift, np.abs((ours - fine) / sd)[b].max())
            print(
                f"{name} bin {b:2d}: l = {np.exp(ours[b, 2]):.3f} d against {np.exp(fine[b, 2]):.3f}; mean "
                f"efficiency off by {change:.5f}; η, log ε, log l by {((ours - fine) / sd)[b].round(2)} sd"
            )
    known = KnownMiss("worst shift of a parameter with 5-minute cells, sd", 6.5, 0.2)
    checks = [
        check("worst mean efficiency", worst, 0, 0.005),
        check("worst parameter, sd", shift, 0, 0.25, known=known),
    ]
    return all(checks)


if __name__ == "__main__":
    raise SystemExit(not main())
