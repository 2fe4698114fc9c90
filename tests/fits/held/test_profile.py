import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.special import ndtr

from gaiastate.fits.held.profile import fit_profile
from gaiastate.models.focal_plane.crowding import crowding_class
from gaiastate.models.focal_plane.drift import drift_rate
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.options import MODELS
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import MEASURED
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.transits import find_transits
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


def test_the_drift_is_the_rate_at_which_a_stars_zeta_changes():
    rng, law = np.random.default_rng(0), commanded()
    seen = find_transits(Stars(rng.uniform(0, 360, 30), rng.uniform(-80, 80, 30)), START, START + 300)
    direction = law.direction(seen.t_gaia, seen.fov, seen.zeta)
    before, after = (law.field_angles(seen.t_gaia + s / 86400, direction, seen.fov)[1] for s in (-2, 2))
    assert np.abs(after - before).max() / 4 > 0.15
    np.testing.assert_allclose(drift_rate(seen.t_gaia, seen.fov), (after - before) / 4, atol=0.005)


def drifting_survey(seed, n):
    """Site 12 loses sharp images and 5% of the rest, and edges retreat from a drift outwards."""
    rng = np.random.default_rng(seed)
    flags = plain_flags(np.sort(rng.uniform(START, START + 30, n)), rng.integers(0, 2, n), True, rng)
    flags = flags._replace(offset=rng.uniform(-178, 178, n).astype("f4"))
    drift = drift_rate(flags.t, flags.site // 7)
    true = ndtr((172 - 12 * np.maximum(np.sign(flags.offset) * drift, 0) - np.abs(flags.offset)) / 0.5)
    true *= np.where(flags.site == 12, 0.95 * (1 - 0.4 * np.exp(-0.5 * (drift / 0.03) ** 2)), 1)
    return flags._replace(detected=rng.random(n) < 0.98 * true), true


def test_recovers_the_loss_of_sharp_images_and_the_retreat_of_edges():
    flags, true = drifting_survey(0, 300_000)
    profile = fit_profile(flags, MODELS["full"])
    assert profile.depth[12, :2] == pytest.approx(0.4, abs=0.05)
    assert np.delete(profile.depth, 12, axis=0).max() < 0.02
    assert profile.retreat == pytest.approx([12, 0], abs=1.5)
    assert np.abs(profile.survival(flags) - true).mean() < 0.003


def test_its_standard_deviations_match_its_errors():
    scores = {"weak site": [], "edge": []}
    for seed in range(12):
        flags, true = drifting_survey(seed, 60_000)
        mean, sd = fit_profile(flags, MODELS["full"]).moments(flags)
        mean /= np.median(mean / np.maximum(true, 1e-9))  # a common factor is the efficiency's
        weak = (flags.site == 12) & (np.abs(flags.offset) < 160)
        for name, chosen in zip(
            scores, (weak, (true > 0.25) & (true < 0.6) & (flags.site != 12)), strict=True
        ):
            scores[name].append(np.mean(((mean - true)[chosen] / sd[chosen]) ** 2))
    assert np.sqrt(np.mean(list(scores.values()), axis=1)) == pytest.approx([1, 1], abs=0.4)


@pytest.mark.parametrize("row", [1, 4, 7])
@pytest.mark.parametrize("offset", [-176.0, 176.0])
def test_a_poor_position_may_lie_on_either_side_of_a_dead_strip(row, offset):
    flags = plain_flags([START], 0, True)._replace(
        site=np.int8([row - 1]), offset=np.float32([offset]), offset_error=np.float32([8])
    )
    zeta = MEASURED.zeta(0, row, MEASURED.pixel(offset)) + np.random.default_rng(0).normal(0, 8, 100_000)
    landed = np.abs(MEASURED.locate(np.zeros(len(zeta), dtype=int), zeta)[1]) < 172
    profile = flat_profile()._replace(edge=np.full((14, 2), 172.0), blur=0.01, floor=0.0)
    assert profile.survival(flags)[0] == pytest.approx(landed.mean(), abs=0.006)
