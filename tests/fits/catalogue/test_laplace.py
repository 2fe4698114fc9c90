import numpy as np
import pytensor
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from gaiastate.fits.catalogue.laplace import Observations, conditional, expand
from gaiastate.models.catalogue.families import Flag, Number
from gaiastate.models.catalogue.hierarchy import Gaussian, data_of, hierarchical_model
from gaiastate.models.catalogue.regression import field_spreads

SPREADS = Gaussian(np.array([-1.0, -1, 0]), np.eye(3))


def simulated(family, predictor, beta, n_fields=60, size=150):
    """Fields with two effects, of spreads 0.2 and 0.6; and as many rows again that are alone in theirs."""
    rng, field = np.random.default_rng(1), np.arange(n_fields).repeat(size)
    field = np.append(field, n_fields + np.arange(len(field)))
    effects, weights = rng.normal(0, [0.2, 0.6], (field[-1] + 1, 2)), np.eye(2)[np.arange(len(field)) % 2]
    design = np.vstack([rng.normal(size=len(field)), np.ones((len(beta) - 1, len(field)))])
    eta = np.equal.outer(range(family.predictors), predictor) * beta @ design
    z = rng.normal(size=len(field))
    eta[0] += (effects[field] * weights).sum(axis=1)
    y = 1.0 * (z < eta[0]) if family is Flag else Number.value(z, eta, 1)
    own = np.where(field < n_fields, field, -1)
    return Observations(family, y, design, predictor, own, weights, np.cos(field)), effects[:n_fields]


def test_known_coefficients_spreads_and_effects_are_recovered():
    for family, predictor, beta in (
        (Flag, [0, 0], [0.7, 0.5]),
        (Number, [1, 0, 1, 2, 3], [0.3, 0.8, 2, -1, 0.2]),
    ):
        rows, effects = simulated(family, np.array(predictor), np.array(beta))
        mode = expand(rows, Gaussian(np.zeros(len(beta)), 4 * np.eye(len(beta))), SPREADS)
        sd = np.sqrt(np.diag(mode.covariance))
        assert (np.abs(mode.coefficients - beta) < 3.5 * sd).all() and sd.max() < 0.05
        assert_allclose(mode.log_spreads, [*np.log(effects.std(axis=0)), 0], atol=0.2)
        mean, slope, covariance = conditional(mode.found, field_spreads(mode.log_spreads, np.zeros(60)) ** 2)
        pulls = (mean - slope @ mode.coefficients - effects) / np.sqrt(np.einsum("fkk->fk", covariance))
        assert 0.8 < pulls.std() < 1.25


def test_the_pymc_model_sums_the_effects_out_as_dense_algebra_does():
    rows, prior = simulated(Flag, np.zeros(2, int), np.ones(2), 3, 40)[0], Gaussian(np.ones(2), 2 * np.eye(2))
    found = expand(rows._replace(weights=rows.weights + 0.5), prior, SPREADS).found
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        logp = hierarchical_model(data_of(found, prior, SPREADS)).compile_logp()

    def dense(beta, spreads):
        s, variance = block_diag(*found.s), field_spreads(spreads, found.crowded).ravel() ** 2
        parts = (
            (beta, *prior),
            (spreads, *SPREADS),
            (found.within, found.r @ beta, 1),
            (found.between.ravel(), (found.a @ beta).ravel(), np.eye(6) + s * variance @ s.T),
        )
        return sum(multivariate_normal.logpdf(*part) for part in parts)

    points = [
        (np.array([0.9, 1.2]), np.array([-1, -0.5, 0.3])),
        (np.array([1.1, 0.7]), np.array([0, -2, -0.2])),
    ]
    ours = [logp({"coefficients": beta, "log_spreads": spreads}) for beta, spreads in points]
    assert_allclose(np.diff(ours), np.diff([dense(*point) for point in points]))
