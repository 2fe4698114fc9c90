import json
import shutil

import numpy as np
import pandas as pd
import pytest
import typer
from astropy.coordinates import SkyCoord
from typer.testing import CliRunner

from gaiastate.cli.prepare import prepare as prepare_command
from gaiastate.cli.simulate import simulate as simulate_command
from gaiastate.data_prep import ingest
from gaiastate.data_prep.prepare import prepare
from gaiastate.data_prep.simulation.simulate import simulate
from gaiastate.errors import InputError, InputWarning
from gaiastate.parallel import use_scheduler
from gaiastate.products.exports.pointing import write_pointing
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.transits import find_transits
from gaiastate.storage import sorted_store
from gaiastate.storage.attitude import save_departure, stage_name
from gaiastate.storage.run_folder import RunFolder
from tests.runs import local_cluster

TABLES = ("detections", "sources", "flags")
TIMES_ONLY = ["source_id", "g_transit_time", "g_transit_mag"]


def table(run, name="flags"):
    return pd.read_parquet(run / f"{name}.parquet")


def assert_same_tables(first, second):
    for name in TABLES:
        pd.testing.assert_frame_equal(table(first, name), table(second, name), check_exact=True)


def separations(run, catalogue):
    both = table(run, "sources").merge(catalogue, on="source_id", suffixes=("", "_true"))
    ours, theirs = (SkyCoord(both[f"ra{s}"], both[f"dec{s}"], unit="deg") for s in ("", "_true"))
    return both.assign(separation=ours.separation(theirs).arcsec)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("made"), stars=300, catalogued=0.8)


@pytest.fixture(scope="module")
def run(made, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    prepare(made.light_curves, folder, sources=made.sources)
    return folder


@pytest.fixture
def epochs(made):
    return pd.read_parquet(made.light_curves)


@pytest.fixture
def catalogue(made):
    return pd.read_csv(made.sources)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(ingest, "STARS_PER_BATCH", 37)
    monkeypatch.setattr(sorted_store, "RUN_BYTES", 50_000)
    monkeypatch.setattr(sorted_store, "RANGE_ROWS", 1024)


def test_flags_equal_a_star_by_star_match(run, epochs, catalogue):
    flags, result = table(run), RunFolder(run).stages()["flags"]["result"]
    for star in catalogue[catalogue["phot_g_mean_mag"] < 20][:25].itertuples():
        place = Stars(star.ra, star.dec, star.parallax, star.pmra, star.pmdec, star.ref_epoch)
        predicted = find_transits(place, result["start"], result["end"])
        rows, ours = (
            epochs[epochs["source_id"] == star.source_id],
            flags[flags["source_id"] == star.source_id],
        )
        revolutions = (rows["transit_id"].to_numpy() >> 17) * 204_800 / 2.16e13
        near = np.abs(np.subtract.outer(predicted.t_gaia, (revolutions - 1717.6256) / 4 + 1826.25)) < 0.01
        accepted = near & ~rows["variability_flag_g_reject"].to_numpy()
        np.testing.assert_allclose(ours[["t_gaia", "zeta"]].T, [predicted.t_gaia, predicted.zeta], rtol=1e-12)
        assert list(ours["detected"]) == list(near.any(axis=1))
        assert list(ours["rejected"]) == list(near.any(axis=1) & ~accepted.any(axis=1))
        assert list(ours["mag"][accepted.any(axis=1)]) == list(rows["g_transit_mag"][accepted.any(axis=0)])
        assert (ours["mag"] - star.phot_g_mean_mag).abs().max() < 0.6


def test_every_row_is_accounted_for(made, run):
    r = prepare(made.light_curves, run, sources=made.sources)
    assert r["rows"] == r["detections"] == made.counts["detections"] == len(table(run, "detections"))
    assert r["detections"] == r["detections_matched"] + r["detections_unmatched"]
    assert r["flags"] == len(table(run))
    assert r["flags"] + r["flags_outside_magnitudes"] == pytest.approx(made.counts["crossings"], rel=2e-3)
    assert (r["stars_catalogued"], r["stars_located"], r["stars_with_wrong_position"]) == (240, 60, 0)


def test_the_result_ignores_order_splitting_repeats_and_format(
    run, epochs, catalogue, tmp_path, small_batches
):
    shuffled = epochs.sample(frac=1, random_state=0)
    shuffled[:5000].to_parquet(tmp_path / "a.parquet")
    long = shuffled[4000:9000].rename(columns=lambda name: name.removeprefix("g_transit_")).assign(band="G")
    pd.concat([long, long.assign(band="RP", mag=3.0)]).to_parquet(tmp_path / "b.parquet")
    files = [
        shuffled[9000:],
        tmp_path / "b.parquet",
        tmp_path / "a.parquet",
        shuffled[:500][TIMES_ONLY].dropna(),
    ]
    result = prepare(files, tmp_path / "run", sources=pd.concat([catalogue[::-1], catalogue[:9]]))
    assert result["repeated_rows"] == 1000 + len(files[-1]) and result["rows_of_other_bands"] == 5000
    assert_same_tables(run, tmp_path / "run")


def test_a_dask_cluster_of_separate_processes_gives_the_same_tables(made, run, tmp_path, small_batches):
    with local_cluster(2) as cluster:
        with use_scheduler(cluster.scheduler_address):
            prepare(made.light_curves, tmp_path, sources=made.sources)
        ran = {
            name.strip("_"): sum(prefix.state_counts.values())
            for name, prefix in cluster.scheduler.task_prefixes.items()
        }
    assert ran.keys() >= {"read_whole", "place_stars", "flag"}
    assert_same_tables(run, tmp_path)


@pytest.mark.parametrize("columns", [slice(None), TIMES_ONLY], ids=["transit ids", "times alone"])
def test_located_stars_are_accurate_and_know_their_error(epochs, catalogue, tmp_path, columns):
    result = prepare(epochs.loc[:, columns], tmp_path)
    found = separations(tmp_path, catalogue.query("phot_g_mean_mag > 13"))
    assert not found["catalogued"].any() and (found["cleaned"] == (columns is TIMES_ONLY)).all()
    assert found["separation"].median() < 0.12 and found["separation"].quantile(0.98) < 0.5
    assert 0.4 < (1000 * found["separation"] / np.hypot(found["ra_error"], found["dec_error"])).median() < 1.5
    assert result["detections_unmatched"] < 1e-3 * result["detections"]


def test_wrong_cross_matches_and_stars_without_light_curves_make_no_misses(run, epochs, catalogue, tmp_path):
    wrong = catalogue.copy()
    wrong.loc[:3, "dec"] -= np.sign(wrong["dec"][:4]) * [5 / 3600, 1 / 60, 1, 60]
    absent = wrong[-1:].assign(source_id=4295806720)
    result = prepare(epochs, tmp_path, sources=pd.concat([wrong, absent]))
    assert (result["stars_with_wrong_position"], result["catalogue_rows_unused"]) == (4, 1)
    assert separations(tmp_path, catalogue)["separation"].max() < 0.5
    columns = ["source_id", "detected"]
    pd.testing.assert_frame_equal(table(tmp_path)[columns], table(run)[columns])


def test_zeta_error_is_the_position_error_across_scan(epochs, catalogue, tmp_path):
    star = catalogue[["source_id", "ra", "dec"]][:1].assign(ra_error=500, dec_error=0.0)
    result = prepare(epochs[epochs["source_id"] == star["source_id"][0]], tmp_path, sources=star)
    ra, dec = star["ra"][0], star["dec"][0]
    moved = find_transits(
        Stars(ra + 0.5 / 3600 / np.cos(np.radians(dec)), dec), result["start"], result["end"]
    )
    flags = table(tmp_path)
    np.testing.assert_allclose(flags["zeta_error"], np.abs(moved.zeta - flags["zeta"]), atol=0.005)


@pytest.mark.parametrize("columns", [slice(None), TIMES_ONLY], ids=["transit ids", "times alone"])
@pytest.mark.parametrize("rows", [1, 2, 5])
def test_one_star_with_few_transits(epochs, tmp_path, rows, columns):
    result = prepare(epochs.query("g_transit_mag < 20")[:rows].loc[:, columns], tmp_path)
    assert result["flags_detected"] == rows


def test_simulated_data_are_marked(epochs, tmp_path):
    (tmp_path / "made" / "light_curves").mkdir(parents=True)
    plain = tmp_path / "made" / "light_curves" / "a.csv"
    epochs[:90].to_csv(plain)
    assert "simulated" not in prepare(plain, tmp_path / "a")
    (tmp_path / "made" / "simulation.json").touch()
    assert prepare(plain, tmp_path / "b")["simulated"]
    (tmp_path / "a" / "sources.parquet").unlink()
    assert "simulated" not in prepare(plain, tmp_path / "a")
    stated = epochs[:90].copy()
    stated.attrs = {"release": "Gaia DR3 (simulated)"}
    assert prepare(stated, tmp_path / "c")["simulated"]


def test_releases(epochs, tmp_path):
    assert (
        prepare(epochs, tmp_path / "a")["release"]
        == prepare(epochs, tmp_path / "a", release="DR3")["release"]
        == "dr3"
    )
    cut = prepare(epochs, tmp_path / "b", release="dr2")
    assert cut["detections_outside_release"] == len(epochs) - cut["detections"] > 0
    early = epochs.query("g_transit_time < 2300")
    assert prepare(early, tmp_path / "c")["release"] == "dr2"
    assert prepare(early, tmp_path / "d", release="dr3")["end"] < 2300.1
    dr2 = early.assign(solution_id=369295546864633574)
    dr2.attrs = {}
    for files, release, cause in (
        (dr2, "dr3", "is from DR2, not DR3"),
        ([dr2, epochs.assign(solution_id=375316653866487564)], None, "prepare each release apart"),
        ([dr2, epochs], None, "later than that"),
    ):
        with pytest.raises(InputError, match=cause):
            prepare(files, tmp_path / "e", release=release)


def test_dr4_is_never_taken_for_dr3_in_silence(epochs, tmp_path):
    early = epochs[:900].copy()
    early.attrs = {}
    draft = early.rename(columns={"g_transit_time": "g_obs_time", "g_transit_mag": "g_mag"})
    named = tmp_path / "EPOCH_PHOTOMETRY_Gaia_DR4_4295806720.csv"
    early.to_csv(named)
    for index, files in enumerate((draft, named)):
        assert prepare(files, tmp_path / f"a{index}")["release"] == "dr4"
        with pytest.warns(InputWarning, match="looks like data of DR4 or later, but is prepared as DR3"):
            prepare(files, tmp_path / f"b{index}", release="dr3")
        with pytest.raises(InputError, match=r"is from DR3, but .* is from DR4"):
            prepare([files, early.assign(solution_id=375316653866487564)], tmp_path / "c")
    with pytest.warns(InputWarning, match="neither DR2's nor DR3's"):
        prepare(early.assign(solution_id=2888461026632663040), tmp_path / "d")
    with pytest.warns(InputWarning, match="DR3's zero point"):
        prepare(draft.drop(columns="g_mag"), tmp_path / "e")


def test_bad_input_names_its_file_and_leaves_nothing(epochs, catalogue, tmp_path):
    good, bad = tmp_path / "good.parquet", tmp_path / "bad.csv"
    epochs.to_parquet(good)
    in_utc = epochs[TIMES_ONLY].assign(g_transit_time=epochs["g_transit_time"] - 86 / 86400)
    for contents, files, sources, cause in (
        (in_utc, bad, None, "not UTC or TDB"),
        (in_utc, bad, catalogue, "not UTC or TDB"),
        (epochs[:0], bad, None, "no G-band transits"),
        (catalogue, [good, bad], None, "not a Gaia light curve"),
        (catalogue.assign(ra=catalogue["ra"] / 15), good, bad, "positions do not fit"),
        (pd.concat([catalogue, catalogue[:1].assign(dec=0.0)]), good, bad, "two different positions"),
    ):
        contents.to_csv(bad, index=False)
        with pytest.raises(InputError, match=f"bad.csv: .*{cause}"):
            prepare(files, tmp_path / "run", sources=sources)
        assert not (tmp_path / "run").exists()


def test_changed_inputs_never_reuse_or_silently_replace_a_stage(epochs, tmp_path):
    prepare(epochs[:900], tmp_path)
    summary = (tmp_path / "summary.json").read_text()
    prepare(epochs[:900], tmp_path)
    with pytest.raises(InputError, match="different files"):
        prepare(epochs[:800], tmp_path)
    with pytest.raises(InputError, match="no G-band"):
        prepare(epochs[:0], tmp_path, overwrite=True)
    assert (tmp_path / "summary.json").read_text() == summary
    assert (
        prepare(epochs[:800], tmp_path, overwrite=True)["detections"]
        == len(table(tmp_path, "detections"))
        == 800
    )


def test_a_folder_may_also_hold_the_star_list_and_the_run(epochs, catalogue, tmp_path):
    epochs[:900].to_parquet(tmp_path / "epochs.parquet")
    catalogue.to_csv(tmp_path / "stars.csv")
    first = prepare(tmp_path, tmp_path / "run", sources=tmp_path / "stars.csv")
    assert first["inputs"] == ["epochs.parquet"]
    (tmp_path / "run" / "flags.parquet").unlink()
    assert prepare(tmp_path, tmp_path / "run", sources=tmp_path / "stars.csv") == first
    (tmp_path / "run" / "flags.parquet").unlink()
    (tmp_path / "run" / "sources.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"sources\.parquet: is damaged"):
        prepare(tmp_path, tmp_path / "run", sources=tmp_path / "stars.csv")


def test_an_inferred_attitude_sharpens_the_flags_but_no_fit_is_lost_unasked(made, run, tmp_path):
    def true_attitude(scratch):
        attitude = made.truth.attitude.to_numpy()
        save_departure(scratch / f"{stage}.npz", attitude[:, 0], attitude[:, 1:])
        return {"converged": True}

    stage = stage_name("guided", "posterior")
    for name in ("plain", "fitted"):
        shutil.copytree(run, tmp_path / name)
        RunFolder(tmp_path / name).stage(stage, true_attitude, {}, ["detections"])
    RunFolder(tmp_path / "fitted").stage("fit", lambda _: {}, {}, ["flags"])
    with pytest.raises(InputError, match="would remove fit"):
        prepare(made.light_curves, tmp_path / "fitted", sources=made.sources)
    assert prepare(made.light_curves, tmp_path / "plain", sources=made.sources)["pointing"] == stage
    before, after = (table(folder).query("abs(row_offset) > 174.5") for folder in (run, tmp_path / "plain"))
    assert after["detected"].sum() < before["detected"].sum() / 4
    located = [
        table(folder).query("not catalogued")["zeta_error"].median() for folder in (run, tmp_path / "plain")
    ]
    assert located[1] < 0.8 * located[0]


def test_a_pointing_file_limits_the_flags_to_its_span(made, run, tmp_path):
    write_pointing(commanded(), tmp_path / "law.parquet", 1800, 1900, step_seconds=600)
    result = prepare(
        made.light_curves, tmp_path / "run", sources=made.sources, pointing=tmp_path / "law.parquet"
    )
    expected = table(run).query("@result['start'] <= t_gaia < @result['end']").reset_index(drop=True)
    assert result["start"] == pytest.approx(1800, abs=0.01) and result["detections_outside_pointing"] > 10_000
    assert list(table(tmp_path / "run")["detected"]) == list(expected["detected"])
    np.testing.assert_allclose(table(tmp_path / "run")["zeta"], expected["zeta"], atol=0.1)


def test_the_commands(tmp_path):
    app = typer.Typer()
    app.command()(simulate_command)
    app.command()(prepare_command)
    shown = (
        CliRunner()
        .invoke(app, ["simulate", "--stars", "40", "--days", "200", "-o", str(tmp_path / "made")])
        .output
    )
    arguments = shown.split("gaiastate run")[1].replace("RUN", str(tmp_path / "run")).split()
    shown = CliRunner().invoke(app, ["prepare", *arguments]).output
    flags = json.loads((tmp_path / "run" / "summary.json").read_text())["stages"]["flags"]["result"]["flags"]
    assert f"{flags:,} flags" in shown and shown.startswith("DR3")


def test_real_rr_lyrae(real_data, tmp_path):
    folder = real_data / "dr3_rrlyrae"
    result = prepare(sorted(folder.glob("epochs_*")), tmp_path, sources=folder / "sources.csv")
    assert (result["release"], result["stars"], result["detections"]) == ("dr3", 12_895, 621_964)
    assert result["detections_matched"] >= 0.999 * result["detections"]
    assert 10 <= result["stars_with_wrong_position"] <= 50


def test_real_dr2_bulk_file_without_positions(real_data, tmp_path):
    result = prepare(real_data / "dr2_bulk", tmp_path)
    assert (result["release"], result["stars_located"], result["detections"]) == ("dr2", 1000, 24_111)
    assert result["detections_matched"] >= 0.995 * 24_111
