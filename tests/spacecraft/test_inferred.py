import gzip
import io

import numpy as np
import pytest
from astropy.io import votable

from gaiastate.errors import InputError
from gaiastate.inputs.readers.pointing_files import read_pointing
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import ACROSS_PER_TILT, ARCSEC, MEASURED
from gaiastate.spacecraft.inferred import INFERRED_FILE, TOLERANCE, compact, inferred, read_compact
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.releases import get_release
from gaiastate.spacecraft.transits import find_transits


def test_compaction_keeps_a_tilt_and_a_jolt_within_the_tolerance(tmp_path):
    t = 2000 + np.arange(1441) / 288
    phase = 8 * np.pi * t
    jolt = 20 * np.exp(-np.abs(t - 2002) / 0.02)
    angles = np.column_stack([2 * np.sin(phase) + jolt, 2 * np.cos(phase), t - 2010])
    arrays = compact(t, angles)
    np.savez(tmp_path / "a.npz", **arrays)
    at = t[:-1] + 1e-9
    turn = quat.multiply(
        quat.inverse(commanded().quaternions(at)), read_compact(tmp_path / "a.npz", "a").quaternions(at)
    )
    error = quat.to_rotation_vector(turn) / ARCSEC - angles[:-1]
    assert np.abs(error[:, :2] @ ACROSS_PER_TILT.T).max() < TOLERANCE + 0.01  # the rounding
    assert np.abs(error[:, 2]).max() < 0.02
    assert len(arrays["lengths"]) < len(t) / 10


def test_it_is_the_commanded_law_after_dr3_and_can_be_given_as_a_pointing_file():
    t = np.linspace(get_release("dr3").end + 0.1, get_release("mission").end, 500)
    assert np.allclose(inferred().quaternions(t), commanded().quaternions(t), rtol=0, atol=1e-12)
    assert np.array_equal(read_pointing(INFERRED_FILE).coefficients, inferred().coefficients)


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "a.npz").write_bytes(INFERRED_FILE.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"a\.npz: is missing or damaged"):
        read_compact(tmp_path / "a.npz", "a")


def test_it_places_real_transits_of_other_stars_better_than_the_commanded_law(real_data):
    text = gzip.decompress((real_data / "layouts" / "dr4_prerelease_epoch_astrometry.xml.gz").read_bytes())
    table = votable.parse_single_table(io.BytesIO(text), verify="ignore").to_table(use_names_over_ids=True)
    table = table[transit_id.decode(np.asarray(table["transit_id"])).t_gaia < get_release("dr3").end]
    seen, misses = transit_id.decode(np.asarray(table["transit_id"])), []
    for pointing in (commanded(), inferred()):
        found = find_transits(Stars(table["ra0"], table["dec0"]), 1666, 2705, pointing, margin=30)
        own = found.star == np.arange(len(table))[:, None]
        k = np.where(own, np.abs(found.t_gaia - seen.t_gaia[:, None]), 1e9).argmin(axis=1)
        misses.append(np.median(np.abs(found.zeta[k] - MEASURED.zeta(*seen[1:]))))
    print(len(table), "transits; median error across scan (arcsec):", np.round(misses, 2))
    assert misses[1] < 0.5 * misses[0]
