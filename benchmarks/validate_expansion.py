"""Laplace's approximation in a row's regressions, against NUTS on the exact likelihood of real rows.

    PYTHONPATH=. python benchmarks/validate_expansion.py

The regression is that of having a parallax, whose fields differ most and often have no failure at all in a
range of G. It is given a tenth of the rows that the shipped fit has, which makes the likelihood less
Gaussian. The fields' spreads are held at their mode in both.
"""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from checks import check
from scipy.special import ndtr

from gaiastate.fits.catalogue.laplace import expand
from gaiastate.fits.catalogue.regressions import observations, observed_features, priors_of
from gaiastate.fits.catalogue.sample import Sampler
from gaiastate.models.catalogue.quantities import QUANTITIES
from gaiastate.models.catalogue.regression import field_spreads
from gaiastate.products.selection.whole_rows import sample_of
from gaiastate.products.transits.setting import Setting
from scripts.build_calibration import whole_rows

N_ROWS, ATTEMPTS = 6000, [(200, 0.8)]


def exact_model(rows, prior, spreads):
    """Every row is in a field that has effects of its own, whose `spreads` (field, k) are given."""
    with pm.Model() as model:
        beta, effects = pm.MvNormal("coefficients", *prior), pm.Normal("effects", 0, spreads)
        eta = beta @ rows.design + (effects[rows.field] * rows.weights).sum(axis=1)
        pm.Potential("rows", pt.log(pt.erfc((1 - 2 * rows.y) * eta / np.sqrt(2)) / 2).sum())
    return model


def chances(beta, log_spreads, rows):
    """(row, draw), for a new field at each row's place."""
    variance = ((field_spreads(log_spreads, rows.crowded) * rows.weights) ** 2).sum(axis=1, keepdims=True)
    return ndtr((beta @ rows.design).T / np.sqrt(1 + variance))


def main():
    setting, quantity, table = Setting(), QUANTITIES["has_parallax"], whole_rows()
    model, table = setting.calibration.row_model("dr3"), table[table["kind"].str.startswith("cone")]
    sample = sample_of(table, setting, model, N_ROWS)
    x = observed_features(model, sample.rows, sample.alone)
    rows = observations(quantity, False, sample.rows, x, np.ones(len(sample.rows), bool))[0]
    priors = priors_of(quantity, False, None, None, False)
    mode = expand(rows, *priors)
    spreads = field_spreads(mode.log_spreads, mode.found.crowded)
    start = {"coefficients": mode.coefficients, "effects": 0 * spreads}
    exact = Sampler(exact_model(rows, priors[0], spreads)).sample(ATTEMPTS, None, 0, start)
    print(f"{len(rows.y):,} rows of {rows.field.max() + 1} fields; exact R-hat {exact.checks.max_rhat:.2f}")
    exact = np.concatenate(exact.trace["posterior"]["coefficients"].to_numpy())
    ours = np.random.default_rng(0).multivariate_normal(mode.coefficients, mode.covariance, len(exact))
    ours, exact = (chances(beta, mode.log_spreads, rows) for beta in (ours, exact))
    shift = (ours - exact).mean(axis=1)
    print(
        f"  shift of a probability: rms {np.sqrt(np.mean(shift**2)):.4f}, largest {np.abs(shift).max():.3f}"
    )
    results = [
        check("rms shift over the posterior sd", np.sqrt(np.mean((shift / exact.std(axis=1)) ** 2)), 0, 0.5),
        check(
            "median ratio of the posterior sds", np.median(ours.std(axis=1) / exact.std(axis=1)), 0.8, 1.25
        ),
    ]
    return 0 if all(results) else "MISS"


if __name__ == "__main__":
    sys.exit(main())
