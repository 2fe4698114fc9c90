import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

from benchmarks.attitude_reference import draw_free_days
from gaiastate.errors import InputError
from gaiastate.fits.attitude.posterior import trace_likelihoods
from gaiastate.models.attitude.density import PopulationDensity
from gaiastate.models.attitude.paper import PaperModel
from gaiastate.models.attitude.population import check_priors, population_model

MODEL, TRUTH = PaperModel(), np.array([1.3, 56.0, 32.0, -44.0])
NAMES = [p.name for p in MODEL.parameters]
QUICK = {"mode": "FAST_COMPILE"}


@pytest.fixture(scope="module")
def traced():
    seen = draw_free_days(np.tile(TRUTH, (8, 1)), 300, np.random.default_rng(5), substeps=2)[0]
    days = [day for _, day in seen.days()]
    curves, cells = trace_likelihoods(MODEL, days, np.array([p.guess for p in MODEL.parameters]))
    at_anchors = [MODEL.likelihood(day)(x[None], None)[0] for day, x in zip(days, curves.anchor, strict=True)]
    return days, cells, np.array(at_anchors)


def build(traced, **priors):
    check_priors(MODEL.parameters, priors)
    return population_model(MODEL.parameters, traced[1], list(range(8)), traced[2], priors)


def point(cells, x):
    """The model's unconstrained values at the NumPy density's (a, b, c)."""
    a, b, c = x.reshape(3, -1)
    values = {
        p.name + "_log__" * p.is_scale: own.middle + own.core * shift
        for p, own, shift in zip(MODEL.parameters, cells, a, strict=True)
    }
    return values | {"scatter_log__": np.log([own.spread for own in cells]) + b, "extra_tails_log__": c}


def test_the_model_has_the_density_that_the_fit_samples(traced):
    logp, density = build(traced).compile_logp(**QUICK), PopulationDensity(MODEL.parameters, traced[1])
    points = np.random.default_rng(0).uniform(-3, 2, (5, 12))
    assert np.ptp([logp(point(traced[1], x)) - density(x)[0] for x in points]) < 1e-5


def test_a_days_log_likelihood_is_the_filters_averaged_over_the_population(traced):
    scatter, model = np.array([0.05, 0.1, 4.0, 10.0]), build(traced)
    values = {name: (("chain", "draw"), [[x]]) for name, x in zip(NAMES, TRUTH, strict=True)}
    vectors = {"scatter": scatter, "extra_tails": np.full(4, 9.0)}
    values |= {name: (("chain", "draw", "parameter"), [[x]]) for name, x in vectors.items()}
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(values, {"chain": [0], "draw": [0]})})
    pm.compute_log_likelihood(tree, model=model, progressbar=False, compile_kwargs=QUICK)
    location = np.append(np.log(TRUTH[:2]), TRUTH[2:])
    draws = stats.t(10, location, scatter).rvs((3000, 4), random_state=0)
    expected = [logsumexp(MODEL.likelihood(day)(draws, None)) - np.log(3000) for day in traced[0]]
    assert tree["log_likelihood"]["days"].values.ravel() == pytest.approx(expected, abs=0.3)


def test_a_replaced_prior_changes_the_density_by_its_own_ratio(traced):
    at, shared = point(traced[1], np.zeros(12)), pm.Normal.dist(0, 40)
    models = build(traced), build(traced, delta_c=shared, delta_p=shared, extra_tails=pm.Gamma.dist(2, 1))
    before, after = (model.compile_logp(**QUICK)(at) for model in models)
    shifts = [at["delta_c"], at["delta_p"]]
    expected = np.sum(stats.norm(0, 40).logpdf(shifts) - stats.norm(0, [100, 150]).logpdf(shifts))
    expected += 4 * (stats.gamma(2).logpdf(1) - stats.lognorm(0.8, scale=3).logpdf(1))
    assert after - before == pytest.approx(expected, abs=1e-5)


def test_copies_interventions_and_the_graph(traced):
    model, at = build(traced), point(traced[1], np.zeros(12))
    whole = model.compile_logp(**QUICK)(at)
    assert model.copy().compile_logp(**QUICK)(at) == pytest.approx(whole)
    fixed = at.pop("delta_c")
    held = pm.do(model, {"delta_c": fixed}).compile_logp(**QUICK)(at)
    assert held == pytest.approx(whole - stats.norm(0, 100).logpdf(fixed))
    graph = pm.model_to_mermaid(model)
    for edge in ("delta_c --> location", "scatter --> scale", "tails --> days"):
        assert edge in graph
    assert "tails -> days" in pm.model_to_graphviz(model).source


def test_priors_can_be_drawn_but_detections_cannot(traced):
    with build(traced):
        prior = pm.sample_prior_predictive(var_names=["typical"], random_seed=0, compile_kwargs=QUICK)[
            "prior"
        ]
        assert float(prior["typical"].sel(parameter="delta_c").std()) == pytest.approx(100, rel=0.15)
        with pytest.raises(InputError, match=r"Use gaiastate\.simulate"):
            pm.sample_prior_predictive(2, compile_kwargs=QUICK)
        free = pm.sample_prior_predictive(
            2, var_names=[*NAMES, "scatter", "extra_tails"], compile_kwargs=QUICK
        )
        with pytest.raises(InputError, match=r"Use gaiastate\.simulate"):
            pm.sample_posterior_predictive(free["prior"].to_dataset(), progressbar=False)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"scale": pm.HalfNormal.dist()}, "no free variable 'scale'; it has sigma_mekf"),
        (lambda: {"delta_c": 3.0}, "must be made with .dist"),
        (lambda: {"delta_c": pm.Flat.dist()}, "must be proper"),
        (lambda: {"delta_c": pm.Normal.dist(shape=4)}, "must have no shape"),
        (lambda: {"scatter": pm.HalfNormal.dist(shape=3)}, "shape=4"),
        (lambda: {"sigma_p": pm.Normal.dist(50, 50)}, "sigma_p is positive"),
        (
            lambda: {"delta_c": pm.Normal.dist(-54, 0.1), "scatter": pm.HalfNormal.dist(0.1)},
            "hold every day's delta_c far from",
        ),
    ],
)
def test_unusable_priors_are_refused(traced, priors, message):
    with pytest.raises(InputError, match=message):
        build(traced, **priors())
