"""Look-ups, against a stand-in for Sesame and the archive on the loopback address."""

import io
import re
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote

import pandas as pd
import pytest
from astropy.coordinates.name_resolve import sesame_url
from astropy.table import Table

from gaiastate import InputError, InputWarning, StarList
from gaiastate.archive.resolvers import look_up, resolver_for
from gaiastate.inputs.readers.star_lists import read_star_chunks
from gaiastate.inputs.tables.reader import FileBytes
from tests.commands import command as command
from tests.star_lists import SAMPLES, noted

ID = 1234567890123456640
FOUND = (
    "<jradeg>150.0</jradeg><jdedeg>+20.0</jdedeg><pm><v>4000</v><pmRA>0.0</pmRA><pmDE>4000.0</pmDE></pm>"
    '<plx><v>100.0</v><e>0.1</e></plx><mag band="V"><v>9.5</v></mag><mag band="G"><v>8.2</v></mag>'
)


def read(text, **options):
    stars = StarList(FileBytes("stars.csv", text.encode()), **options)
    return noted(pd.concat, read_star_chunks(stars, resolver=resolver_for(stars)))


class Services(BaseHTTPRequestHandler):
    def do_GET(self):
        name = unquote(self.path.partition("?")[2])
        self.server.asked.append(name)
        if name == "slow":  # each byte comes within the socket's own time limit
            self.answer(b"", length=100)
            while not self.server.done.wait(0.05):
                self.wfile.write(b" ")
        elif name == "portal":
            self.answer(b"<html>Log in</html>")
        else:
            star = FOUND if name in ("HD 12345", "BD+1 2&3") else "<INFO>*** Nothing found ***</INFO>"
            self.answer(f"<Sesame><Target><Resolver>{star}</Resolver></Target></Sesame>".encode())

    def do_POST(self):
        (query,) = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())["QUERY"]
        self.server.asked.append(query)
        self.server.last_path = self.path
        names = re.search("SELECT (.*) FROM", query)[1].split(", ")
        row = {"source_id": ID, "ra": 10.0, "dec": -20.0, "ref_epoch": 2015.5 if "dr2" in query else 2016.0}
        table = Table([dict.fromkeys(names, 15.0) | row])
        table[: int(str(ID) in query)].write(answer := io.BytesIO(), format="votable")
        self.answer(answer.getvalue())

    def answer(self, body, length=None):
        self.send_response(200)
        self.send_header("Content-Length", str(length or len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Services) as server:
        server.asked, server.done, server.url = (
            [],
            threading.Event(),
            f"http://127.0.0.1:{server.server_port}",
        )
        monkeypatch.setattr("gaiastate.archive.fetch.ARCHIVE_URL", server.url)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        with sesame_url.set([server.url]):
            yield server
        server.done.set()
        server.shutdown()


@pytest.fixture
def offline():
    """An address of our own at which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def test_names_and_ids_come_with_motions_epochs_and_g(server):
    stars = look_up(["BD+1 2&3", ID, f"Gaia DR2 {ID}"])
    assert list(stars["source_id"]) == [1, ID, ID]
    assert list(stars["ref_epoch"]) == [2000, 2016, 2015.5]
    assert list(stars[0]["ra", "dec", "parallax", "pmdec", "phot_g_mean_mag"]) == [150, 20, 100, 4000, 8.2]


def test_the_command_looks_up_only_when_asked_and_once(server, command):
    assert command("predict", "HD", 12345)[0] == command("predict", "-i", SAMPLES / "ids_only.csv")[0] == 1
    assert not server.asked
    status, out, errors = command("predict", "HD", 12345, "--look-up")
    assert status == 0 and "Found HD 12345: ra = 150" in errors
    assert "of 33 crossings" in out  # 31 at the wrong epoch
    assert server.asked == ["HD 12345"]
    assert command("predict", "-i", SAMPLES / "ids_only.csv", "--look-up", "--counts", "-o", "o.csv")[0] == 0
    assert pd.read_csv("o.csv", dtype=str).loc[0, ["source_id", "ra", "mag"]].tolist() == [
        str(ID),
        "10",
        "15",
    ]


def test_a_list_is_asked_about_only_where_it_lacks_positions(server):
    found, notices = read("HD,ra,dec,G\n7,1,2,9\n12345,,,10\n8,,,11\n", look_up=True, skip_bad=True)
    assert found[["source_id", "ra", "phot_g_mean_mag"]].to_numpy().tolist() == [[1, 1, 9], [2, 150, 10]]
    assert server.asked == ["HD 12345", "HD 8"]
    assert "skipped row 3: name is not known to Sesame" in notices
    assert list(read("HD 12345\nHD 12345\n", look_up=True)[0]["ra"]) == [150, 150]


def test_a_mirror_is_used_when_the_first_is_down(server, offline):
    with sesame_url.set([offline, server.url]):
        assert look_up("HD 12345")["ra"].item() == 150


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Nemo", "'Nemo' is not known to Sesame"),
        (ID + 128, "is not known to ESA's archive"),
        ("slow", "no answer in 0.5 s"),
        ("portal", "not Sesame's"),
    ],
)
def test_failures_are_named(server, name, cause):
    with pytest.raises(InputError, match=cause):
        look_up(name, timeout=0.5 if name == "slow" else 20)


@pytest.mark.parametrize("star", ["Vega", ID])
def test_offline_the_message_says_what_to_do(server, command, offline, star):
    status, _, errors = command(
        "predict", star, "--look-up", "--sesame-url", offline, "--archive-url", offline
    )
    assert status == 1 and "cannot be reached" in errors and "give the position itself" in errors


@pytest.mark.parametrize(
    ("ending", "path"),
    [
        ("", "/tap-server/tap"),
        ("/tap-server/tap", "/tap-server/tap"),
        ("/tap/", "/tap"),
        ("/a/TAP/sync", "/a/TAP"),
    ],
)
def test_a_mirror_is_named_by_its_root_or_its_tap_service(server, ending, path):
    assert look_up(ID, archive_url=server.url + ending)["ra"] == 10 and server.last_path == f"{path}/sync"


def test_dr4s_stars_come_from_its_tables_of_all_sources(server):
    with pytest.warns(InputWarning, match="taken from gaiadr4.all_source_astrometry and"):
        (star,) = look_up(f"Gaia DR4 {ID}")
    tables = [re.search(r"FROM (\S+)", query)[1] for query in server.asked]
    assert tables == ["gaiadr4.all_source_astrometry", "gaiadr4.all_source_photometry"]
    assert (star["dec"], star["phot_g_mean_mag"]) == (-20, 15)


def test_a_bare_id_is_said_to_be_dr3s_when_dr4_is_predicted(server, command):
    status, _, errors = command("predict", ID, "--look-up", "--release", "dr4")
    assert status == 0 and "is looked up in DR3" in errors and "gaiadr3.gaia_source" in server.asked[0]
