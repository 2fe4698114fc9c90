from itertools import product

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gaiastate.models.catalogue.laws import (
    count_column,
    count_likelihood,
    publication,
    published_laws,
    visibility,
)
from gaiastate.models.catalogue.op import published_counts
from gaiastate.models.catalogue.share import DISTURBANCE, N_NODES, SHARES, on_lattice
from gaiastate.products.transits.counts import count_tails

P = np.array([0.9, 0.5, 0.0, 0.8, 0.95, 0.7, 0.6, 0.99, 0.4, 0.85, 0.75])
T = np.array([0, 0.1, 3, 10, 10.2, 10.3, 30, 50, 50.1, 80, 120.0])
FIRST = np.array([0, len(P)])
WEIGHTS = np.random.default_rng(0).dirichlet(np.ones(N_NODES))[None]
PATTERNS = np.array(list(product([False, True], repeat=len(P))))
CHANCE = np.where(PATTERNS[..., None], P[:, None] * SHARES, 1 - P[:, None] * SHARES).prod(axis=1)
COUNT = PATTERNS.sum(axis=1)


def described(values, probability):
    law = np.bincount(values, probability) / probability.sum()
    return [law @ np.arange(len(law)), *np.searchsorted(law.cumsum(), [0.05, 0.95])]


def test_counts_equal_enumeration():
    assert_allclose(count_likelihood(P, FIRST, np.array([6]))[0], CHANCE[COUNT == 6].sum(axis=0), atol=1e-12)
    assert_allclose(publication(P, FIRST)[0], CHANCE[COUNT >= 5].sum(axis=0), atol=1e-12)
    given = CHANCE @ WEIGHTS[0] * (COUNT >= 5)
    found = count_column(published_laws(P, FIRST, WEIGHTS, np.ones(1)), FIRST, np.zeros((1, 2)), 0)
    assert_allclose(found[:, 0], described(COUNT, given))


def test_visibility_periods_equal_enumeration():
    whole, single, chance = SHARES**0.3, P[:, None] * SHARES**0.7, 1.0
    for period in np.split(np.arange(len(P)), np.flatnonzero(np.diff(T) > 4) + 1):
        seen = PATTERNS[:, period, None]
        alone = np.where(seen, single[period], 1 - single[period]).prod(axis=1)
        chance = chance * (whole * alone + (1 - whole) * ~seen.any(axis=1))
    periods = np.array([(np.diff(T[seen], prepend=-99) > 4).sum() for seen in PATTERNS])
    enough, summary = visibility(P, T, FIRST, WEIGHTS, 0.3, 4)
    assert_allclose(enough[0], chance[(COUNT >= 5) & (periods >= 4)].sum(axis=0), atol=1e-12)
    assert_allclose(summary[:, 0], described(periods, chance @ WEIGHTS[0] * (COUNT >= 5)))


def test_a_column_that_keeps_some_detections_is_beta_binomial():
    law = np.bincount(COUNT, CHANCE @ WEIGHTS[0]) * stats.binom.sf(4, np.arange(12), 0.9)
    kept = sum(law[n] * stats.betabinom.pmf(np.arange(12) - 2, n - 2, 3, 2) for n in range(5, 12))
    found = count_column(published_laws(P, FIRST, WEIGHTS, np.array([0.9])), FIRST, np.array([[3.0, 2.0]]), 2)
    assert_allclose(found[:, 0], described(np.arange(12), kept))


def test_counts_with_a_share_equal_enumeration():
    draws, weights = np.column_stack([P, P[::-1]]), np.stack([WEIGHTS, WEIGHTS[:, ::-1]], axis=1)
    tails = count_tails(draws, np.zeros(len(P), int), 1, weights.astype(np.float32)).at_least
    expected = [CHANCE[k <= COUNT].sum(axis=0) @ weights[0].T for k in range(12)]
    assert_allclose(tails, expected, atol=1e-6)


def test_the_lattice_keeps_the_mean_share():
    mean, sd = np.meshgrid(np.linspace(-4, 5, 40), [0.1, 0.3, 1.0])
    assert_allclose(on_lattice(mean, sd) @ SHARES, stats.norm.cdf(mean / np.hypot(1, sd)), atol=0.004)
    assert_allclose(DISTURBANCE @ SHARES, SHARES / 2, atol=0.003)
    assert_array_equal(DISTURBANCE.sum(axis=1).round(12), 1)


def test_the_op_equals_plain_sums_and_its_gradient_differences():
    rng = np.random.default_rng(1)
    plain = rng.uniform(0.1, 1, (5, N_NODES, 2))
    tables = np.concatenate([plain, DISTURBANCE @ plain], axis=-1)
    values = rng.uniform([-2, 0.1, 0.01, 0.01, -1, 0.2], [3, 0.8, 0.3, 0.5, 1, 0.5], (5, 6)).T
    parameters = pt.dmatrix()
    terms = published_counts(parameters, tables)
    evaluate = pytensor.function([parameters], [terms, pt.grad(terms.sum(), parameters)])
    star, other = (on_lattice(values[k, :, None].copy(), values[k + 1, :, None].copy())[:, 0] for k in (0, 4))
    star = star + values[2, :, None] * (star @ DISTURBANCE - star)
    count, selected = np.einsum("rn,rnk->kr", star + values[3, :, None] * (other - star), plain)
    found, gradient = evaluate(values)
    assert_allclose(found, np.log(count / selected), atol=1e-6)
    for slope, step in zip(gradient, 1e-6 * np.eye(6)[..., None], strict=True):
        assert_allclose(slope, (evaluate(values + step)[0] - evaluate(values - step)[0]) / 2e-6, atol=1e-6)
