import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft import scanning_law as law
from gaiastate.spacecraft import transit_search
from gaiastate.spacecraft.directions import Stars, apparent_directions, sky_angles
from gaiastate.spacecraft.focal_plane import ARCSEC, FIELD_HALF_WIDTH, MEASURED
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.transits import find_transits


def wobbling():
    t = np.arange(1724, 1733, 1 / 288)
    return commanded().turned(t, 40 * np.sin(t[:, None] * [50, 80, 31]))


@pytest.mark.parametrize("segment", [law.SEGMENTS[3], law.SEGMENTS[5]], ids=lambda s: s.name)
def test_phases_solve_the_laws_equations(segment):
    def rates(t, y):
        sun = (law.solar_longitude(t + 0.01) - law.solar_longitude(t - 0.01)) / 0.02
        nu = (segment.sense * np.sqrt(2 * (4.220745**2 - np.cos(y[0]) ** 2)) + np.sin(y[0])) * sun
        return nu, -np.sqrt(0.5) * (nu + np.sin(y[0]) * sun)

    t, start = np.linspace(segment.start, segment.end, 40), np.radians(segment[-2:])
    nu, omega = solve_ivp(rates, t[[0, -1]], start, "DOP853", t, rtol=1e-11, atol=1e-11).y
    found = law.phases(segment, t)
    assert np.abs(found[0] - nu).max() < 0.02 * ARCSEC
    assert np.abs(found[1] - omega - law.SPIN_RATE * (t - t[0])).max() < 0.02 * ARCSEC


def test_the_pointing_interpolates_the_law_to_5_mas():
    for segment in law.SEGMENTS:
        t = np.random.default_rng(0).uniform(segment.start, segment.end, 2000)
        turn = quat.multiply(quat.inverse(commanded().quaternions(t)), law.attitude(segment, t))
        assert np.linalg.norm(quat.to_rotation_vector(turn), axis=1).max() < 0.005 * ARCSEC
    assert np.isnan(commanded().axes([1000.0, 6000.0])).all()


@pytest.mark.parametrize("make", [commanded, wobbling])
def test_search_equals_stepping_through_time(make):
    pointing, rng, start, end = make(), np.random.default_rng(1), 1727.0, 1730.0  # holds a jump
    aimed = pointing.direction(rng.uniform(start, end, 60), 0, rng.uniform(-1700, 1700, 60))
    stars = Stars(*sky_angles(aimed), 500, 5000, -3000)
    found = find_transits(stars, start, end, pointing)
    t = np.arange(start, end, 20 / 86400)
    axes, expected = pointing.axes(t), []
    for i in range(len(stars)):
        x, y, z = np.einsum("nij,nj->in", axes, apparent_directions(stars[i], t))
        for fov, azimuth in enumerate(np.radians([53.25, -53.25])):
            eta = np.arctan2(y, x) - azimuth
            for k in np.flatnonzero((eta[:-1] > 0) & (eta[1:] <= 0) & (np.abs(np.diff(eta)) < 0.01)):
                share = eta[k] / (eta[k] - eta[k + 1])
                zeta = np.arcsin(z[k] + share * (z[k + 1] - z[k])) / ARCSEC
                if abs(zeta - MEASURED.centres[fov]) <= FIELD_HALF_WIDTH:
                    expected.append((i, t[k] + share * 20 / 86400, fov, zeta))
    star, when, fov, zeta = np.transpose(sorted(expected))
    assert len(star) > 100
    assert np.array_equal(found.star, star) and np.array_equal(found.fov, fov)
    assert np.abs(found.t_gaia - when).max() * 86400 < 1e-3
    assert np.abs(found.zeta - zeta).max() < 0.02
    assert np.allclose(MEASURED.zeta(found.fov, found.ccd_row, MEASURED.pixel(found.offset)), found.zeta)
    assert np.array_equal(MEASURED.locate(found.fov, found.zeta)[0], found.ccd_row)


def test_result_does_not_depend_on_threads_spans_or_pickling():
    rng = np.random.default_rng(2)
    stars = Stars(rng.uniform(0, 360, 3000), rng.uniform(-90, 90, 3000))
    whole = find_transits(stars, 1700, 1760, wobbling())
    copy = pickle.loads(pickle.dumps(wobbling()))
    parts = [find_transits(stars, *span, copy, threads=False) for span in ((1700, 1730.03), (1730.03, 1760))]
    assert np.allclose(
        np.sort(np.concatenate([part.t_gaia for part in parts])), np.sort(whole.t_gaia), rtol=0, atol=1e-9
    )
    assert pickle.loads(pickle.dumps(commanded())) is commanded()


def test_the_searchs_own_arctangent_equals_the_librarys():
    angles = np.linspace(-np.pi, np.pi, 4001)[1:]
    found = [transit_search._arctan2(3 * np.sin(angle), 3 * np.cos(angle)) for angle in angles]
    np.testing.assert_allclose(found, angles, atol=1e-13, rtol=0)


def test_empty_searches_and_much_observed_stars():
    assert len(find_transits(Stars([], []), 1700, 1800).t_gaia) == 0
    assert len(find_transits(Stars(1, 2), 7000, 8000).t_gaia) == 0
    assert len(find_transits(Stars(1, 2), 1800, 1700).t_gaia) == 0
    ecliptic_pole = find_transits(Stars(270, 66.5607), 1667, 1694)
    assert len(ecliptic_pole.t_gaia) == pytest.approx(27 * 8, abs=1)
    assert np.isfinite(find_transits(Stars([0, 0], [90, -90]), 1667, 2000).scan_angle).all()
