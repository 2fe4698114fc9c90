"""The factor of covariates in a fitted state, against its formula written out."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gaiastate.models.covariates import Covariates
from gaiastate.products.provenance import spread_flags
from gaiastate.state.effects import Effects
from gaiastate.state.file import read_state, state_tree
from gaiastate.state.forecast import WholeMission
from gaiastate.storage.netcdf import netcdf_bytes
from tests.products.conftest import END, N_DRAWS, START, toy_state

COLOUR = np.array([0.0, 1.0, 3.0, 4.0])  # so the anchors are 0.5 and 3.5
FLAGS = spread_flags(START, END, 280)._replace(star=11 + np.arange(280) % 4, mag_bin=np.full(280, 4, "i1"))
EFFECT = np.column_stack([np.linspace(-0.2, 0.05, N_DRAWS), np.linspace(0.1, 0.2, N_DRAWS)])


def with_effects(state):
    covariates = Covariates.of(FLAGS, ["BP−RP/2", "fov"], 11 + np.arange(4), {"BP−RP/2": COLOUR})
    return replace(state, effects=Effects.of(covariates, EFFECT, covariates.look_up(FLAGS)))


def factors(colour):
    slope, of_field = EFFECT.T[..., None]
    own = np.minimum(1, np.exp(slope * (colour - np.where(slope > 0, 3.5, 0.5))))
    return own, np.exp(of_field * (FLAGS.site // 7 - 1))


@pytest.mark.parametrize("shift", [0, 1500], ids=["fitted", "forecast"])
def test_means_and_draws_are_multiplied_by_the_factor(shift):
    plain, state = toy_state(), with_effects(toy_state())
    flags = state.with_fitted_covariates(FLAGS._replace(t=FLAGS.t + shift))
    expected, plain, state = (
        np.multiply(*factors(COLOUR[FLAGS.star - 11])),
        *map(WholeMission, (plain, state)),
    )
    assert_allclose(state.draws(flags), plain.draws(flags) * expected, rtol=1e-5)
    assert_allclose(state.probability(flags), plain.probability(flags) * expected.mean(axis=0), rtol=1e-5)


def test_the_interval_widens_by_the_effects_uncertainty():
    state = with_effects(toy_state())
    spread = state.survival(state.with_fitted_covariates(FLAGS))[1]
    expected = np.multiply(*factors(COLOUR[FLAGS.star - 11])).std(axis=0) * state.profile.survival(FLAGS)
    assert_allclose(spread, expected, atol=1e-5)


def test_a_flag_without_a_value_gets_the_average_of_the_fitted_flags():
    state = with_effects(toy_state())
    own, of_field = factors(COLOUR)
    for flags in (FLAGS, state.with_fitted_covariates(FLAGS._replace(star=FLAGS.star + 100))):
        assert_allclose(state.effects.draws(flags), own.mean(axis=1, keepdims=True) * of_field, rtol=1e-5)


def test_values_beyond_those_fitted_are_marked_and_still_give_probabilities():
    effects = with_effects(toy_state()).effects
    flags = FLAGS.select(slice(5))._replace(covariates={"BP−RP/2": np.array([-1e300, 0, 4, 4.1, np.nan])})
    assert effects.beyond(flags).T.tolist() == [[True, False, False, True, False], [False] * 5]
    assert ((effects.draws(flags) >= 0) & (effects.draws(flags) <= 1)).all()


def test_only_a_fit_with_covariates_needs_the_new_format(tmp_path):
    state = with_effects(toy_state())
    (tmp_path / "fit.nc").write_bytes(netcdf_bytes(state_tree(state)))
    read = read_state(tmp_path / "fit.nc")
    assert (read.attrs["format_version"], state_tree(toy_state()).attrs["format_version"]) == (3, 2)
    assert read.covariate_names == ("BP−RP/2",)
    assert_allclose(
        read.survival(read.with_fitted_covariates(FLAGS)), state.survival(state.with_fitted_covariates(FLAGS))
    )
