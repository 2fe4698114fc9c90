"""The parts of crowding, against brute force, simulated skies and a real cluster."""

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull
from scipy.special import ndtri

from gaiastate.models.catalogue.clusters import CLUSTERS_FILE, cluster_light, clusters
from gaiastate.models.catalogue.crowding import crowding, in_core, surroundings
from gaiastate.models.catalogue.losses import EDGES, shipped_losses
from gaiastate.models.catalogue.neighbours import Neighbours, _hulls
from gaiastate.models.catalogue.sky import source_density

PLANE = 300.0, 0.0  # the map has far fewer sources here than the tests put there


def cone(rng, centre, radius, density):
    """Random sources with the map's magnitudes. The radius and the density are in arcminutes."""
    count = rng.poisson(density * np.pi * radius**2)
    offset = radius / 60 * np.sqrt(rng.uniform(size=count)) * np.exp(2j * np.pi * rng.uniform(size=count))
    counts = shipped_losses().field_counts(source_density(*np.array([centre]).T))[0]
    mag = np.interp(rng.uniform(0, counts.sum(), count), np.append(0, counts.cumsum()), EDGES)
    return np.array([centre[0] + offset.real, centre[1] + offset.imag, mag])


def test_the_search_finds_every_place_within_a_tidal_radius():
    known, rng = clusters(), np.random.default_rng(0)
    centres, which = SkyCoord(known.ra, known.dec, unit="deg"), np.arange(3000) % len(known.ra)
    angle, apart = (
        SkyCoord(v, 0, unit="deg").ra for v in (rng.uniform(0, 360, 3000), known.tidal[which] / 50)
    )
    places = centres[which].directional_offset_by(angle, apart * rng.uniform(size=3000))
    radius = places[:, None].separation(centres).arcmin
    place, cluster, light = cluster_light(places.ra.deg, places.dec.deg)
    assert_array_equal([place, cluster], np.nonzero(radius < known.tidal))
    assert_allclose(light, known.light(cluster, radius[place, cluster]), rtol=1e-3, atol=1e-6)


def test_the_profiles_hold_the_catalogued_light():
    known, radius = clusters(), np.geomspace(1e-4, 100, 2000)[:, None]
    table = pd.read_csv(CLUSTERS_FILE).set_index("name").loc[known.name]
    total = np.trapezoid(2 * np.pi * radius * known.light(np.arange(len(table)), radius), radius, axis=0)
    error = (
        5 * np.log10(100 * table["distance_kpc"])
        + 3.1 * table["ebv"]
        - 2.5 * np.log10(total)
        - table["v_total"]
    )
    assert error[table["mu_v_central"].isna()].abs().max() < 0.01
    assert error.abs().median() < 0.2  # the catalogue's two brightnesses disagree


def test_the_hull_is_qhulls():
    x, y = np.random.default_rng(0).normal(1, 1, (2, 40, 12))
    x.sort(axis=1)
    count = 3 + np.arange(40) % 10
    hulls = [ConvexHull(np.column_stack([u, v])[:n]) for u, v, n in zip(x, y, count, strict=True)]
    expected = [(h.volume, h.npoints - len(h.vertices), (h.equations[:, 2] < 0).all()) for h in hulls]
    assert_allclose(np.transpose(_hulls(x, y, count)), expected)


@pytest.mark.parametrize("radius", [0.3, 1.5])
def test_the_edges_of_cones_are_not_empty_sky(radius):
    """The smaller cones hold fewer sources than are searched for, so the search runs on into the next."""
    rng, centres = np.random.default_rng(0), PLANE[0] + np.arange(200) / 10
    neighbours = Neighbours(*np.hstack([cone(rng, (ra, 0), radius, 80) for ra in centres]))
    middle, edge, outside = (
        surroundings(centres, np.full(200, part * radius / 60), neighbours) for part in (0, 0.9, 1.05)
    )
    at_middle, at_edge = (np.mean(10 ** part.density[part.covered]) / 3600 for part in (middle, edge))
    assert at_edge == pytest.approx(at_middle, rel=0.1)
    assert at_middle == pytest.approx(80, rel=0.05 if radius > 1 else 0.2)  # few sources lean on the map
    assert middle.covered.all() and edge.covered.any() and not outside.covered.any()
    assert_array_equal(outside.density, surroundings(centres, np.full(200, 1.05 * radius / 60)).density)


def test_a_sparse_sample_is_not_taken_for_the_whole_sky():
    rows = cone(np.random.default_rng(0), PLANE, 300, 0.002)
    assert not crowding(*rows, Neighbours(*rows)).covered.any()


def test_a_cut_in_magnitude_does_not_look_like_a_crowded_sky():
    rows = cone(np.random.default_rng(0), PLANE, 6, 100)
    whole, cut = (
        crowding(*rows[:2, :500], 20.0, Neighbours(*part)) for part in (rows, rows[:, rows[2] < 18.7])
    )
    for name in ("density", "past_depth", "window_loss"):
        assert getattr(cut, name).mean() == pytest.approx(getattr(whole, name).mean(), abs=0.06)


def test_chance_pairs_lose_what_random_neighbours_do():
    rng, centre = np.random.default_rng(0), (281.0, -6.5)
    expected = crowding(*np.array([centre]).T, 19.75)
    rows, stars = cone(rng, centre, 6, 10 ** expected.density[0] / 3600), cone(rng, centre, 5, 250)
    found = crowding(*stars[:2], 19.75, Neighbours(*rows))
    assert 1 - np.exp(-found.pair_loss).mean() == pytest.approx(1 - expected.survival()[0], rel=0.2)


def test_the_mean_survival_is_that_of_its_draws():
    dec, mag = -47.48 + np.linspace(0, 1, 200) ** 2, np.random.default_rng(0).uniform(12, 21, 200)
    found = crowding(np.full(200, 201.697), dec, mag)
    draws = found.survival(ndtri((np.arange(2000) + 0.5) / 2000)[None])
    assert_allclose(found.survival(), draws.mean(axis=1), atol=0.002)
    assert_array_equal(found.extrapolated, in_core(np.full(200, 201.697), dec, mag))


def test_glare_beyond_the_fitted_contrasts_is_flagged():
    neighbours = Neighbours(np.array([45.0]), np.array([0.0]), np.array([7.0]))
    found = crowding(np.full(3, 45.0), np.array([8, 8, 30]) / 3600, np.array([15, 19, 19]), neighbours)
    assert found.extrapolated.tolist() == [False, True, False]


def test_neighbours_reveal_a_cluster_that_is_not_in_the_catalogue(real_data):
    """NGC 6553's real rows, moved by half a degree. They thin out from G = 19, and end at 20."""
    rows = pd.read_parquet(real_data / "catalogue/dr3_fields.parquet").query("field == 'ngc6553'")
    ra, dec, mag = rows[["ra", "dec", "phot_g_mean_mag"]].to_numpy().T + np.array([[0.5], [0], [0]])
    moved, unknown = surroundings(ra, dec, Neighbours(ra, dec, mag)), surroundings(ra, dec)
    assert moved.at(20.0).survival().mean() < 0.15 < 0.8 < moved.at(16.5).survival().mean()
    assert unknown.at(20.0).survival().mean() > 0.85
