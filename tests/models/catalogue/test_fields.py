import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.stats import kstest

from gaiastate.models.catalogue.fields import N_FIELD_NODES, basis, field_draws, field_realisation

RNG = np.random.default_rng(0)
RA = np.append(RNG.uniform(0, 360, 3000), [0, 360, 359.9999, 10, 200, 77])
DEC = np.append(np.degrees(np.arcsin(RNG.uniform(-1, 1, 3000))), [0, 0, 1.5, 90, -90, 88.5])


def moved(degrees):
    bearing = np.random.default_rng(1).uniform(0, 2 * np.pi, len(RA))
    there = SkyCoord(RA, DEC, unit="deg")
    there = there.directional_offset_by(bearing, degrees * there.ra.unit)
    return there.ra.deg, there.dec.deg


def correlation(degrees):
    here, there = basis(RA, DEC), basis(*moved(degrees))
    same = here.nodes[:, :, None] == there.nodes[:, None, :]
    return np.einsum("pj,pk,pjk->p", here.weights, there.weights, same)


def test_the_variance_is_one_everywhere():
    assert correlation(0) == pytest.approx(1)


def test_there_is_no_edge_even_at_the_poles():
    assert correlation(0.01).min() > 0.9999
    assert correlation(0.3).min() > 0.97


def test_the_correlation_falls_as_documented():
    assert [correlation(degrees).mean() for degrees in (1, 3)] == pytest.approx([0.9, 0.3], abs=0.04)
    assert not correlation(10).any()


def test_a_realisation_is_standard_normal_and_is_fixed_by_its_seed():
    values = field_realisation(RA, DEC, 3, seed=4)
    assert kstest(values[:300].ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(values.T) - np.eye(3)).max() < 0.1
    assert field_realisation(RA[5:9], DEC[5:9], 2, seed=4) == pytest.approx(values[5:9, :2])
    assert abs(np.corrcoef(values[:, 0], field_realisation(RA, DEC, 1, seed=5)[:, 0])[0, 1]) < 0.1
    assert basis(RA, DEC).nodes.max() == N_FIELD_NODES - 1


def test_draws_are_standardised_and_have_the_fields_correlation():
    here, there = field_draws(RA, DEC, 2, 100), field_draws(*moved(2), 1, 100)
    assert np.abs(here.mean(axis=1)).max() < 1e-5
    assert here.std(axis=1) == pytest.approx(1, abs=1e-4)
    assert np.abs((here[..., 0] * there[..., 0]).mean(axis=1) - correlation(2)).mean() < 0.07
    assert abs((here[..., 0] * here[..., 1]).mean()) < 0.01
