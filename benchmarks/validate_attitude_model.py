"""Does plain `pm.sample()` on `build_attitude_model` give the posterior of `fit_attitude`, on real data?

python benchmarks/validate_attitude_model.py [RUN]      # a run folder whose finished stages are reused
"""

import os
import sys
import tempfile
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

from gaiastate.data_prep.prepare import prepare
from gaiastate.fits.attitude.fit import build_attitude_model, fit_attitude, load_attitude

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
NAMES, DRAWS = ["location", "scale", "tails"], ("chain", "draw")


def agrees(run, model):
    fit_attitude(run, model=model)
    with build_attitude_model(run, model):
        tree = pm.sample(random_seed=0, progressbar=False)
    ours, plain = (
        found["posterior"].to_dataset()[NAMES].to_dataarray()
        for found in (load_attitude(run, model, "posterior"), tree)
    )
    shift = float((np.abs(plain.mean(DRAWS) - ours.mean(DRAWS)) / ours.std(DRAWS)).max())
    ratio = float(np.abs(plain.std(DRAWS) / ours.std(DRAWS) - 1).max())
    r_hat = float(az.rhat(tree, var_names=NAMES).to_dataset().to_dataarray().max())
    diverged = int(tree["sample_stats"]["diverging"].sum())
    passed = shift < 0.25 and ratio < 0.2 and r_hat <= 1.01 and not diverged
    print(
        f"{'ok  ' if passed else 'MISS'} {model}: means within {shift:.2f} sd, sds within {ratio:.0%}; "
        f"R-hat {r_hat:.3f}, {diverged} divergences"
    )
    return passed


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("no real Gaia data: set GAIASTATE_DATA")
    with tempfile.TemporaryDirectory() as folder:
        run, stars = Path(sys.argv[1] if sys.argv[1:] else f"{folder}/run"), DATA / "dr3_rrlyrae"
        prepare(sorted(stars.glob("epochs_*.parquet")), run, sources=stars / "sources.csv", release="dr3")
        results = [agrees(run, model) for model in ("guided", "paper")]
    sys.exit(not all(results))
