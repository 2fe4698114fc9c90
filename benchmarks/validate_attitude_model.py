"""Does plain `pm.sample()` on `build_attitude_model` give the posterior of `fit_attitude`, on real data?

The run is that of real_runs.py.
"""

import sys

import arviz as az
import numpy as np
import pymc as pm

from benchmarks.real_runs import rr_lyrae_run, work_folder
from gaiastate.fits.attitude.fit import build_attitude_model, fit_attitude, load_attitude

NAMES, DRAWS = ["location", "scale", "tails"], ("chain", "draw")


def with_log_tails(draws):
    """The degrees of freedom have a long tail, in which a few draws can move their sd by a quarter."""
    return draws.assign(tails=np.log(draws["tails"]))


def agrees(run, model):
    fit_attitude(run, model=model)
    with build_attitude_model(run, model):
        tree = pm.sample(random_seed=0, progressbar=False)
    ours, plain = (
        with_log_tails(found["posterior"].to_dataset()[NAMES]).to_dataarray()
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
    with work_folder() as folder:
        run = rr_lyrae_run(folder)
        results = [agrees(run, model) for model in ("guided", "paper")]
    sys.exit(not all(results))
