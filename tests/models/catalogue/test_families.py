import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr
from scipy.stats import johnsonsu, norm

from gaiastate.models.catalogue.families import Flag, Number

RNG = np.random.default_rng(0)
ETA, WIDTH = RNG.normal(0, 0.5, (4, 6)) * [[1], [1], [1], [0.3]], RNG.uniform(1, 1.2, 6)
CASES = [(Flag, np.arange(6.0) % 2, 3 * ETA[:1]), (Number, RNG.normal(0, 2, 6), ETA)]


def test_a_number_follows_johnsons_distribution():
    y, peer = CASES[1][1], johnsonsu(-ETA[0] / WIDTH, np.exp(ETA[3]) / WIDTH, ETA[1], np.exp(ETA[2]))
    assert_allclose(Number.log_density(y, ETA, WIDTH), peer.logpdf(y))
    assert_allclose(ndtr(Number.score(y, ETA, WIDTH)), peer.cdf(y))
    assert_allclose(Number.value(norm.ppf(0.8), ETA, WIDTH), peer.ppf(0.8))


@pytest.mark.parametrize(("family", "y", "eta"), CASES)
def test_the_gradient_is_that_of_the_density(family, y, eta):
    steps = 1e-6 * np.eye(len(eta))[..., None]
    slopes = [family.log_density(y, eta + h, WIDTH) - family.log_density(y, eta - h, WIDTH) for h in steps]
    assert_allclose(family.gradient(y, eta, WIDTH), np.array(slopes) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(("family", "y", "eta"), CASES)
def test_the_width_is_the_average_over_a_fields_effect(family, y, eta):
    effects, first = norm.ppf((np.arange(2000) + 0.5) / 2000), np.eye(len(eta))[:, :1]
    each = [np.exp(family.log_density(y, eta + first * f * np.sqrt(WIDTH**2 - 1), 1)) for f in effects]
    assert_allclose(np.exp(family.log_density(y, eta, WIDTH)), np.mean(each, axis=0), atol=2e-4)


def test_the_information_is_the_mean_curvature():
    _, y, eta = CASES[0]
    bend = (Flag.gradient(y, eta - 1e-6, WIDTH) - Flag.gradient(y, eta + 1e-6, WIDTH)) / 2e-6
    assert_allclose(Flag.information(y, eta, WIDTH)[0], bend, atol=1e-6)
    y = Number.value(norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None], ETA, WIDTH)
    for k, h in enumerate(1e-5 * np.eye(4)[..., None]):
        bend = (Number.gradient(y, ETA - h, WIDTH) - Number.gradient(y, ETA + h, WIDTH)).mean(axis=1) / 2e-5
        assert_allclose(Number.information(y[0], ETA, WIDTH)[k], bend, rtol=0.1, atol=0.03)
