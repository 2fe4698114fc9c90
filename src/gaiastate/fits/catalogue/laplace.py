"""The likelihood of one regression of a row, expanded to second order about the posterior's mode.

Fisher scoring finds the mode of the coefficients β and the fields' effects b. Between its steps, the effects'
spreads take a step of their own up the marginal likelihood. `hierarchy` describes the result.

A field with few rows has no effect of its own. Its rows are averaged over that effect instead, which is exact
for a lone row; see `families`.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gaiastate.models.catalogue.families import Family
from gaiastate.models.catalogue.hierarchy import Gaussian, Measurements
from gaiastate.models.catalogue.regression import field_spreads

_MOST_STEPS, _MOST_HALVINGS = 60, 12
_CLOSE_ENOUGH = 0.05  # a step's gain in log density


class Observations(NamedTuple):
    """The rows of one regression.

    Attributes:
        design: (coefficient, row), and the `predictor` (coefficient) to which each coefficient adds.
        field: (row), an index from 0, or −1 for a row whose field has no effect of its own.
        weights: (row, k), of the field's effects.
    """

    family: Family
    y: np.ndarray
    design: np.ndarray
    predictor: np.ndarray
    field: np.ndarray
    weights: np.ndarray
    crowded: np.ndarray


class Mode(NamedTuple):
    """The expansion, the point about which it was made, and the coefficients' covariance there."""

    found: Measurements
    coefficients: np.ndarray
    covariance: np.ndarray
    log_spreads: np.ndarray


class Conditional(NamedTuple):
    """Given the spreads and β, a field's effects are Normal(mean − slope β, covariance)."""

    mean: np.ndarray
    slope: np.ndarray
    covariance: np.ndarray


def expand(rows: Observations, coefficients: Gaussian, log_spreads: Gaussian) -> Mode:
    """Find the mode under these priors."""
    own = np.flatnonzero(rows.field >= 0)
    members = csr_array((np.ones(len(own)), (rows.field[own], own)), (rows.field.max() + 1, len(rows.y)))
    crowded = members @ rows.crowded / members.sum(axis=1)
    precision, split = (
        np.linalg.inv(coefficients.covariance),
        np.equal.outer(range(rows.family.predictors), rows.predictor),
    )
    beta, spreads = coefficients.mean, log_spreads.mean
    b = np.zeros((len(crowded), rows.weights.shape[1]))

    def predictors(beta: np.ndarray, b: np.ndarray) -> np.ndarray:
        eta = (split * beta) @ rows.design
        eta[0] += (members.T @ b * rows.weights).sum(axis=1)
        return eta

    def log_posterior(beta: np.ndarray, b: np.ndarray) -> float:
        prior = (beta - coefficients.mean) @ precision @ (beta - coefficients.mean) + (b**2 / variance).sum()
        with np.errstate(all="ignore"):  # a trial step may go far astray
            return rows.family.log_density(rows.y, predictors(beta, b), width).sum() - prior / 2

    for _ in range(_MOST_STEPS):
        variance = field_spreads(spreads, crowded) ** 2
        unseen = (rows.weights * field_spreads(spreads, rows.crowded)) ** 2
        width = np.sqrt(1 + unseen.sum(axis=1) * (rows.field < 0))
        found = _measurements(rows, members, predictors(beta, b), width, crowded)
        posterior = _coefficients(found, variance, precision, coefficients.mean)
        effects = conditional(found, variance)
        aim = posterior.mean, effects.mean - effects.slope @ posterior.mean
        before, part = log_posterior(beta, b), 1.0
        for _ in range(_MOST_HALVINGS):
            trial = beta + part * (aim[0] - beta), b + part * (aim[1] - b)
            if (gain := log_posterior(*trial) - before) >= 0:
                beta, b = trial
                break
            part /= 2
        if not gain > len(beta):  # nearer to the mode, the expansion can be trusted
            doubt = np.einsum("fkk->fk", effects.covariance)
            doubt = doubt + (effects.slope @ posterior.covariance * effects.slope).sum(axis=-1)
            step = _spread_step(aim[1] ** 2 / variance, doubt / variance, crowded, spreads, log_spreads)
            spreads = spreads + step
            if not gain > _CLOSE_ENOUGH and np.abs(step).max() < 0.03:
                break
    return Mode(found, *posterior, spreads)


def conditional(found: Measurements, variance: np.ndarray) -> Conditional:
    """The fields' effects, for prior variances (field, k)."""
    identity = np.eye(variance.shape[1])
    covariance = np.linalg.inv(found.s.mT @ found.s + identity / variance[..., None])
    gain = covariance @ found.s.mT
    return Conditional((gain @ found.between[..., None])[..., 0], gain @ found.a, covariance)


def _measurements(
    rows: Observations, members: csr_array, eta: np.ndarray, width: np.ndarray, crowded: np.ndarray
) -> Measurements:
    """Write the expansion h·θ − θᵀ H θ / 2, in θ = (β, b), as a sum of squares."""
    information = rows.family.information(rows.y, eta, width)
    pull = rows.family.gradient(rows.y, eta, width) + (information * eta).sum(axis=1)
    size = len(rows.predictor)
    curvature, linear = np.empty((size, size)), np.empty(size)
    for k in reversed(range(len(eta))):  # the first predictor last, since the fields' effects add to it
        own, weighted = rows.predictor == k, information[k][rows.predictor] * rows.design
        curvature[own], linear[own] = rows.design[own] @ weighted.T, rows.design[own] @ pull[k]
    by_effect = [members.multiply(weight).tocsr() for weight in rows.weights.T]
    blocks, cross, field_linear = (
        np.stack([part @ values for part in by_effect], axis=1)
        for values in (information[0, 0][:, None] * rows.weights, weighted.T, pull[0][:, None])
    )
    root = np.linalg.cholesky(blocks + 1e-6 * np.eye(len(by_effect)))
    a, between = np.linalg.solve(root, cross), np.linalg.solve(root, field_linear)[..., 0]
    flat = a.reshape(-1, size)
    values, vectors = np.linalg.eigh(curvature - flat.T @ flat)
    scale = np.sqrt(np.maximum(values, 1e-6))
    within = (linear - flat.T @ between.ravel()) @ vectors / scale
    return Measurements(within, (vectors * scale).T, between, a, root.mT, crowded)


def _coefficients(
    found: Measurements, variance: np.ndarray, precision: np.ndarray, mean: np.ndarray
) -> Gaussian:
    """Their posterior given the spreads, with the fields' effects summed out."""
    noise = np.eye(variance.shape[1]) + (found.s * variance[:, None]) @ found.s.mT
    weighted = np.linalg.solve(noise, found.a).reshape(-1, len(mean)).T
    covariance = np.linalg.inv(precision + found.r.T @ found.r + weighted @ found.a.reshape(-1, len(mean)))
    linear = precision @ mean + found.r.T @ found.within + weighted @ found.between.ravel()
    return Gaussian(covariance @ linear, covariance)


def _spread_step(
    square: np.ndarray, doubt: np.ndarray, crowded: np.ndarray, spreads: np.ndarray, prior: Gaussian
) -> np.ndarray:
    """Fisher scoring, from each effect's squared mean and its variance over its prior variance."""
    n_fields, k = square.shape
    design = np.column_stack([np.tile(np.eye(k), (n_fields, 1)), crowded.repeat(k)])
    precision = np.linalg.inv(prior.covariance)
    slope = (square + doubt - 1).ravel() @ design - precision @ (spreads - prior.mean)
    curvature = design.T * np.maximum(2 * (1 - doubt) ** 2, square).ravel() @ design + precision
    return np.linalg.solve(curvature, slope).clip(-0.5, 0.5)
