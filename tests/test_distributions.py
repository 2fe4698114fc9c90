"""The public distributions, against every path of a short chain and against dense Gaussian algebra."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from astropy.table import MaskedColumn
from scipy import stats
from scipy.special import ndtr

from gaiastate import InputError
from gaiastate.distributions import GapChain, ProbitOU
from tests.models.gaps.test_chain import Q, R, chain, every_path

PLAIN = "FAST_COMPILE"


def logp(distribution, value):
    return pm.logp(distribution, value).eval(mode=PLAIN)


@pytest.mark.parametrize("continuous", [False, True])
def test_the_gap_chain_sums_over_every_path_in_any_order(continuous):
    t, detected, p = chain(0)
    expected = np.log(every_path(t, detected, p, continuous)[1].sum())
    order = np.random.default_rng(0).permutation(len(t))
    assert logp(
        GapChain.dist(t[order], p[order], Q, R, continuous=continuous), detected[order]
    ) == pytest.approx(expected)


def test_labels_give_independent_chains_and_blocks_give_forecasts():
    t, detected, p = chain(1)
    odd = np.arange(len(t)) % 2 == 1
    apart = sum(np.log(every_path(t[k], detected[k], p[k], True)[1].sum()) for k in (odd, ~odd))
    assert logp(GapChain.dist(t, p, Q, R, chains=np.where(odd, "a", "b")), detected) == pytest.approx(apart)
    so_far = [np.log(every_path(t[:n], detected[:n], p[:n], True)[1].sum()) for n in (6, len(t))]
    by_block = logp(GapChain.dist(t, p, Q, R, blocks=np.arange(len(t)) >= 6), detected)
    np.testing.assert_allclose(np.cumsum(by_block), so_far)


@pytest.mark.parametrize("continuous", [False, True])
def test_the_gap_chains_draws_have_its_law(continuous):
    t, p, copies = np.array([0.3, 0.0, 0.1, 0.9]), np.array([0.9, 0.6, 1.0, 0.8]), 20_000
    many = GapChain.dist(
        np.tile(t, copies), np.tile(p, copies), Q, R, continuous=continuous, chains=np.arange(4 * copies) // 4
    )
    counts = np.bincount(pm.draw(many, random_seed=1, mode=PLAIN).reshape(-1, 4) @ [8, 4, 2, 1], minlength=16)
    order = np.argsort(t)
    law = [
        every_path(t[order], np.array(v)[order], p[order], continuous)[1].sum()
        for v in product([0, 1], repeat=4)
    ]
    assert stats.chisquare(counts, copies * np.array(law)).pvalue > 1e-3


def test_the_gap_chains_gradient_equals_differences():
    (t, detected, p), at, vector = chain(2), np.array([Q, R, 0.9]), pt.dvector()
    total = pm.logp(GapChain.dist(t, vector[2] * p, vector[0], vector[1]), detected)

    def brute(v):
        return np.log(every_path(t, detected, v[2] * p, True, v[0], v[1])[1].sum())

    expected = [(brute(at + step) - brute(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(
        pytensor.grad(total, vector).eval({vector: at}, mode=PLAIN), expected, rtol=1e-5
    )


def covariance(t, sd, timescale):
    return sd**2 * np.exp(-np.abs(t[:, None] - t) / timescale)


def test_the_process_is_the_gaussian_that_it_claims():
    t, level, sd, timescale = np.array([0, 0.1, 0.5, 2.0]), np.array([1.0, -0.5]), 0.8, np.array([0.7, 3.0])
    x = np.random.default_rng(0).normal(size=(2, 4))
    laws = [
        stats.multivariate_normal(np.full(4, m * np.hypot(1, sd)), covariance(t, sd, s))
        for m, s in zip(level, timescale, strict=True)
    ]
    expected = [law.logpdf(row) for law, row in zip(laws, x, strict=True)]
    np.testing.assert_allclose(logp(ProbitOU.dist(t, level, sd, timescale), x), expected)

    draws = pm.draw(ProbitOU.dist(t, 1.0, sd, 0.7, shape=(40_000, 4)), random_seed=0, mode=PLAIN)
    np.testing.assert_allclose(np.cov(draws.T), covariance(t, sd, 0.7), atol=0.02)
    assert ndtr(draws).mean() == pytest.approx(ndtr(1.0), abs=0.003)


def test_samplers_see_standard_normal_innovations():
    with pm.Model(coords={"bin": "ab", "time": range(3)}) as model:
        ProbitOU("x", [0, 0.1, 0.5], 1.0, 0.8, 0.7, dims=("bin", "time"))
    z = np.random.default_rng(0).normal(size=(2, 3))
    assert model.compile_logp(mode=PLAIN)({"x_innovations__": z}) == pytest.approx(stats.norm.logpdf(z).sum())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GapChain("a", [0, 1], 0.9, Q, R, observed=[1, 2]), "0 or 1"),
        (lambda: pm.logp(GapChain.dist([0, 1], 0.9, Q, R), [1]), "one observed flag"),
        (lambda: GapChain("a", np.ma.masked_equal([0, 1], 1), 0.9, Q, R), "masked"),
        (lambda: GapChain("a", [0, 1], np.ma.masked_equal([0.5, 1], 1), Q, R), "masked"),
        (lambda: GapChain("a", [0, 1], 0.9, Q, R, chains=[1, np.nan]), "masked or NaN"),
        (lambda: GapChain("a", pd.date_range("2015", periods=2), 0.9, Q, R), "in days"),
        (lambda: GapChain("a", [0, np.nan], 0.9, Q, R), "finite"),
        (lambda: GapChain("a", [0, 1], [0.9] * 3, Q, R), "one for each time"),
        (lambda: GapChain("a", [0, 1], 0.9, Q, R, chains=[1]), "one label for each time"),
        (lambda: GapChain("a", [0, 1], 0.9, Q, R, shape=(3, 2)), "pass `chains`"),
        (lambda: ProbitOU.conditional("a", pm.Normal("x", shape=2), [0, 1]), "must be a ProbitOU"),
        (lambda: ProbitOU("a", [0, 1, 1], 0, 1, 1), "strictly increasing"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pm.Model(), pytest.raises(InputError, match=message):
        make()


def test_a_single_curve_named_by_a_dimension_is_sampled():
    with pm.Model(coords={"bin": [0], "t": range(3)}):
        sd, timescale = (pm.LogNormal(name, 0, 0.01, dims="bin") for name in ("sd", "timescale"))
        ProbitOU("x", [0.0, 1.0, 3.0], 0.0, sd, timescale, dims=("bin", "t"))
        x = pm.sample(4000, tune=300, chains=1, random_seed=0, progressbar=False)["posterior"]["x"]
    expected = np.exp(-np.abs(np.subtract.outer([0, 1, 3], [0, 1, 3])))
    np.testing.assert_allclose(np.cov(x.values[0, :, 0].T), expected, atol=0.12)


TIMES, FLAGS = np.array([1700.0, 1700.1, 1700.2, 1700.3]), [1, 0, 1, 1]


def given_at_once(flags):
    with pm.Model() as model:
        GapChain("d", TIMES, 0.9, Q, R, observed=flags() if callable(flags) else flags)
    return model


def given_afterwards(flags):
    with pm.Model() as model:
        GapChain("d", TIMES, 0.9, Q, R)
        flags = flags() if callable(flags) else flags
    return pm.observe(model if hasattr(flags, "owner") else model.copy(), {"d": flags})


@pytest.mark.parametrize("give", [given_at_once, given_afterwards])
def test_flags_of_any_type_have_the_same_density(give):
    expected = np.log(every_path(TIMES, np.array(FLAGS, bool), np.full(4, 0.9), True)[1].sum())
    kinds = [np.array(FLAGS, dtype) for dtype in ("int64", "uint8", "bool", "float32", "float64")]
    kinds += [pd.Series(FLAGS, index=[7, 5, 3, 1]).astype(dtype) for dtype in ("int64", "Int64", "boolean")]
    kinds += [FLAGS, np.ma.masked_array(FLAGS), lambda: pm.Data("flags", np.array(FLAGS, float))]
    for flags in kinds:
        assert give(flags).compile_logp(mode=PLAIN)({}) == pytest.approx(expected)


@pytest.mark.parametrize("give", [given_at_once, given_afterwards])
def test_flags_that_are_missing_or_not_flags_are_refused(give):
    hidden = [np.ma.masked_array(np.array(FLAGS, dtype), mask=[0, 1, 0, 0]) for dtype in ("int8", "int64")]
    hidden += [MaskedColumn(FLAGS, mask=[0, 1, 0, 0]), [1, None, 1, 1], np.array([1, np.nan, 1, 1])]
    hidden += [pd.Series([1, None, 1, 1], dtype=dtype) for dtype in ("float64", "Int64", "boolean")]
    for flags in hidden:
        with pytest.raises(InputError, match="masked or NaN; leave those entries out"):
            give(flags)
    for flags in ([1, 0.5, 1, 1], np.array([1, 256, 1, 1]), lambda: pm.Data("flags", [1, 0.5, 1, 1])):
        with pytest.raises(InputError, match="0 or 1"):
            give(flags).compile_logp(mode=PLAIN)({})
    with pytest.raises(InputError, match="for each time"):
        give(FLAGS[:3]).logp()


def test_a_gap_chain_follows_its_data_to_another_length():
    t, detected, p = chain(1)
    labels = {"chains": np.arange(len(t)) % 2 * 7, "blocks": np.where(np.arange(len(t)) >= 6, 5, -3)}
    shuffle = np.random.default_rng(0).permutation(len(t))
    new = {name: v[shuffle] for name, v in ({"t": t, "p": p, "flags": detected * 1} | labels).items()}
    with pm.Model() as model:
        data = {name: pm.Data(name, values[:3]) for name, values in new.items()}
        flags = GapChain(
            "d", data["t"], data["p"], Q, R, **{k: data[k] for k in labels}, observed=data["flags"]
        )
        by_block = model.compile_logp(sum=False, mode=PLAIN)
        pm.set_data(new)
        np.testing.assert_allclose(by_block({})[0], logp(GapChain.dist(t, p, Q, R, **labels), detected))
        assert pm.draw(flags, mode=PLAIN).shape == t.shape
        with pytest.raises(InputError, match="observed flags must be finite, but some are masked"):
            pm.set_data({"flags": np.ma.masked_equal(new["flags"], 0)}, model=model.copy())
        pm.set_data({"p": p[:-1]})
        with pytest.raises(InputError, match="one for each time; give"):
            by_block({})
        pm.set_data({"p": p, "t": t * np.inf})
        with pytest.raises(InputError, match="finite"):
            by_block({})


def test_a_curve_follows_its_times_to_another_length():
    t, x = np.array([0, 0.1, 0.5, 2.0]), np.array([0.3, -0.2, 1.0, 0.4])
    with pm.Model():
        curve = ProbitOU("x", pm.Data("t", t[:2]), 0.0, 0.8, 0.7)
        pm.set_data({"t": t})
        assert logp(curve, x) == pytest.approx(
            stats.multivariate_normal(cov=covariance(t, 0.8, 0.7)).logpdf(x)
        )
        assert pm.draw(curve, mode=PLAIN).shape == (4,)
        pm.set_data({"t": t[::-1]})
        with pytest.raises(InputError, match="strictly increasing"):
            logp(curve, x)


def test_a_curve_at_new_times_has_the_law_of_a_gaussian_given_the_fitted_one():
    old, new = np.array([0, 0.4, 2.0]), np.array([1.1, -0.3, 0.4, 0.9, 2.5, 40.0, 1.1])
    fitted, level, sd, timescale = (
        np.array([[0.3, -1.2, 2.0], [1.0, 1.5, 0.0]]),
        1.0,
        0.8,
        np.array([0.7, 3.0]),
    )
    trace = xr.Dataset(
        {"x": (("chain", "draw", "copy", "bin", "time"), np.tile(fitted, (1, 1, 20_000, 1, 1)))}
    )
    with pm.Model():
        x = ProbitOU("x", old, level, sd, timescale, shape=(20_000, 2, 3))
        ProbitOU.conditional("later", x, pm.Data("t", [0.0, 1.0]))
        pm.set_data({"t": new})
        later = pm.sample_posterior_predictive(
            trace, var_names=["later"], random_seed=0, progressbar=False, compile_kwargs={"mode": PLAIN}
        )["posterior_predictive"]["later"].values[0, 0]
    mean = level * np.hypot(1, sd)
    for b in range(2):
        joint = covariance(np.append(old, new), sd, timescale[b])
        gain = np.linalg.solve(joint[:3, :3], joint[:3, 3:]).T
        np.testing.assert_allclose(later[:, b].mean(axis=0), mean + gain @ (fitted[b] - mean), atol=0.02)
        np.testing.assert_allclose(np.cov(later[:, b].T), joint[3:, 3:] - gain @ joint[:3, 3:], atol=0.02)
        np.testing.assert_allclose(later[:, b, 2], fitted[b, 1], atol=1e-5)


def test_flags_at_new_times_read_the_fitted_curve_on_its_grid():
    trace = xr.Dataset({"x": (("chain", "draw", "day"), [[[9.0, -9.0, 9.0, -9.0]]])})
    with pm.Model():
        x, t = ProbitOU("x", np.arange(4.0), 0, 1, 1), pm.Data("t", [0.0, 1.0])
        GapChain("d", t, pm.math.invprobit(x[t.astype("int64")]), 1e9, 1e-9, observed=[1, 0])
        pm.set_data({"t": [3.5, 2.5, 0.1, 1.2, 0.7]})
        drawn = pm.sample_posterior_predictive(
            trace, predictions=True, progressbar=False, compile_kwargs={"mode": PLAIN}
        )
    np.testing.assert_array_equal(drawn["predictions"]["d"][0, 0], [0, 1, 1, 0, 1])
