import numpy as np

from gaiastate.models.attitude.observations import ASTROMETRY, catalogue_covariance, observe
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import MEASURED, on_ccd
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.transits import find_transits


def transit_ids(stars, pointing=None):
    found = find_transits(stars, 1700, 2700, pointing)
    keep = on_ccd(found.offset)
    ids = transit_id.encode(
        found.t_gaia[keep], found.fov[keep], found.ccd_row[keep], MEASURED.pixel(found.offset[keep])
    )
    return found.star[keep], ids


def test_residuals_are_the_displacement_of_the_fields():
    stars = Stars([10, 100, 200], [-50, 5, 70], 30, 100, -200)
    turned = commanded().turned([1690, 2710], np.tile([2.0, 1.0, 3.0], (2, 1)))
    seen = observe(stars, np.zeros((3, 5, 5)), *transit_ids(stars, turned))
    assert np.all(np.diff(seen.t) >= 0)
    assert np.allclose(seen.along, 3.0, atol=0.03)
    assert np.allclose(seen.across, np.where(seen.fov == 0, 1.6025, -1.6025) - 0.5983, atol=0.1)


def test_covariance_at_each_epoch_equals_that_of_perturbed_stars():
    mean = np.array([40.0, 55.0, 5.0, 20.0, -10.0])
    columns = {f"{name}_error": [error] for name, error in zip(ASTROMETRY, (30, 20, 25, 15, 40), strict=True)}
    covariance = catalogue_covariance(columns | {"ra_pmdec_corr": [0.5], "dec_parallax_corr": [-0.6]}, 1)
    assert covariance[0, 0, 4] == 0.5 * 30 * 40
    star, ids = transit_ids(Stars(*mean))
    seen = observe(Stars(*mean), covariance, star, ids)
    units = np.array([1 / 3.6e6 / np.cos(np.radians(mean[1])), 1 / 3.6e6, 1, 1, 1])
    moved = [
        observe(Stars(*(mean + units * step)), covariance, star, ids)
        for step in np.linalg.cholesky(covariance[0]).T
    ]
    along, across = np.array([[m.along - seen.along for m in moved], [m.across - seen.across for m in moved]])
    expected = np.column_stack(
        [np.sum(a * b, axis=0) for a, b in ((along, along), (along, across), (across, across))]
    )
    assert np.allclose(seen.covariance, expected, rtol=1e-3, atol=2e-6)
