"""Whether `p_published` is recovered from simulated catalogues that hold only the published stars.

    PYTHONPATH=. python benchmarks/validate_selection.py

The truth is not of the model's form: a logistic fall in magnitude, whose place moves with density, with the
field and with the star. Each transit is detected or not by a draw of its own.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from checks import check

import gaiastate
from gaiastate.errors import InputWarning
from gaiastate.models.catalogue.crowding import crowding
from gaiastate.products.selection.calibrate import calibrate
from tests.fits.catalogue.simulated import SimulatedSky

SEEDS = range(3)
CLASSES = [20, 20.5, 20.8, 21, 21.2, 21.5]


def main(folder):
    mags, truth, found = [], [], []
    for seed in SEEDS:
        sky = SimulatedSky(seed)
        calibrate(sky.published_rows(2500), folder / "c.nc", seed=seed)
        stars, chance = sky.chances(1500, CLASSES[0], CLASSES[-1])
        rows = gaiastate.Predictor(calibration=folder / "c.nc").catalogue(stars)
        chance *= crowding(*stars.to_numpy().T).survival()  # whole stars are lost, which no count shows
        mags.append(stars["phot_g_mean_mag"]), truth.append(chance)
        found.append([np.asarray(rows[f"p_published{end}"]) for end in ("", "_low", "_high")])
    group, truth, (mean, low, high) = (
        np.digitize(np.hstack(mags), CLASSES),
        np.hstack(truth),
        np.hstack(found),
    )
    doubtful = (truth > 0.05) & (truth < 0.95)
    inside = (truth >= low) & (truth <= high)
    results = [
        check(f"coverage of {doubtful.sum():,} chances from 5 to 95%", inside[doubtful].mean(), 0.85, 0.97)
    ]
    for k in np.unique(group):
        own = group == k
        print(
            f"G {CLASSES[k - 1]} to {CLASSES[k]}: true {truth[own].mean():.3f}, found {mean[own].mean():.3f}"
        )
        results.append(check("difference", (mean - truth)[own].mean(), -0.05, 0.05, quiet=True))
        near = (truth >= low - 0.01) & (truth <= high + 0.01)
        results.append(check("share of all chances within 0.01 of the interval", near[own].mean(), 0.8, 1))
    return 0 if all(results) else "MISS"


if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)  # the simulated rows lack the other columns
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
