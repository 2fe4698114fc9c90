import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose, assert_array_equal

import gaiastate.scanninglaw.times as times
from gaiastate import Predictor, predict
from gaiastate.scanninglaw.asf import asf
from gaiastate.scanninglaw.source import Source


def test_the_papers_listing(real_data):
    dr2_sl = times.dr2_sl(version="cog")
    s5_hvs1 = Source("22h54m51.68s", "-51d11m44.19s", photometry={"gaia_g": 16.02}, frame="icrs")
    obs_t, obs_f = dr2_sl(s5_hvs1, return_fractions=True, fov=1)
    published = np.loadtxt(real_data / "published" / "s5_hvs1.csv", delimiter=",", skiprows=1)
    assert obs_t.shape == obs_f.shape == (1, 24)
    assert_allclose(obs_t[0], published[:, 0], rtol=0, atol=3 / 86400)
    assert np.median(obs_f) == pytest.approx(np.median(published[:, 1]), abs=0.06)


def test_arrays_keep_their_shape_and_the_conventions():
    ra, dec = np.arange(6.0).reshape(2, 3) * 50, np.full((2, 3), 35.0)
    stars = Source(ra, dec, unit="deg", photometry={"gaia_g": np.full((2, 3), 17.0)})
    found = times.Times(version="dr3_nominal")(
        stars, return_fractions=True, return_angles=True, return_acoffset=True
    )
    assert list(found) == ["times", "angles", "counts", "fractions", "acoffset"]
    assert {entry.shape for entries in found.values() for entry in entries} == {(2, 3)}
    ours = predict(ra[1, 2], 35, mag=17, geometry="nominal", sample="astrometry")
    for field in (0, 1):
        rows, t = ours[(ours["fov"] == field) & (ours["basis"] != "gap list")], found["times"][field][1, 2]
        assert isinstance(t, list)
        assert len(t) == found["counts"][field][1, 2]
        same = np.searchsorted(t, rows["t_gaia"])
        assert_allclose((np.array(t)[same] - rows["t_gaia"].value) * 86400, 30.02, atol=0.01)
        assert_allclose(np.array(found["acoffset"][field][1, 2])[same], rows["zeta"].value / -3600)
        assert_array_equal(found["fractions"][field][1, 2][same], rows["p_detect"])


def test_the_cog_versions_use_the_inferred_attitude():
    found = times.Times(version="cog")(SkyCoord(10, 20, unit="deg"), return_acoffset=True, fov=1)
    ours = predict(10, 20, release="dr2", pointing="inferred")["zeta"].value
    assert np.median(np.abs(np.subtract.outer(-3600 * found["acoffset"][0][0], ours)).min(axis=1)) < 1e-6


def test_the_astrometric_spread_function_has_the_catalogues_errors():
    ra, mag = np.arange(6.0).reshape(2, 3) * 50, np.arange(14.0, 20).reshape(2, 3)
    covariance = asf()(Source(ra, ra / 5, unit="deg", photometry={"gaia_g": mag}))
    row = Predictor(release="dr2").catalogue(250, 50, mag=19)[0]
    one = asf()(Source(250, 50, unit="deg", photometry={"gaia_g": 19}))
    assert (covariance.shape, one.shape) == ((5, 5, 2, 3), (5, 5))
    assert_allclose(covariance[..., 1, 2], one, rtol=1e-5)
    assert_allclose(one[3, 1], row["dec_pmra_corr"] * row["dec_error"] * row["pmra_error"], rtol=1e-5)
    assert np.linalg.eigvalsh(one).min() > 0


def test_options():
    sky = SkyCoord(np.arange(300) * 1.2, np.linspace(-80, 80, 300), unit="deg")

    def total(**options):
        return np.sum(times.Times(**options)(sky, return_times=False)["counts"])

    assert (
        total(sample="Spectroscopy") < total() < total(require_persistent=True) < total(sample="Photometry")
    )
    law, galactic = times.Times(), sky[7].galactic
    one = law(sky[7], fov=2)
    assert (one["times"][0].shape, one["counts"][0].shape) == ((1, one["counts"][0][0]), (1,))
    assert_allclose(law.query_gal(galactic.l.deg, galactic.b.deg, fov=2)["times"], one["times"])
    for options in ({"fov": 3}, {"return_fractions": True}):
        with pytest.raises(ValueError, match=r"fov|gaia_g"):
            law(sky, **options)
