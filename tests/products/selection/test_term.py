"""Graphs run uncompiled here. The notebook's test samples a compiled one."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from gaiastate import InputError, InputWarning, SelectionFunction

pytestmark = pytest.mark.filterwarnings("ignore:.*is extrapolated")
RA, DEC = np.array([102.6, 104.0, 270.9, 10.0]), np.array([5.7, 6.0, -30.0, 40.0])


@pytest.fixture(scope="module")
def usual():
    return SelectionFunction("parallax IS NOT NULL AND ruwe < 1.4 AND phot_g_mean_mag > 15")


def function(inputs, outputs):
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def prior(model, tensor, count):
    evaluate, rng = function(model.free_RVs, tensor), np.random.default_rng(0)
    return np.array(
        [evaluate(*(rng.normal(size=v.type.shape) for v in model.free_RVs)) for _ in range(count)]
    )


def test_over_its_prior_it_is_the_call(usual):
    mags = np.array([14.9, 14.996, 15.004, 17.33, 19.9, 20.42, 20.66, 20.83, 21.0, 21.1, 25])
    with pm.Model() as model:
        p = usual.variable("p", RA[:, None], DEC[:, None], mags)
    assert p.type.shape == (4, 11)
    draws = prior(model, p, 2000).reshape(2000, -1)
    table = usual(RA.repeat(11), DEC.repeat(11), mag=np.tile(mags, 4), draws=True)
    assert draws.mean(axis=0) == pytest.approx(table["p_selected"], abs=0.025)
    for level, end in ((0.05, "low"), (0.95, "high")):
        assert np.abs(np.quantile(draws, level, axis=0) - table[f"p_selected_{end}"]).mean() < 0.02
    faint = np.arange(4) * 11 + 6
    assert np.corrcoef(draws.T[faint]) == pytest.approx(np.corrcoef(table["p_selected_draw"][faint]), abs=0.3)


def test_gradients_against_differences_at_knots_and_between(usual):
    with pm.Model() as model:
        mag = pt.dvector()
        p = usual.variable("p", RA, DEC, mag, mag_range=(19, 21))
    inputs, rng = [mag, *model.free_RVs], np.random.default_rng(1)
    total = (pt.log(p) * np.arange(1, 5)).sum()
    value, gradient = function(inputs, total), function(inputs, pytensor.grad(total, inputs))
    point = [np.array([20.5, 20.733, 19.01, 18]), *(rng.normal(size=v.type.shape) for v in model.free_RVs)]
    for k, found in enumerate(gradient(*point)):
        step = 1e-6 * rng.normal(size=found.shape)
        up, down = (value(*point[:k], point[k] + sign * step, *point[k + 1 :]) for sign in (1, -1))
        assert abs(up - down) > 1e-10
        assert (found * step).sum() == pytest.approx((up - down) / 2, rel=1e-4)
    assert np.isnan(value(np.array([np.nan, 20, np.inf, -np.inf]), *point[1:]))


def test_calls_in_one_model_share_one_function(usual):
    with pm.Model() as model:
        stars = usual.variable("stars", RA[:2], DEC[:2], 20.71)
        again = usual.variable("again", [RA[0] * u.deg], (DEC[0] * u.deg).to("rad"), 20.71)
        with pm.Model("inner"):
            everywhere = usual.variable("all", RA[::-1], DEC[::-1], pm.Data("g", 20.71), mag_range=(20, 21))
        with pytest.warns(InputWarning, match="taken as independent"):
            SelectionFunction("").variable("other", 10, 20, 17)
    names = [variable.name for variable in model.free_RVs]
    assert names == ["stars_shared", "stars_field", "inner::all_field", "other_shared", "other_field"]
    draws = prior(model, pt.concatenate([stars, again, everywhere]), 5)
    assert np.ptp(draws[:, 0]) > 0.01
    assert draws[:, [0, 0, 1]] == pytest.approx(draws[:, [2, 6, 5]], abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((RA, DEC, [17, 18]), {}, "shapes"),
        ((RA, DEC, [17, 18, np.nan, 19]), {}, "mag has 1 missing"),
        ((DEC, RA, 17), {}, "swapped"),
        ((RA, DEC, pt.tensor(shape=(3,))), {}, "shapes"),
        (([[1, 2], [3]], 0, 17), {}, "rows of different lengths"),
        (([], [], 17), {}, "no stars"),
        ((pt.dvector(), DEC, 17), {}, "only mag may be a tensor"),
        ((RA, DEC, pt.dvector()), {"mag_range": (21, 19)}, "least G first"),
    ],
)
def test_bad_arguments_leave_the_model_empty(usual, arguments, options, message):
    with pm.Model() as model, pytest.raises(InputError, match=message):
        usual.variable("p", *arguments, **options)
    assert not model.free_RVs


def test_it_needs_a_model_and_the_true_values_and_tells_of_extrapolation(usual):
    with pytest.raises(InputError, match=r"with pm\.Model"):
        usual.variable("p", 10, 20, 17)
    precise = SelectionFunction("parallax_over_error > 5")
    with pm.Model() as model:
        with pytest.raises(InputError, match="cut on parallax_over_error needs the stars' true parallax"):
            precise.variable("p", 10, 20, 17)
        with pytest.warns(InputWarning, match="extrapolated"):
            p = precise.variable("p", 10, 20, [17, 17, 2], parallax=[0.01, 10, 50])
    far, near, _ = prior(model, p, 20).mean(axis=0)
    assert far < 0.01 < 0.9 < near


def test_a_field_that_the_calibration_knows_has_its_own_smaller_spread():
    selection = SelectionFunction("ruwe < 1.2")
    clause, circle = selection._clause, np.array([[200.0, 50.0, 0.5]])
    known = {
        name: fitted._replace(own_fields=circle, own_effects=np.zeros((100, 1, fitted.own_effects.shape[2])))
        for name, fitted in clause.model.regressions.items()
    }
    clause.model = replace(clause.model, regressions=known)
    with pm.Model() as model:
        p = selection.variable("p", [200, 200], [50, 56], 16)
    found, called = prior(model, p, 500).std(axis=0), selection([200, 200], [50, 56], mag=16, draws=True)
    assert found[0] < 0.7 * found[1]
    assert found == pytest.approx(called["p_selected_draw"].std(axis=1), rel=0.3)
