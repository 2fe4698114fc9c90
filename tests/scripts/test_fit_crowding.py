"""The script's estimate of the resolution, on simulated fields that hold only the resolved stars."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

from gaiastate.models.catalogue.losses import CONTRAST_KNOTS
from scripts.fit_crowding import G, close_pairs, fit_pairs


def test_a_known_resolution_is_recovered_despite_binaries():
    rng = np.random.default_rng(0)
    place, mag = rng.uniform(0, 2000, (40_000, 2)), 21 - rng.exponential(2.5, 40_000)
    offset = np.exp(rng.uniform(np.log(0.1), np.log(20), 6000) + 2j * np.pi * rng.uniform(size=6000))
    place[:6000] = place[-6000:] + np.column_stack([offset.real, offset.imag])
    i, j = KDTree(place).query_pairs(15, output_type="ndarray").T
    radius = 0.5 * np.exp(0.18 * np.abs(mag[i] - mag[j]) + rng.normal(0, 0.15, len(i)))
    lost = np.where(mag[i] > mag[j], i, j)[np.hypot(*(place[i] - place[j]).T) < radius]
    rows = pd.DataFrame({"ra": place[:, 0] / 3600, "dec": place[:, 1] / 3600, G: mag, "field": "one"})
    found = fit_pairs(close_pairs(rows.drop(np.unique(lost))))
    assert_allclose(found[:5], np.log(0.5) + 0.18 * CONTRAST_KNOTS[:5], atol=0.1)
