"""Laplace's approximation in a row's regressions, against NUTS on the exact likelihood of real rows.

    PYTHONPATH=. python benchmarks/validate_expansion.py

The regression is that of having a parallax, whose fields differ most and often have no failure at all in a
range of G. It is given a tenth of the rows that the shipped fit has, which makes the likelihood less
Gaussian.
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
from gaiastate.models.catalogue.hierarchy import VARIABLES, data_of, hierarchical_model
from gaiastate.models.catalogue.quantities import QUANTITIES
from gaiastate.models.catalogue.regression import field_spreads
from gaiastate.products.selection.whole_rows import sample_of
from gaiastate.products.transits.setting import Setting
from scripts.build_calibration import whole_rows

N_ROWS, ATTEMPTS = 6000, [(250, 0.85)]


def exact_model(rows, priors):
    """Every row is in a field that has effects of its own."""
    with pm.Model() as model:
        beta, spreads = (pm.MvNormal(name, *prior) for name, prior in zip(VARIABLES, priors, strict=True))
        crowded = np.bincount(rows.field, rows.crowded) / np.bincount(rows.field)
        scaled = pm.Normal("scaled_effects", shape=(len(crowded), rows.weights.shape[1]))
        effects = scaled * pt.exp(spreads[:-1] + spreads[-1] * crowded[:, None])
        eta = beta @ rows.design + (effects[rows.field] * rows.weights).sum(axis=1)
        pm.Potential("rows", pt.log(pt.erfc((1 - 2 * rows.y) * eta / np.sqrt(2)) / 2).sum())
    return model


def chances(trace, rows):
    """(row, draw), for a new field at each row's place."""
    beta, spreads = (np.concatenate(trace["posterior"][name].to_numpy()) for name in VARIABLES)
    variance = ((field_spreads(spreads, rows.crowded) * rows.weights[:, None]) ** 2).sum(axis=-1)
    return ndtr((beta @ rows.design).T / np.sqrt(1 + variance))


def main():
    setting, quantity, table = Setting(), QUANTITIES["has_parallax"], whole_rows()
    model, table = setting.calibration.row_model("dr3"), table[table["kind"].str.startswith("cone")]
    sample = sample_of(table, setting, model, N_ROWS)
    x = observed_features(model, sample.rows, sample.alone)
    rows = observations(quantity, False, sample.rows, x, np.ones(len(sample.rows), bool))[0]
    priors = priors_of(quantity, False, None, None, False)
    mode = expand(rows, *priors)
    start = dict(zip(VARIABLES, (mode.coefficients, mode.log_spreads), strict=True))
    ours = Sampler(hierarchical_model(data_of(mode.found, *priors))).sample(ATTEMPTS, None, 0, start)
    exact = Sampler(exact_model(rows, priors)).sample(ATTEMPTS, None, 0)
    print(f"{len(rows.y):,} rows of {rows.field.max() + 1} fields; exact R-hat {exact.checks.max_rhat:.2f}")
    ours, exact = (chances(sampled.trace, rows) for sampled in (ours, exact))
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
