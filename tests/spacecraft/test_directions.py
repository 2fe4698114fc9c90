import erfa
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gaiastate.errors import InputError
from gaiastate.spacecraft import clocks, orbit
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.directions import MAS, Stars, apparent_directions, remove_aberration

vectors = st.tuples(*[st.floats(-1.8, 1.8)] * 3).map(np.array)


@settings(derandomize=True, deadline=None, database=None)
@given(vectors, vectors, vectors)
def test_quaternions_equal_scipys_rotations(a, b, v):
    p, q = quat.from_rotation_vector(a), quat.from_rotation_vector(b)
    both = Rotation.from_rotvec(a) * Rotation.from_rotvec(b)
    assert np.allclose(quat.rotate(quat.multiply(p, q), v), both.apply(v))
    assert np.allclose(quat.to_axes(quat.multiply(p, q)), both.as_matrix().T)
    assert np.allclose(quat.rotate(quat.inverse(p), v), Rotation.from_rotvec(a).inv().apply(v))
    assert np.allclose(quat.to_rotation_vector(-p), a)
    assert abs(quat.from_axes(both.as_matrix().T) @ both.as_quat()) == pytest.approx(1, abs=1e-12)


def test_epoch_propagation_and_aberration_agree_with_erfa():
    rng, n = np.random.default_rng(0), 300
    stars = Stars(
        rng.uniform(0, 360, n), rng.uniform(-89, 89, n), rng.uniform(0, 700, n), *rng.normal(0, 3000, (2, n))
    )
    t, dec = rng.uniform(1667, 5490, n), np.radians(stars.dec)
    motion = stars.pmra * MAS / np.cos(dec), stars.pmdec * MAS, stars.parallax / 1000, 0.0
    geometric = erfa.pmpx(np.radians(stars.ra), dec, *motion, clocks.t_to_year(t) - 2016, orbit.position(t))
    beta = orbit.velocity(t) / orbit.SPEED_OF_LIGHT
    expected = erfa.ab(geometric, beta, 1.0, np.sqrt(1 - np.sum(beta**2, axis=1)))
    found = apparent_directions(stars, t)
    assert np.linalg.norm(found - expected, axis=1).max() < 0.001 * MAS
    assert np.linalg.norm(remove_aberration(found, t) - geometric, axis=1).max() < 0.001 * MAS


def test_orbit_follows_horizons(real_data):
    table = pd.read_parquet(real_data / "ephemeris" / "gaia_horizons.parquet")
    tdb = table["jd_tdb"].to_numpy() - clocks.JD_ZERO
    t = 2 * tdb - clocks.t_to_tdb(tdb)
    table, t = table[(t > 1666) & (t < 4732)], t[(t > 1666) & (t < 4732)]
    kilometres = np.linalg.norm(orbit.position(t) - table[["x", "y", "z"]], axis=1) * 1.496e8
    beta = np.linalg.norm(orbit.velocity(t) - table[["vx", "vy", "vz"]], axis=1) / orbit.SPEED_OF_LIGHT
    assert np.percentile(kilometres, 99) < 15 and kilometres.max() < 400
    assert np.percentile(beta, 99) < 0.1 * MAS and beta.max() < 5 * MAS


def test_impossible_stars_are_refused_and_missing_motions_are_zero():
    assert Stars(1, 2, np.nan, np.nan).pmra.tolist() == [0]
    for ra, dec in ((np.nan, 0), (0, 91)):
        with pytest.raises(InputError, match="finite ra"):
            Stars(ra, dec)
