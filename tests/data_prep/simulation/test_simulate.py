import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy_healpix import HEALPix

from gaiastate.data_prep.prepare import prepare
from gaiastate.data_prep.simulation.simulate import read_simulation, simulate
from gaiastate.errors import InputError
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.directions import Stars, apparent_directions
from gaiastate.spacecraft.esa_gaps import gap_rows
from gaiastate.spacecraft.focal_plane import MEASURED
from gaiastate.spacecraft.magnitude_bins import N_BINS
from gaiastate.spacecraft.pointing import commanded


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    made = simulate(folder / "made", stars=6000, release="dr2")
    prepare(made.light_curves, folder / "run", sources=made.sources)
    return made, pd.read_parquet(folder / "run" / "flags.parquet")


@pytest.mark.parametrize(("column", "inside"), [("mag_bin", "5 < mag <= 21"), ("mean_bin", "mean_bin >= 0")])
def test_flags_follow_the_stated_probabilities(survey, column, inside):
    made, flags = survey
    truth = made.truth
    in_gap = truth.in_gap(flags["t_gaia"] - 1e-5) & truth.in_gap(flags["t_gaia"] + 1e-5)
    assert in_gap.sum() > 5000 and not flags["detected"][in_gap].any()
    assert flags["detected"][flags["row_offset"].abs() > 177].mean() < 0.05
    flags = flags[~in_gap & (flags["row_offset"].abs() < 160)].query(inside)
    p = truth.efficiency_at(flags["t_gaia"], flags[column])
    for groups in (flags[column], (p * 5).astype(int)):
        sums = pd.DataFrame({"excess": flags["detected"] - p, "variance": p * (1 - p)}).groupby(groups).sum()
        assert (sums["excess"].abs() < 4 * np.sqrt(sums["variance"])).all()


def test_it_has_the_papers_flags_per_star_in_every_bin_and_esas_gaps(survey):
    made, flags = survey
    assert len(flags) / 6000 == pytest.approx(19_685_650 / 550_737, rel=0.03)
    assert np.bincount(flags["mag_bin"], minlength=N_BINS).min() > 500
    assert made.truth.in_gap([(row.start + row.end) / 2 for row in gap_rows("dr2")]).all()
    assert made.truth.mean_profile == pytest.approx(2 * 171.8 * 7 / 2486.8, abs=1e-3)


def test_source_ids_hold_the_sky_pixel(survey):
    sources = pd.read_csv(survey[0].sources)
    pixels = HEALPix(4096, "nested", "icrs").skycoord_to_healpix(
        SkyCoord(sources["ra"], sources["dec"], unit="deg")
    )
    assert np.mean(pixels == sources["source_id"].to_numpy() >> 35) > 0.999


def test_transit_ids_carry_the_true_attitude_and_the_stated_noise(survey):
    made = survey[0]
    rows = pd.read_parquet(made.light_curves).merge(pd.read_csv(made.sources))[:20_000]
    t, fov, row, pixel = transit_id.decode(rows["transit_id"].to_numpy())
    seen = apparent_directions(
        Stars(*(rows[c] for c in ("ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch"))), t
    )
    eta, zeta = made.truth.pointing().field_angles(t, seen, fov)
    assert np.std(eta) == pytest.approx(0.12, rel=0.05)
    assert np.std(zeta - MEASURED.zeta(fov, row, pixel)) == pytest.approx(0.206, rel=0.05)
    assert 1 < np.std(zeta - commanded().field_angles(t, seen, fov)[1]) < 4


def test_a_seed_repeats_in_either_format_and_days_ends_the_flags(tmp_path):
    flags = []
    for name, options in {"a": {}, "b": {"file_format": "csv"}, "c": {"seed": 1}}.items():
        made = simulate(tmp_path / name, stars=200, days=90, **options)
        result = prepare(
            made.light_curves, tmp_path / f"run-{name}", sources=made.sources, release=made.release
        )
        assert result["end"] <= made.end + 0.01 == made.start + 90 + 0.01
        flags.append(pd.read_parquet(tmp_path / f"run-{name}" / "flags.parquet"))
    pd.testing.assert_frame_equal(flags[0], flags[1], rtol=1e-5)
    assert not set(flags[0]["source_id"]) & set(flags[2]["source_id"])


def test_nothing_is_overwritten_unasked(tmp_path):
    first = simulate(tmp_path / "made", stars=20, days=50)
    written = first.sources.stat().st_mtime_ns
    assert simulate(tmp_path / "made", stars=20, days=50) == read_simulation(tmp_path / "made") == first
    with pytest.raises(InputError, match="other options"):
        simulate(tmp_path / "made", stars=30, days=50)
    assert first.sources.stat().st_mtime_ns == written
    second = simulate(tmp_path / "made", stars=30, days=50, overwrite=True)
    assert len(list(second.light_curves.iterdir())) == 1 and len(pd.read_csv(second.sources)) == 29
    with pytest.raises(InputError, match="holds other files"):
        simulate(tmp_path, stars=20, overwrite=True)


@pytest.mark.parametrize(
    "options", [{"stars": 0}, {"days": np.nan}, {"release": "dr9"}, {"file_format": "xls"}]
)
def test_bad_options_write_nothing(tmp_path, options):
    with pytest.raises(InputError):
        simulate(tmp_path / "made", **options)
    assert not (tmp_path / "made").exists()
