import numpy as np
import pandas as pd
import pytest

from gaiastate.errors import InputError, InputWarning
from gaiastate.inputs.readers.pointing_files import read_pointing
from gaiastate.products.exports.pointing import write_pointing
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.directions import Stars, sky_angles
from gaiastate.spacecraft.focal_plane import ARCSEC, NOMINAL
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.spacecraft.transits import find_transits

START, END = 1728.0, 1729.0  # holds a jump of the law


def apart(first, second, t):
    turn = quat.multiply(quat.inverse(first.quaternions(t)), second.quaternions(t))
    return np.linalg.norm(quat.to_rotation_vector(turn), axis=1) / ARCSEC


@pytest.fixture
def table(tmp_path):
    write_pointing(commanded(), tmp_path / "law.csv", START, END)
    return pd.read_csv(tmp_path / "law.csv")


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet"])
def test_an_inferred_attitude_survives_the_round_trip(tmp_path, name):
    knots = np.linspace(START, END, 289)
    wobbly = commanded().turned(knots, 3 * np.sin(knots[:, None] * [40, 70, 90]))
    write_pointing(wobbly, tmp_path / name, START, END)
    read = read_pointing(tmp_path / name)
    t = np.linspace(START + 0.01, END - 0.01, 500)
    assert apart(read, wobbly, t).max() < 0.05
    assert len(read.starts) < 2000
    assert not read.covers([1728.48499, START - 0.1]).any()


def test_an_exported_attitude_is_right_with_the_nominal_geometry(tmp_path):
    write_pointing(commanded().turned([START, END], np.zeros((2, 3))), tmp_path / "a.csv", START, END)
    rows = pd.read_csv(tmp_path / "a.csv")
    stars = Stars(rows["ra_FOV_1(deg)"], rows["dec_FOV_1(deg)"]).packed()[:, :3]
    _, zeta = commanded().field_angles(rows.iloc[:, 0], stars, 0)
    assert np.allclose(zeta, -13.2, atol=0.2)


def test_field_centres_come_30_seconds_after_af1_with_the_same_scan_angle(table):
    row = table.iloc[1000]
    star = Stars(row["ra_FOV_2(deg)"], row["dec_FOV_2(deg)"])
    found = find_transits(star, row.iloc[0] - 0.01, row.iloc[0] + 0.01, geometry=NOMINAL)
    assert found.fov.tolist() == [1]
    assert (row.iloc[0] - found.t_gaia[0]) * 86400 == pytest.approx(30, abs=0.5)
    assert (row.iloc[2] - found.t_bary[0]) * 86400 == pytest.approx(30, abs=0.5)
    assert row["scanPositionAngle_FOV_2(deg)"] == pytest.approx(found.scan_angle[0], abs=0.05)


def test_the_archive_layout_shuffled_with_comments_and_repeats(tmp_path, table):
    names = "jd_time bjd_fov1 bjd_fov2 ra_fov1 dec_fov1 scan_angle_fov1 ra_fov2 dec_fov2 scan_angle_fov2"
    table = pd.concat([table, table[:50]]).sample(frac=1, random_state=0).set_axis(names.split(), axis=1)
    (tmp_path / "b.csv").write_text(
        "# commanded scan law\n" + table.assign(solution_id=1).to_csv(index=False)
    )
    assert apart(read_pointing(tmp_path / "b.csv"), commanded(), np.linspace(START, END, 77)).max() < 0.03


def test_a_file_with_another_law_gives_that_laws_transits(tmp_path):
    t = np.arange(2000, 2003, 60 / 86400)
    turn = quat.about_axis(0, 1.0)
    other = Pointing.from_samples(t, quat.multiply(turn, commanded().quaternions(t)))
    write_pointing(other, tmp_path / "c.csv", 2000, 2003)
    stars = Stars(*sky_angles(other.direction(t[100::200], 0, 0.0)))
    expected = find_transits(stars, 0, 6000, other)
    found = find_transits(stars, 0, 6000, read_pointing(tmp_path / "c.csv"))
    assert len(expected.star) >= len(stars)
    for star, when in zip(np.arange(len(stars)), t[100::200], strict=True):
        assert np.abs(found.t_gaia[found.star == star] - when).min() * 86400 < 0.5


def _swapped(table):
    return table.rename(
        columns=lambda name: name.translate(str.maketrans("12", "21")) if "FOV" in name else name
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop(columns="dec_FOV_2(deg)"), "no dec_fov2 column"),
        (lambda d: d.apply(lambda c: np.radians(c) if "deg" in c.name else c), "106.5° apart"),
        (lambda d: d.apply(lambda c: c + 55197 if "@Gaia" in c.name else c), "outside the mission"),
        (lambda d: d.apply(lambda c: c.round(2) if "@Gaia" in c.name else c), "two different pointings"),
        (lambda d: d.apply(lambda c: c.where(c.index != 5) if "ra_FOV_1" in c.name else c), "row 6"),
        (lambda d: d[:1], "at least two rows"),
        (lambda d: d[:0], "at least two rows"),
        (_swapped, "does not spin as Gaia does"),
    ],
)
def test_bad_files_are_named(tmp_path, table, spoil, message):
    spoil(table).to_csv(tmp_path / "bad.csv", index=False)
    with pytest.raises(InputError, match=rf"bad\.csv.*{message}"):
        read_pointing(tmp_path / "bad.csv")


def test_a_law_that_runs_past_the_last_observation(tmp_path, table):
    late = table[:10].assign(**{table.columns[0]: 5659.0 + np.arange(10) / 8640})  # 2025-06-30
    pd.concat([table, late]).to_csv(tmp_path / "b.csv", index=False)
    with pytest.warns(InputWarning, match="10 of its rows are skipped"):
        read = read_pointing(tmp_path / "b.csv")
    np.testing.assert_array_equal(read.coefficients, read_pointing(tmp_path / "law.csv").coefficients)
