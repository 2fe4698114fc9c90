"""`fetch` against a stand-in for ESA's servers on loopback. Nothing here contacts the real ones."""

import re
import socket
import threading
from http.server import ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from gaiastate.archive import account, datalink, downloads, tap
from gaiastate.archive import fetch as fetching
from gaiastate.archive.fetch import fetch
from gaiastate.archive.queries import sample_query
from gaiastate.cli.fetch import fetch as fetch_command
from gaiastate.data_prep.prepare import prepare
from gaiastate.data_prep.simulation import simulate as simulating
from gaiastate.errors import InputError, InputWarning
from gaiastate.inputs.readers.light_curves import read_light_curves
from gaiastate.inputs.readers.star_lists import STAR_COLUMNS
from gaiastate.progress import show_progress
from tests.archive.stand_in import BULK, PASSWORD, Handler

pytestmark = pytest.mark.filterwarnings("ignore:DR4's names are not confirmed")


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulating, "_STARS_PER_FILE", 5)
        return simulating.simulate(
            tmp_path_factory.mktemp("survey"), stars=30, release="dr2", catalogued=0.9, file_format="csv"
        )


@pytest.fixture
def archive(survey, monkeypatch):
    files = sorted(survey.light_curves.iterdir(), key=lambda path: int(path.name.split("_")[2]))
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    sources = pd.read_csv(survey.sources).reindex(columns=["source_id", *STAR_COLUMNS])
    server.state = SimpleNamespace(
        files={path.name: path.read_bytes() for path in files},
        epochs=pd.concat(map(pd.read_csv, files)),
        sources=sources,
        tables={"gaiadr2.gaia_source": sources},
        release="Gaia DR2",
        most_ids=50,
        most_rows=50_000,
        rows_in_time=50_000,
        seconds_per_star=0,
        packing="zip",
        omitted=[],
        sessions=set(),
        url=f"http://127.0.0.1:{server.server_port}",
        ranges=True,
        query_status=None,
        faults={},
        requests=[],
        forms=[],
        waits=[],
    )
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(fetching, "BULK_URL", f"{server.state.url}/Gaia")
    monkeypatch.setattr(fetching, "ARCHIVE_URL", server.state.url)
    monkeypatch.setattr(downloads, "time", SimpleNamespace(sleep=server.state.waits.append))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server.state
    server.shutdown()
    server.server_close()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.filterwarnings("error::gaiastate.InputWarning")
def test_all_bulk_files_and_their_astrometry_prepare_like_the_originals(archive, survey, tmp_path):
    got = fetch(tmp_path / "got", release="dr2")
    assert contents(got.light_curves) == archive.files
    assert set(got.without_astrometry) == set(archive.epochs["source_id"]) - set(archive.sources["source_id"])
    assert list(pd.read_csv(tmp_path / "got" / "missing.csv")["source_id"]) == list(got.without_astrometry)
    for name, source in (("a", got), ("b", survey)):
        assert prepare(source.light_curves, tmp_path / name, sources=source.sources)["stars_catalogued"] == 27
    pd.testing.assert_frame_equal(*(pd.read_parquet(tmp_path / name / "flags.parquet") for name in "ab"))


def test_a_sample_is_spread_and_a_later_call_fetches_only_the_rest(archive, tmp_path):
    names = list(archive.files)
    got = fetch(tmp_path, release="dr2", sample=2)
    assert set(contents(got.light_curves)) == {names[1], names[4]}
    (got.light_curves / names[4]).write_bytes(b"damaged since")
    archive.requests.clear()
    archive.forms.clear()
    fetch(tmp_path, release="dr2")
    assert [path for path, _ in archive.requests if path.endswith(".gz")] == [
        BULK + n for n in names if n != names[1]
    ]
    assert len(archive.forms) == 4 and contents(got.light_curves) == archive.files


@pytest.mark.parametrize("ranges", [True, False])
def test_broken_transfers_resume_and_corrupt_ones_restart_with_back_off(archive, tmp_path, ranges):
    name, data = next(iter(archive.files.items()))
    archive.ranges, archive.faults = ranges, {name: [500, "corrupt", 429, "cut"]}
    got = fetch(tmp_path, release="dr2", astrometry=False)
    assert contents(got.light_curves) == archive.files and got.sources is None
    assert archive.waits == [2, 4, 40, 16]
    assert [r for path, r in archive.requests if name in path] == [None] * 4 + [f"bytes={len(data) // 2}-"]


def test_a_server_that_stays_down_leaves_only_whole_files(archive, tmp_path):
    names = list(archive.files)
    archive.faults = {names[2]: ["cut"] + [503] * 6}
    with pytest.raises(InputError, match=r"failed 7 times: the server answers 503.*later to continue"):
        fetch(tmp_path, release="dr2")
    assert {path.name for path in (tmp_path / "light_curves").glob("[!.]*")} == set(names[:2])
    assert contents(fetch(tmp_path, release="dr2").light_curves) == archive.files


def test_ids_go_in_batches_and_those_that_return_nothing_are_reported(archive, tmp_path, monkeypatch):
    monkeypatch.setattr(datalink, "IDS_PER_REQUEST", 4)
    known = list(archive.sources["source_id"][:9])
    (tmp_path / "ids.txt").write_text(
        "\n".join(map(str, [*known, known[0], 1, 2, 3, 4, 5])), encoding="utf-16"
    )
    archive.faults = {"data-server": [500, "page", None, "cut"], "tap-server": ["page"]}
    got = fetch(tmp_path / "got", release="dr2", ids=tmp_path / "ids.txt")
    assert list(got.without_light_curve) == [1, 2, 3, 4, 5] and len(archive.waits) == 4
    forms = [form for form in archive.forms if "ID" in form]
    assert max(form["ID"].count(",") for form in forms) == 3
    assert {(f["RETRIEVAL_TYPE"], f["RELEASE"], f["VALID_DATA"]) for f in forms} == {
        ("EPOCH_PHOTOMETRY", "Gaia DR2", "false")
    }
    result = prepare(got.light_curves, tmp_path / "run", sources=got.sources)
    assert (result["stars_catalogued"], result["detections"]) == (
        9,
        archive.epochs["source_id"].isin(known).sum(),
    )
    archive.forms.clear()
    fetch(tmp_path / "got", release="dr2", ids=[*known, 1, 2, 3, 4, 5])
    assert [form["ID"] for form in archive.forms] == ["1,2,3,4", "5"]


def test_a_query_is_repeated_after_a_server_error_or_a_broken_answer(archive, tmp_path):
    archive.faults = {"tap-server": [429, "cut", 503], ".csv.gz": ["labelled"]}
    got = fetch(tmp_path, release="dr2", sample=1)
    assert archive.waits == [40, 4, 8]
    both = pd.read_parquet(got.sources).merge(archive.sources, on="source_id")
    assert len(both) >= 3 and (both["ra_x"] == both["ra_y"]).all()


@pytest.mark.parametrize(
    ("status", "faults", "message"),
    [("ERROR", [], "query failed: Unknown table"), ("OVERFLOW", [], "only its first"), ("OK", [403], "403")],
)
def test_a_failed_or_cut_query_is_not_taken_for_missing_stars(archive, tmp_path, status, faults, message):
    archive.query_status, archive.faults = status, {"tap-server": faults}
    archive.tables["gaiadr2.gaia_source"] = archive.sources[::2]
    with pytest.raises(InputError, match=message):
        fetch(tmp_path, release="dr2", sample=1)
    assert not archive.waits and not (tmp_path / "sources").exists()


def test_stars_that_all_lack_astrometry_are_reported(archive, tmp_path):
    archive.tables["gaiadr2.gaia_source"] = archive.sources[:0]
    assert len(fetch(tmp_path, release="dr2", sample=1).without_astrometry) == 5


def test_a_closed_port_is_named_briefly(archive, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"failed 7 times: \[Errno \d+\] Connection refused\. Run"):
            fetch(tmp_path, release="dr2", bulk_url=f"http://127.0.0.1:{closed.getsockname()[1]}")


def test_a_rejected_request_is_not_repeated(archive, tmp_path):
    archive.faults = {"data-server": [400]}
    with pytest.raises(InputError, match="answers 400"):
        fetch(tmp_path, release="dr2", ids=[1])
    assert len(archive.requests) == 1


def test_bad_input_is_refused_before_any_request(archive, tmp_path):
    (tmp_path / "ids.csv").write_text("source_id\n1) OR (1=1\n")
    for options, cause in (
        ({"ids": tmp_path / "ids.csv"}, "not a Gaia id"),
        ({"release": "dr4"}, "no bulk light curves"),
        ({"release": "dr5", "ids": [1]}, "no release of the whole mission"),
        ({"release": "dr4", "ids": ["Gaia DR3 4295806720"]}, "is not of DR4"),
        ({"release": "dr4", "ids": {"dr3_source_id": [4295806720]}}, "is not of DR4"),
        ({"names": {"astrometry_table": "t WHERE 1=1 --"}}, "cannot be the archive's"),
        ({"names": {"table": "t"}}, "choose from release"),
        ({"catalogue": 5, "sample": 1}, "choose either"),
        ({"user": "ada"}, "both a user name and a password"),
        ({"sample": 0}, "at least one"),
        ({"bulk_url": "mirror"}, "not an http"),
        ({}, "holds other files"),
    ):
        with pytest.raises(InputError, match=cause):
            fetch(tmp_path, **options)
    assert not archive.requests


@pytest.fixture
def app():
    app = typer.Typer()
    app.command()(fetch_command)
    return app


def test_the_command_and_one_release_to_a_folder(archive, app, tmp_path):
    urls = ["--bulk-url", f"{archive.url}/Gaia", "--archive-url", archive.url, "-o", str(tmp_path)]
    assert "choose one of" in str(CliRunner().invoke(app, urls).exception)
    done = CliRunner().invoke(app, [*urls, "--release", "dr2", "--all"])
    assert "no astrometry for 3 ids" in done.output and "gaiastate run" in done.output
    assert "not of DR3" in str(CliRunner().invoke(app, [*urls, "--all"]).exception)


def transits(source):
    records = np.concatenate([part.records for part in read_light_curves(source)])
    return sorted(records[["source_id", "transit_id", "rejected"]].tolist())


def served(archive, ids):
    rows = archive.epochs[archive.epochs["source_id"].isin(ids)]
    return sorted(zip(rows["source_id"], rows["transit_id"], rows["rejected_by_variability"], strict=True))


def sizes(archive):
    return [form["ID"].count(",") + 1 for form in archive.forms if "ID" in form]


@pytest.mark.parametrize(("limit", "expected"), [(50, [50, 50, 1]), (40, [50, 40, 40, 21])])
def test_101_ids_arrive_whole(archive, tmp_path, limit, expected):
    copies = [archive.epochs.assign(source_id=archive.epochs["source_id"] + copy) for copy in range(4)]
    archive.epochs, archive.most_ids = pd.concat(copies), limit
    ids = archive.epochs["source_id"].unique()[:101]
    got = fetch(tmp_path, release="dr2", ids=ids, astrometry=False)
    assert transits(got.light_curves) == served(archive, ids) and not len(got.without_light_curve)
    assert sizes(archive) == expected and not archive.waits


@pytest.mark.parametrize("stars", [1, 3])
@pytest.mark.parametrize("shape", ["zip", "zip always", "tar", "no source_id", "DATAMODEL_GAIA"])
def test_every_shape_of_answer(archive, tmp_path, shape, stars):
    ids = [*archive.epochs["source_id"].unique()[:stars], 4295806720, 2**62]
    archive.packing, archive.omitted = shape, ["source_id"] * (shape == "no source_id")
    names = {"data_structure": shape} if shape == "DATAMODEL_GAIA" else {}
    if names:
        archive.epochs = archive.epochs.drop(columns="band")
    got = fetch(tmp_path, release="dr2", ids=ids, names=names)
    assert transits(got.light_curves) == served(archive, ids) and not archive.waits
    assert list(got.without_light_curve) == ids[-2:]


def test_a_plain_answer_that_ends_early_is_asked_for_again(archive, tmp_path):
    ids, archive.faults = archive.epochs["source_id"].unique()[:1], {"data-server": ["short", "cut"]}
    assert transits(fetch(tmp_path, release="dr2", ids=ids).light_curves) == served(archive, ids)
    assert archive.waits == [2, 4]


def test_slow_answers_are_awaited_and_slower_ones_split(archive, tmp_path, monkeypatch):
    monkeypatch.setattr(downloads, "TIMEOUT", 1.0)
    ids, archive.seconds_per_star = archive.epochs["source_id"].unique()[:3], 0.4
    got = fetch(tmp_path, release="dr2", ids=ids, astrometry=False)
    assert sizes(archive)[:2] == [3, 1] and transits(got.light_curves) == served(archive, ids)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"release": "dr4"}, "No services found for retrieval access: .* SOURCE_ID and Gaia DR4$"),
        ({"release": "dr2", "names": {"data_structure": "RAW"}}, "The 'RAW' data structure .* instead$"),
    ],
)
def test_a_lasting_error_is_shown_at_once_in_the_archives_words(archive, tmp_path, options, words):
    with pytest.raises(InputError, match=f"answers 500: {words}"):
        fetch(tmp_path, ids=[1], **options)
    assert len(archive.requests) == 1 and not archive.waits
    assert list(fetch(tmp_path, release="dr2", ids=[1]).without_light_curve) == [1]


def test_queries_shrink_after_a_time_out_or_a_limit_and_grow_again(archive, tmp_path):
    ids, archive.rows_in_time = archive.sources["source_id"], 7
    service = downloads.Service(f"{archive.url}/tap-server/tap", 27)
    names = fetching.names_for("dr2", {})
    for expected in ([27, 13, 6, 6, 6, 6, 3], [6, 6, 6, 9]):
        archive.forms.clear()
        pd.testing.assert_frame_equal(tap.query_astrometry(service, names, ids.to_numpy()), archive.sources)
        assert [form["QUERY"].split("(")[1].count(",") + 1 for form in archive.forms] == expected
        archive.rows_in_time = 100
    archive.most_rows = 5
    pd.testing.assert_frame_equal(tap.query_astrometry(service, names, ids.to_numpy()), archive.sources)
    assert not archive.waits


def test_dr4_by_the_drafts_names_or_by_others(archive, tmp_path):
    ids, archive.release = archive.sources["source_id"][:2], "Gaia DR4_RC3"
    archive.epochs = archive.epochs.rename(columns={"time": "g_obs_time", "mag": "g_mag"})
    archive.tables = {
        "gaiadr4.all_source_astrometry": archive.sources.drop(columns="phot_g_mean_mag"),
        "gaiadr4.all_source_photometry": archive.sources[["source_id", "phot_g_mean_mag"]],
    }
    with pytest.warns(InputWarning, match=r"release=Gaia DR4 \(a guess\)"), pytest.raises(InputError):
        fetch(tmp_path / "got", release="dr4", ids=ids)
    got = fetch(tmp_path / "got", release="dr4", ids=ids, names={"release": "Gaia DR4_RC3"})
    pd.testing.assert_frame_equal(pd.read_parquet(got.sources), archive.sources[:2])
    assert prepare(got.light_curves, tmp_path / "run", sources=got.sources)["release"] == "dr4"


def test_light_curves_of_another_release_are_refused(archive, tmp_path):
    archive.release, archive.epochs = "Gaia DR4", archive.epochs.assign(solution_id=375316653866487564)
    with pytest.raises(InputError, match="light curves of DR3, when asked for DR4"):
        fetch(tmp_path, release="dr4", ids=archive.sources["source_id"][:2])


def test_bulk_files_in_hats_folders(archive, tmp_path):
    halves = archive.epochs.groupby(archive.epochs["source_id"] > 2**62)
    wanted = {f"Norder=0/Dir=0/Npix={int(k)}.parquet": rows.to_parquet() for k, rows in halves}
    archive.files = wanted | {"../outside.parquet": b""}
    options = {"names": {"bulk_folder": BULK.removeprefix("/Gaia/").rstrip("/")}, "astrometry": False}
    got = fetch(tmp_path, release="dr4", **options)
    assert {p.relative_to(got.light_curves).as_posix() for p in tmp_path.rglob("*.parquet")} == set(wanted)


def test_a_sample_of_gaia_source_is_paged_and_extended(archive, app, tmp_path):
    columns = re.search("SELECT (.*) FROM", sample_query("dr2", 1))[1].split(", ")
    rows = archive.sources.reindex(columns=columns).assign(rv_nb_transits=pd.array([None, 3, 4] * 9, "Int16"))
    archive.tables, archive.rows_in_time = {"gaiadr2.gaia_source": rows}, 6
    fetch(tmp_path, release="dr2", catalogue=10)
    archive.forms.clear()
    done = CliRunner().invoke(app, ["--catalogue", "25", "--release", "dr2", "-o", str(tmp_path)])
    assert "gaiastate calibrate" in done.output and archive.forms[0]["QUERY"].endswith("10 AND 24")
    found = pd.concat(map(pd.read_parquet, sorted((tmp_path / "catalogue").iterdir())), ignore_index=True)
    pd.testing.assert_frame_equal(found.astype(rows.dtypes), rows[:25])


def test_a_login_is_used_renewed_and_ended_and_its_password_is_kept_nowhere(archive, app, tmp_path):
    (tmp_path / "ids.txt").write_text(str(archive.sources["source_id"][0]))
    arguments = [
        "--ids",
        str(tmp_path / "ids.txt"),
        "--release",
        "dr2",
        "--user",
        "ada",
        "-o",
        f"{tmp_path}/a",
    ]
    archive.faults = {"data-server/data": [401, 500], "tap-server/login": [503]}
    with show_progress():
        done = CliRunner().invoke(app, arguments, input=f"{PASSWORD}\n")
    assert done.exit_code == 0 and "Connection is not available" in done.output and not archive.sessions
    assert [form["cookie"].split("=")[1] for form in archive.forms] == ["data-server"] * 3 + ["tap-server"]
    assert [path for path, _ in archive.requests].count("/data-server/login") == 2
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert not re.search(b"c0rrect|SECRET", written + done.output.encode())


@pytest.mark.parametrize(("password", "faults"), [("wr0ng", []), (PASSWORD, [307])])
def test_a_refused_or_redirected_login_is_tried_once_and_not_quoted(archive, tmp_path, password, faults):
    archive.faults = {"login": faults}
    with pytest.raises(InputError, match="does not accept the login of 'ada'") as caught:
        fetch(tmp_path / "got", release="dr2", ids=[1], user="ada", password=password)
    assert password not in str(caught.value) and caught.value.__context__ is None
    assert len(archive.requests) == 1 and not (tmp_path / "got").exists()


def test_a_password_is_not_sent_over_plain_http(archive, tmp_path, monkeypatch):
    monkeypatch.setattr(account, "_THIS_MACHINE", ())  # so the stand-in counts as remote
    with pytest.raises(InputError, match="only to an https address"):
        fetch(tmp_path, release="dr2", ids=[1], user="ada", password=PASSWORD)
    assert not archive.requests
