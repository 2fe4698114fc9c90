from itertools import product

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from gaiastate import Predictor
from gaiastate.products.transits.counts import count_distribution, count_summary, count_tails


def enumerated(p):
    """(n, draw): P(N = n), by summing over every pattern of detections."""
    result = np.zeros((len(p) + 1, p.shape[1]))
    for pattern in product([False, True], repeat=len(p)):
        result[sum(pattern)] += np.where(np.reshape(pattern, (-1, 1)), p, 1 - p).prod(axis=0)
    return result


def test_counts_equal_enumeration():
    draws = np.random.default_rng(0).uniform(size=(15, 30)).astype(np.float32)
    star = np.repeat([0, 2, 3], [9, 4, 2])  # star 1 has no transits, and those of star 3 are unknown
    draws[[10, 13, 14]] = np.nan
    tails = count_tails(draws, star, 4)
    summary, (row_star, rows) = count_summary(tails, 4), count_distribution(tails)
    for index in range(3):
        exact = enumerated(draws[(star == index) & ~np.isnan(draws[:, 0])].astype(float))
        pmf, n = exact.mean(axis=1), np.arange(len(exact))
        assert_allclose(rows["probability"][row_star == index], pmf, atol=1e-9)
        quantiles = np.searchsorted(pmf.cumsum(), [0.05, 0.5, 0.95])
        four = exact[4:].sum(axis=0)
        expected = [
            pmf @ n,
            np.sqrt(pmf @ (n - pmf @ n) ** 2),
            *quantiles,
            four.mean(),
            *np.quantile(four, [0.05, 0.95]),
        ]
        assert_allclose([column[index] for column in list(summary.values())[1:]], expected, atol=1e-7)
    assert_array_equal(summary["n_unknown"], [0, 0, 1, 2])
    assert np.isnan([summary["n_mean"][3], summary["p_at_least"][3], rows["probability"][-1]]).all()


def test_counts_match_detections_simulated_from_the_draws(toy_run):
    predictor, rng = Predictor(run=toy_run), np.random.default_rng(0)
    p = np.nan_to_num(predictor.transits(343.7, -51.2, mag=20.1, draws=True)["p_draw"])
    simulated = (rng.uniform(size=(2000, *p.shape)) < p).sum(axis=1).ravel()
    counts, rows = (
        predictor.counts(343.7, -51.2, mag=20.1, at_least=8)[0],
        predictor.distribution(343.7, -51.2, mag=20.1),
    )
    assert_allclose(
        rows["probability"], np.bincount(simulated, minlength=len(rows)) / len(simulated), atol=0.005
    )
    assert_allclose([counts["n_mean"], counts["n_sd"]], [simulated.mean(), simulated.std()], rtol=0.01)
    assert (
        counts["p_at_least_low"] < counts["p_at_least"] == rows["p_at_least"][8] < counts["p_at_least_high"]
    )
    mean = p.mean(axis=1)
    assert counts["n_sd"] > 1.3 * np.sqrt(np.sum(mean * (1 - mean)))  # the shared uncertainty carries through
