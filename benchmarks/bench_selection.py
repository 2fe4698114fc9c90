"""A selection function's PyMC term against gaiaunlimited's M10 formula, and its grid against `--catalogue`.

    python benchmarks/bench_selection.py [integral] [stars] [grid]

All times are CPU seconds. The stars' part takes some minutes to build its tables.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from time import process_time

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from bench_predict import random_stars, timed
from checks import check
from peers import run_peer

import gaiastate
from gaiastate.products.selection.grid import DEFAULT_MAGS

WHERE = "parallax IS NOT NULL AND bp_rp IS NOT NULL AND ruwe < 1.4"
N_POINTS, N_SAMPLED, NSIDE = 1_000_000, 50_000, 64
M10 = f"""
import time, numpy as np
from gaiaunlimited.selectionfunctions import m10_to_completeness
mag, m10 = np.random.default_rng(0).uniform([[16], [20.2]], [[21], [21.4]], (2, {N_POINTS}))
times = []
for _ in range(9):
    begun = time.process_time()
    m10_to_completeness(mag, m10)
    times.append(time.process_time() - begun)
print(min(times))
"""


def term(folder, ra, dec, mag, mag_range):
    """Values, and the gradients of Σ log p by every G and every nuisance."""
    begun = process_time()
    with pm.Model() as model:
        symbol = pt.tensor(shape=mag.shape)
        p = gaiastate.SelectionFunction(WHERE).variable("p", ra, dec, symbol, mag_range=mag_range)
    inputs = [symbol, *model.free_RVs]
    function = pytensor.function(inputs, [p, *pytensor.grad(pt.log(p).sum(), inputs)])
    nuisances = [np.random.default_rng(0).normal(size=variable.type.shape) for variable in model.free_RVs]
    function(mag, *nuisances)
    print(f"  built in {process_time() - begun:.0f} s; nuisances {[part.shape for part in nuisances]}")
    (_, ours), _ = timed(lambda: function(mag, *nuisances), 9)
    theirs = run_peer(M10, folder, packages=["gaiaunlimited==0.3.3"])
    print(f"  values and gradients {ours:.3f} s; M10's values {theirs:.3f} s")
    return check("ratio", ours / theirs, 0, 2)


def integral(folder):
    print("A million points, 50 at each of 20,000 places over the whole sky, with G from 16 to 21")
    ra, dec, _ = random_stars(N_POINTS // 50)
    mag = np.random.default_rng(1).uniform(16, 21, (len(ra), 50))
    return term(folder, ra[:, None], dec[:, None], mag, (16, 21))


def stars(folder):
    print("A million stars, each at a place of its own and free to move by 0.05 mag")
    ra, dec, _ = random_stars(N_POINTS)
    mag = np.random.default_rng(1).uniform(16, 21, N_POINTS)
    return term(folder, ra, dec, mag, (mag - 0.05, mag + 0.05))


def grid(folder):
    points, predictor = 12 * NSIDE**2 * len(DEFAULT_MAGS), gaiastate.Predictor()
    print(f"A grid of nside {NSIDE} by {len(DEFAULT_MAGS)} magnitudes, written to netCDF")
    gaiastate.export(
        None, folder / "grid.nc", "selection", where=WHERE, nside=1, mags=[20]
    )  # loads the kernels
    (_, ours), _ = timed(lambda: gaiastate.export(None, folder / "grid.nc", "selection", where=WHERE))
    ra, dec, _ = random_stars(N_SAMPLED)
    mag = np.resize(DEFAULT_MAGS, N_SAMPLED)
    predictor.catalogue(ra[:1000], dec[:1000], mag=mag[:1000])
    theirs = timed(lambda: predictor.catalogue(ra, dec, mag=mag))[0][1] * points / N_SAMPLED
    print(f"  {ours:.1f} s, {(folder / 'grid.nc').stat().st_size / 1e6:.0f} MB")
    print(f"  the catalogue's rows for as many points: {theirs:.0f} s, scaled from a sample of {N_SAMPLED:,}")
    return check("ratio", ours / theirs, 0, 0.1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gaiastate.InputWarning)  # some of the sky is extrapolated
    parts = {part.__name__: part for part in (integral, stars, grid)}
    with tempfile.TemporaryDirectory() as scratch:
        results = [parts[name](Path(scratch)) for name in sys.argv[1:] or parts]
    sys.exit(0 if all(results) else "MISS")
