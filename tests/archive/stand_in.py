"""A stand-in for ESA's servers on loopback, after a third party's logs of 27 October 2026.

The logs give DataLink's limit, its shapes of answer and its error messages, and TAP's time-out. The login,
TAP's other errors and the markup around the messages follow ESA's documentation or are made up.
"""

import hashlib
import io
import re
import tarfile
import threading
import zipfile
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qsl

from astropy.io.votable import from_table
from astropy.io.votable.tree import Info
from astropy.table import Table

BULK = "/Gaia/gdr2/light_curves/csv/"
PASSWORD = "c0rrect h&rse"
REQUEST = (
    "Reqid: anonymous-1d7f, retrieval access: DIRECT, retrieval type: EPOCH_PHOTOMETRY, compression: null"
)


def error_page(message):
    return (
        "<html><head><title>SERVICE ERROR</title><style>td {color: red}</style></head><body>"
        "<h1>SERVICE ERROR - 500</h1><h2>Description</h2><ul><li><b>Context: </b>DataRetrieval</li>\n"
        f"<li><b>Message: </b>{message}\nCannot process request: 'https://archive/data' (req: {REQUEST}), "
        "for user: UwsJobOwner{id='anonymous', session='SECRET', ip='SECRET'}, "
        f"due to: {message}</li></ul></body></html>"
    ).encode()


def votable(rows, status, message=""):
    """A TAP answer in BINARY2, with the id's heading in capitals as the archive has had it."""
    document = from_table(Table.from_pandas(rows.rename(columns={"source_id": "SOURCE_ID"})))
    document.resources[0].type = "results"
    document.resources[0].infos.append(Info(name="QUERY_STATUS", value=status))
    document.resources[0].infos[0].content = message
    buffer = io.BytesIO()
    document.to_xml(buffer, tabledata_format="binary2")
    return buffer.getvalue()


def packed(files, kind):
    buffer = io.BytesIO()
    if kind == "tar":
        with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
            for name, data in files.items():
                member = tarfile.TarInfo(name)
                member.size = len(data)
                archive.addfile(member, io.BytesIO(data))
    else:
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, data in files.items():
                archive.writestr(name, data)
    return buffer.getvalue()


class Handler(BaseHTTPRequestHandler):
    """Serves `server.state`. Each of its `faults` spoils one request whose path holds the fault's key."""

    protocol_version = "HTTP/1.1"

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
        state, (_, service, action) = self.server.state, self.path.split("/", 2)
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        cookie = self.headers.get("Cookie")
        if action == "login":
            if form != {"username": "ada", "password": PASSWORD}:
                return self.answer(401, error_page(f"Bad credentials: {form}"))
            state.sessions.add(f"JSESSIONID={service}")
            return self.answer(200, b"OK", {"Set-Cookie": f"JSESSIONID={service}; Path=/{service}"})
        if action == "logout":
            state.sessions.discard(cookie)
            return self.answer(200, b"OK")
        state.forms.append(form | {"cookie": cookie})
        return self.answer(*(self.query(form["QUERY"]) if service == "tap-server" else self.data(form)))

    def query(self, text):
        state = self.server.state
        columns, table, condition = re.fullmatch(r"SELECT (.*) FROM (\S+) WHERE (.*)", text).groups()
        numbers, rows = [int(x) for x in re.findall(r"\d+", condition)], state.tables.get(table)
        if rows is None or not set(columns.split(", ")) <= set(rows):
            return 400, votable(state.sources[:0], "ERROR", f"Cannot parse query: Unknown table {table}")
        if condition.startswith("random_index"):
            rows = rows[numbers[0] : numbers[1] + 1]
        else:
            rows = rows[rows["source_id"].isin(numbers)]
        if len(rows) > state.rows_in_time:
            return 408, b"Job timeout/aborted."
        status = state.query_status or ("OVERFLOW" if len(rows) > state.most_rows else "OK")
        message = "Unknown table" * (status == "ERROR")
        return 200, votable(rows[columns.split(", ")][: state.most_rows], status, message)

    def data(self, form):
        state, asked = self.server.state, [int(x) for x in form["ID"].split(",")]
        structure = form.get("DATA_STRUCTURE", "DATAMODEL_STANDARD")
        if len(asked) > state.most_ids:
            found = f"(max: {state.most_ids}, found: {len(asked)})"
            return 500, error_page(f"Maximum number of Source Ids reached {found}")
        if form["RELEASE"] != state.release:
            return 500, error_page(f"No services found for {REQUEST}, SOURCE_ID and {form['RELEASE']}")
        if not structure.startswith("DATAMODEL_"):
            advice = "has been deprecated - use 'DATAMODEL_STANDARD' instead"
            return 500, error_page(f"The '{structure}' data structure {advice}")
        threading.Event().wait(state.seconds_per_star * len(asked))
        stars = state.epochs[state.epochs["source_id"].isin(asked)].groupby("source_id")
        if structure == "DATAMODEL_GAIA" and len(stars):
            cells = stars.agg(lambda values: f"({', '.join(map(str, values))})".replace("nan", "NaN"))
            return 200, cells.to_csv().encode()
        name = f"EPOCH_PHOTOMETRY_{form['RELEASE'].replace(' ', '_')}"
        files = {
            f"{name}_{star}.csv": rows.drop(columns=state.omitted).to_csv(index=False).encode()
            for star, rows in stars
        }
        several = len(files) > 1 or state.packing == "zip always"
        return 200, packed(files, state.packing) if several else b"".join(files.values())

    def answer(self, status, body, headers=None):
        state = self.server.state
        state.requests.append((self.path, self.headers.get("Range")))
        fault = next(
            (faults.pop(0) for key, faults in state.faults.items() if key in self.path and faults), None
        )
        spoilt = {"corrupt": body[::-1], "page": b"<html>Maintenance</html>", "short": body[:-9]}
        body = (
            error_page("Connection is not available") if isinstance(fault, int) else spoilt.get(fault, body)
        )
        extra = {
            "labelled": {"Content-Encoding": "gzip"},
            429: {"Retry-After": "40"},
            307: {"Location": "/elsewhere/login"},
        }
        if "data-server" in self.path:
            size = {"Transfer-Encoding": "chunked"}
            body = b"%x\r\n%b\r\n" % (len(body), body) * bool(body) + b"0\r\n\r\n"
        else:
            size = {"Content-Length": str(len(body))}
        try:
            self.send_response(fault if isinstance(fault, int) else status)
            for header in (size | {"Connection": "close"} | extra.get(fault, {}) | (headers or {})).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)
        except ConnectionError:
            pass  # the client gave up waiting
