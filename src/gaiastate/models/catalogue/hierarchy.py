"""The hierarchical PyMC model of one regression of a row; `regression` has its equations.

Thousands of rows make the likelihood of the coefficients β and the fields' effects b nearly Gaussian, so it
is replaced by its expansion to second order about the posterior's mode (Laplace's approximation). That leaves
a few made-up measurements with unit errors, which say all that the rows do:

    within = R β + noise                    from the differences between the stars of a field
    between_f = A_f β + S_f b_f + noise     from the level of each field f

The effects b_f ~ Normal(0, spread²) are summed out, which spares the sampler their funnel.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

VARIABLES = ("coefficients", "log_spreads")
MOST_EFFECTS = 3  # of a field; a regression with fewer has measurements of zero, which say nothing


class Gaussian(NamedTuple):
    """A prior."""

    mean: np.ndarray
    covariance: np.ndarray


class Measurements(NamedTuple):
    """`within` with its R; and `between` (field, k), with A (field, k, coefficient) and S (field, k, k)."""

    within: np.ndarray
    r: np.ndarray
    between: np.ndarray
    a: np.ndarray
    s: np.ndarray
    crowded: np.ndarray


def data_of(found: Measurements, coefficients: Gaussian, log_spreads: Gaussian) -> dict[str, np.ndarray]:
    """The model's data, for some measurements and two priors."""
    none, more = (0, 0), (0, MOST_EFFECTS - found.s.shape[1])
    between, a = np.pad(found.between, [none, more]), np.pad(found.a, [none, more, none])
    found = found._replace(between=between, a=a, s=np.pad(found.s, [none, more, more]))
    data = {f"{name}_data": values for name, values in found._asdict().items()}
    for name, prior in zip(VARIABLES, (coefficients, log_spreads), strict=True):
        data |= {f"{name}_mean": prior.mean, f"{name}_root": np.linalg.cholesky(prior.covariance)}
    return data


def hierarchical_model(values: dict[str, np.ndarray]) -> pm.Model:
    """The model for `data_of`. No size is fixed, so one compilation serves every regression."""
    with pm.Model() as model:
        data = {name: pm.Data(name, value) for name, value in values.items()}
        beta, spreads = (
            pm.MvNormal(name, data[f"{name}_mean"], chol=data[f"{name}_root"]) for name in VARIABLES
        )
        found = Measurements._make(data[f"{name}_data"] for name in Measurements._fields)
        pm.Normal("within", found.r @ beta, 1, observed=found.within)

        of_effects = pt.eye(MOST_EFFECTS, spreads.shape[0]) @ spreads
        variance = pt.exp(2 * (of_effects + spreads[-1] * found.crowded[:, None]))
        effects = range(MOST_EFFECTS)
        residual = [found.between[:, k] - found.a[:, k] @ beta for k in effects]
        noise = [
            [float(j == k) + (found.s[:, j] * found.s[:, k] * variance).sum(1) for k in effects]
            for j in effects
        ]
        for k in effects:  # one component at a time, which is ten times as fast as a batch of MvNormal
            pm.Potential(f"between_{k}", pm.logp(pm.Normal.dist(0, pt.sqrt(noise[k][k])), residual[k]).sum())
            for j in effects[k + 1 :]:
                gain = noise[j][k] / noise[k][k]
                residual[j] -= gain * residual[k]
                noise[j] = [own - gain * other for own, other in zip(noise[j], noise[k], strict=True)]
    return model
