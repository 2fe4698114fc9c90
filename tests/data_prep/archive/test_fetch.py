"""`fetch` against a stand-in for ESA's servers on loopback. Nothing here contacts the real ones."""

import hashlib
import io
import re
import socket
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl

import pandas as pd
import pytest
import typer
from astropy.io.votable import from_table
from astropy.io.votable.tree import Info
from astropy.table import Table
from typer.testing import CliRunner

from gaiastate.cli.fetch import fetch as fetch_command
from gaiastate.data_prep.archive import downloads
from gaiastate.data_prep.archive import fetch as fetching
from gaiastate.data_prep.archive.fetch import fetch
from gaiastate.data_prep.prepare import prepare
from gaiastate.data_prep.simulation import simulate as simulating
from gaiastate.errors import InputError

BULK = "/Gaia/gdr2/light_curves/csv/"


def votable(rows, status):
    """A TAP answer in BINARY2, with the id's heading in capitals as the archive has had it."""
    document = from_table(Table.from_pandas(rows.rename(columns={"source_id": "SOURCE_ID"})))
    document.resources[0].type = "results"
    document.resources[0].infos.append(Info(name="QUERY_STATUS", value=status))
    document.resources[0].infos[0].content = "Unknown table" * (status == "ERROR")
    buffer = io.BytesIO()
    document.to_xml(buffer, tabledata_format="binary2")
    return buffer.getvalue()


class Handler(BaseHTTPRequestHandler):
    """Serves `server.state`. Each of its `faults` spoils one request whose path holds the fault's key."""

    def log_message(self, *_):
        pass

    def do_GET(self):
        files = self.server.state.files
        name = self.path.removeprefix(BULK)
        listing = "".join(f"{hashlib.md5(data).hexdigest()}  {file}\n" for file, data in files.items())
        body = (files | {"MD5SUM.txt": listing.encode()}).get(name)
        first = int(re.sub(r"\D", "", self.headers.get("Range", "0"))) if self.server.state.ranges else 0
        self.answer(404 if body is None else 206 if first else 200, (body or b"")[first:])

    def do_POST(self):
        state = self.server.state
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        state.forms.append(form)
        if self.path == "/tap-server/tap/sync":
            query = re.fullmatch(
                r"SELECT (.*) FROM gaiadr2.gaia_source WHERE source_id IN \((.*)\)", form["QUERY"]
            )
            rows = state.sources[state.sources["source_id"].isin(map(int, query[2].split(",")))]
            return self.answer(200, votable(rows.reindex(columns=query[1].split(", ")), state.query_status))
        buffer, asked = io.BytesIO(), [int(x) for x in form["ID"].split(",")]
        with zipfile.ZipFile(buffer, "w") as archive:
            for star, rows in state.epochs[state.epochs["source_id"].isin(asked)].groupby("source_id"):
                text = rows.drop(columns="source_id").to_csv(index=False)
                archive.writestr(f"EPOCH_PHOTOMETRY-{form['RELEASE']} {star}.csv", text)
        return self.answer(200 if self.path == "/data-server/data" else 404, buffer.getvalue())

    def answer(self, status, body):
        state = self.server.state
        state.requests.append((self.path, self.headers.get("Range")))
        fault = next(
            (faults.pop(0) for key, faults in state.faults.items() if key in self.path and faults), None
        )
        body = {"corrupt": body[::-1], "page": b"<html>Maintenance</html>"}.get(fault, body)
        self.send_response(fault if isinstance(fault, int) else status)
        self.send_header("Content-Length", str(len(body)))
        if fault == "labelled":
            self.send_header("Content-Encoding", "gzip")
        if fault == 429:
            self.send_header("Retry-After", "40")
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)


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
    server.state = SimpleNamespace(
        files={path.name: path.read_bytes() for path in files},
        epochs=pd.concat(map(pd.read_csv, files)),
        sources=pd.read_csv(survey.sources),
        url=f"http://127.0.0.1:{server.server_port}",
        ranges=True,
        query_status="OK",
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
    monkeypatch.setattr(fetching, "IDS_PER_DATALINK_REQUEST", 4)
    known = list(archive.sources["source_id"][:9])
    (tmp_path / "ids.txt").write_text(
        "\n".join(map(str, [*known, known[0], 1, 2, 3, 4, 5])), encoding="utf-16"
    )
    archive.faults = {"data-server": [500, "page", "cut"], "tap-server": ["page"]}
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
    assert [form["ID"] for form in archive.forms] == ["1,2,3,4"]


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
    archive.sources = archive.sources[::2]
    with pytest.raises(InputError, match=message):
        fetch(tmp_path, release="dr2", sample=1)
    assert not archive.waits and not (tmp_path / "sources").exists()


def test_stars_that_all_lack_astrometry_are_reported(archive, tmp_path):
    archive.sources = archive.sources[:0]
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
        ({"sample": 0}, "at least one"),
        ({"bulk_url": "mirror"}, "not an http"),
        ({}, "holds other files"),
    ):
        with pytest.raises(InputError, match=cause):
            fetch(tmp_path, **options)
    assert not archive.requests


def test_the_command_and_one_release_to_a_folder(archive, tmp_path):
    app = typer.Typer()
    app.command()(fetch_command)
    urls = ["--bulk-url", f"{archive.url}/Gaia", "--archive-url", archive.url, "-o", str(tmp_path)]
    assert "choose one of" in str(CliRunner().invoke(app, urls).exception)
    done = CliRunner().invoke(app, [*urls, "--release", "dr2", "--all"])
    assert "no astrometry for 3 ids" in done.output and "gaiastate run" in done.output
    assert "not of DR3" in str(CliRunner().invoke(app, [*urls, "--all"]).exception)
