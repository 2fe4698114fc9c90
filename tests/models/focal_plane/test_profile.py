import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.special import ndtr

from gaiastate.models.focal_plane.crowding import crowding_class
from gaiastate.models.focal_plane.profile_fit import fit_profile
from gaiastate.models.options import MODELS
from gaiastate.spacecraft.pointing import commanded
from tests.synthetic import START, plain_flags


def test_recovers_edges_a_weak_row_a_bad_column_and_cleaning():
    rng, n = np.random.default_rng(0), 600_000
    t = np.sort(rng.uniform(START, START + 60, n))
    flags = plain_flags(t, rng.integers(0, 3, n), True, rng)._replace(
        offset=rng.uniform(-178, 178, n).astype("f4"),
        offset_error=rng.choice([0.1, 3.0], n).astype("f4"),
        cleaned=rng.random(n) < (t - START) / 60,  # confounded with the falling efficiency below
    )
    true = ndtr(
        (np.where(flags.offset > 0, 172, 170) - np.abs(flags.offset)) / np.hypot(1, flags.offset_error)
    )
    true *= np.where(flags.site == 12, 0.9, 1) * np.where(flags.cleaned, 0.93, 1)
    true *= np.where((flags.site == 3) & (np.abs(flags.offset + 148.5) < 1.5), 0.4, 1)
    efficiency = (0.98 - 0.004 * (t - START)) * (np.abs(t - START - 20) > 1)
    profile = fit_profile(flags._replace(detected=rng.random(n) < true * efficiency), MODELS["full"])

    np.testing.assert_allclose(profile.edge.mean(axis=0), [170, 172], atol=0.3)
    assert profile.blur == pytest.approx(1, abs=0.2)
    assert profile.cleaned == pytest.approx(0.93, abs=0.005)
    assert profile.site[12, :3] == pytest.approx(0.9, abs=0.015)
    assert np.argwhere(profile.column < 0.9).tolist() == [[3, 10]]
    assert np.abs(profile.survival(flags) - true).mean() < 0.005


def test_models_without_a_profile_lose_nothing_even_in_dead_strips():
    flags = plain_flags([START, START + 1], 0, [True, False])._replace(offset=np.float32([0, 178]))
    np.testing.assert_array_equal(fit_profile(flags, MODELS["hierarchical"]).survival(flags), 1)
    assert fit_profile(flags, MODELS["full"]).survival(flags) == pytest.approx([1, 0], abs=0.02)


def test_crowding_follows_the_galactic_latitude_of_the_fields_and_is_recovered():
    rng, n = np.random.default_rng(1), 200_000
    flags = plain_flags(np.sort(rng.uniform(START, START + 100, n)), 5, True, rng)
    fields = (commanded().direction(flags.t, np.full(n, fov), np.zeros(n)) for fov in (0, 1))
    galactic = (SkyCoord(*u.T, representation_type="cartesian").galactic for u in fields)
    latitude = np.min([np.abs(field.b.deg) for field in galactic], axis=0)
    classes = crowding_class(flags.t)
    assert latitude[classes == 6].max() < 10
    assert latitude[classes == 0].min() > 5
    true = np.where(classes >= 5, 0.8, 1)
    profile = fit_profile(flags._replace(detected=rng.random(n) < 0.95 * true), MODELS["full"])
    assert np.abs(profile.survival(flags) - true).mean() < 0.01
