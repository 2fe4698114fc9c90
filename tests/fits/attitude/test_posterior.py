import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

from benchmarks.attitude_reference import draw_free_days
from gaiastate.fits.attitude.days import check_days, maximise_days
from gaiastate.fits.attitude.posterior import fit_posterior, trace_likelihoods
from gaiastate.models.attitude.density import PopulationDensity
from gaiastate.models.attitude.paper import PaperModel
from gaiastate.models.attitude.slices import Prior, curve_at, slice_day

MODEL, TRUTH = PaperModel(), np.array([1.3, 56.0, 32.0, -44.0])
START = np.array([parameter.guess for parameter in MODEL.parameters])
BAD_DAY, SPARSE_DAY = 7, 12


@pytest.fixture(scope="module")
def days():
    values = np.tile(TRUTH, (30, 1))
    values[BAD_DAY, 0] = 6.0
    days = [day for _, day in draw_free_days(values, 300, np.random.default_rng(5), substeps=2)[0].days()]
    days[SPARSE_DAY] = days[SPARSE_DAY][:3]
    return days


@pytest.fixture(scope="module")
def traced(days):
    return trace_likelihoods(MODEL, days, START)


def test_posterior_recovers_the_truth_flags_the_bad_day_and_fills_the_sparse_one(days):
    fit = fit_posterior(MODEL, days, START, seed=0)
    assert fit.problems == []
    low, median, high = fit.typical
    assert np.all(np.abs(median - TRUTH) < 3 * (high - low) / 2)
    assert np.all(high - low < 0.15 * np.abs(TRUTH))
    table = fit.groups["days"]
    assert np.flatnonzero(table["bad"]).tolist() == [BAD_DAY]
    assert table["median"][BAD_DAY, 0] == pytest.approx(6.0, rel=0.2)
    assert table["median"][SPARSE_DAY].values == pytest.approx(TRUTH, rel=0.1)


def test_quadrature_equals_integrating_each_day_on_a_fine_grid(traced):
    curves, cells = traced
    density, rng = PopulationDensity(MODEL.parameters, cells), np.random.default_rng(0)
    for _ in range(4):
        population = density.population(rng.uniform(-2, 1, 12))
        difference = 0.0
        for j, own in enumerate(cells):
            location, scale, tails = (population[name][j] for name in ("location", "scale", "tails"))
            found = np.log(own.likelihood @ own.weights(location, scale, tails)) + own.log_height
            x = np.linspace(own.edges[0], own.edges[-1], 40_001)
            prior = stats.t(tails, location, scale).pdf(x)
            for day in range(len(curves.step)):
                one = curves.pick((day, j))
                heights = curve_at(one.heights, one.centre, one.step, np.append(x, one.anchor))
                difference += found[day] - np.log(np.exp(heights[:-1] - heights[-1]) @ prior / prior.sum())
        assert abs(difference) < 0.3


def test_the_gradient_equals_finite_differences(traced):
    density, x = PopulationDensity(MODEL.parameters, traced[1]), np.random.default_rng(0).uniform(-2, 1, 12)
    expected = [(density(x + step)[0] - density(x - step)[0]) / 2e-5 for step in 1e-5 * np.eye(12)]
    assert density(x)[1] == pytest.approx(expected, abs=1e-5)


def test_the_exact_check_passes_good_curves_and_catches_shifted_ones(days, traced):
    curves = traced[0].pick(np.arange(5))
    noise = np.random.default_rng(0).normal(size=(5, 100, 4)) * curves.step[:, None] / 1.5
    efficiency, _ = check_days(MODEL, days[:5], curves, curves.anchor[:, None] + noise)
    assert np.median(efficiency) > 0.8
    shifted = curves._replace(centre=curves.centre + curves.step)
    efficiency, shift = check_days(MODEL, days[:5], shifted, shifted.centre[:, None] + noise)
    assert efficiency.max() < 0.3
    assert np.all(shift.mean(axis=0) < 0)


def test_nelder_mead_finds_each_days_maximum(days):
    best, ended = maximise_days(MODEL, days[:3])
    assert ended.all()
    for point, day in zip(best, days, strict=False):
        likelihood = MODEL.likelihood(day)
        polished = minimize(lambda x, f=likelihood: -f(x[None], None)[0], point, method="Powell")
        assert -polished.fun - likelihood(point[None], None)[0] < 0.05


def test_the_nodes_reach_a_sharp_peak_far_from_the_start():
    peak, width = np.array([-2.5, 6.0, 300.0, -400.0]), np.array([0.004, 0.01, 0.3, 1.0])
    wide = np.array([0.7, 0.5, 30.0, 50.0])

    def likelihood(points, _):
        return -0.5 * np.sum(((points - peak) / width) ** 2, axis=1)

    curves = slice_day(likelihood, MODEL.parameters, Prior(START, wide, wide), None, 1_000_000)
    assert np.all(np.abs(curves.anchor - peak) < 0.2 * width)
    assert np.all(np.abs(curves.centre - peak) < curves.step)
