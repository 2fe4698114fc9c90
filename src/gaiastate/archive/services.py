"""Asking for stars: by Gaia id of ESA's archive, and by name of CDS's Sesame."""

import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any
from urllib.parse import quote, urlsplit
from xml.etree import ElementTree

import numpy as np
import requests

from gaiastate.archive.names import archive_addresses, source_tables
from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.labels import LEAST_GAIA_ID, SOURCE_ID_SPARE_BITS
from gaiastate.inputs.readers.stars.options import MAG, StarList
from gaiastate.inputs.tables.reader import read_chunks

FOUND = ("ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch", MAG)
MAX_NAMES = 1000  # Sesame takes a request for each
MAX_ANSWER_BYTES = 1 << 20
IDS_PER_QUERY = 1000

_GAIA_ID = re.compile(r"(?i)(?:gaia[ _]*(?P<release>edr3|dr[234])[ _]*)?(?P<id>\d{10,19})")
_IN_SESAME = ("jradeg", "jdedeg", "plx/v", "pm/pmRA", "pm/pmDE", "none", "mag[@band='G']/v")

type Star = dict[str, float]


class _Unanswered(Exception):
    """The service gave no usable answer, for the reason in the message."""


def gaia_id(name: str) -> tuple[str, int] | None:
    """The release and the id that a name such as `Gaia DR3 123...` gives. A bare id is DR3's."""
    found = _GAIA_ID.fullmatch(name.strip())
    if found is None or not LEAST_GAIA_ID <= int(found["id"]) < 2**63:
        return None
    return (found["release"] or "dr3").lower(), int(found["id"])


def resolve(names: Sequence[str], options: StarList) -> dict[str, Star]:
    """The columns `FOUND`, in the archive's units, of each star that the services know."""
    ids = {name: parsed for name in names if (parsed := gaia_id(name))}
    others = list(dict.fromkeys(name for name in names if name not in ids))
    if len(others) > MAX_NAMES:
        raise InputError(f"{len(others):,} names are too many to look up; ask SIMBAD for a table of them")
    stars: dict[tuple[str, int], Star] = {}
    for release in sorted({release for release, _ in ids.values()}):
        numbers = sorted({number for own, number in ids.values() if own == release})
        for first in range(0, len(numbers), IDS_PER_QUERY):
            ask = partial(_ask_archive, release, numbers[first : first + IDS_PER_QUERY])
            stars |= _from_any([_archive_url(options)], ask, options.timeout)
        if release == "dr4":
            notice(f"DR4's stars are taken from {' and '.join(_tables(release))}, as ESA's draft names them")
    found = {name: stars[parsed] for name, parsed in ids.items() if parsed in stars}
    urls = _sesame_urls(options) if others else []
    for name in others:
        if star := _from_any(urls, partial(_ask_sesame, name), options.timeout):
            found[name] = star
    return found


def _archive_url(options: StarList) -> str:
    from gaiastate.archive.fetch import ARCHIVE_URL

    return options.archive_url or ARCHIVE_URL


def _sesame_urls(options: StarList) -> list[str]:
    from astropy.coordinates.name_resolve import sesame_url

    return [options.sesame_url] if options.sesame_url else list(sesame_url.get())


class _Session(requests.Session):
    def __init__(self, timeout: float) -> None:
        super().__init__()
        self._timeout = timeout

    def request(self, method: Any, url: Any, *args: Any, **options: Any) -> requests.Response:
        options.update(timeout=self._timeout, stream=True)
        response = super().request(method, url, *args, **options)
        if not response.ok:
            response.close()
            raise _Unanswered(f"answers {response.status_code}")
        return response


def _from_any[T](urls: list[str], ask: Callable[[str, _Session], T], timeout: float) -> T:
    """The first mirror's answer. One that fails is moved last, so that it is not waited for again."""
    causes = []
    for url in list(urls):
        if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[!-~]*)?", url, re.ASCII):
            raise InputError(f"{url}: is not an http or https address")
        try:
            return _in_time(partial(ask, url.rstrip("/")), timeout)
        except Exception as error:  # pyvo wraps the cause in exceptions of its own
            causes.append(f"{urlsplit(url).netloc} {_cause(error, timeout)}")
            urls.append(urls.pop(0))
    raise InputError(
        f"the look-up failed: {'; '.join(causes)}. Try again when online, or give the position itself: "
        "RA DEC, or a list with ra and dec columns"
    )


def _in_time[T](ask: Callable[[_Session], T], timeout: float) -> T:
    """A socket's own limit covers neither the search for a host nor an answer that comes in drops."""
    answer: Future[T] = Future()

    def work() -> None:
        try:
            with _Session(timeout) as session:
                answer.set_result(ask(session))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return answer.result(timeout)


def _cause(error: BaseException | None, timeout: float) -> str:
    while error is not None:
        if isinstance(error, TimeoutError | requests.Timeout):
            return f"gave no answer in {timeout:g} s"
        if isinstance(error, requests.ConnectionError):
            return "cannot be reached"
        if isinstance(error, _Unanswered):
            return str(error)
        error = error.__cause__ or error.__context__
    return "gave an answer that cannot be read"


def _ask_sesame(name: str, url: str, session: _Session) -> Star:
    """Astropy's own client keeps only the position, which for a nearby star is minutes of arc out of date."""
    with session.get(f"{url}/-oxF/SNV?{quote(name, safe='')}") as response:
        answer = response.raw.read(MAX_ANSWER_BYTES, decode_content=True)
    if b"<!ENTITY" in answer or not (document := ElementTree.fromstring(answer)).tag.endswith("Sesame"):
        raise _Unanswered("gave an answer that is not Sesame's")
    for resolver in document.iter("Resolver"):
        star = {
            ours: float(resolver.findtext(path) or "nan")
            for ours, path in zip(FOUND, _IN_SESAME, strict=True)
        }
        if 0 <= star["ra"] <= 360 and abs(star["dec"]) <= 90:
            return star | {"ref_epoch": 2000.0}
    if document.find(".//ERROR") is not None:
        raise _Unanswered("reports a fault of its own")
    return {}


def _ask_archive(release: str, ids: list[int], url: str, session: _Session) -> dict[tuple[str, int], Star]:
    from pyvo.dal import DALQueryError, TAPQuery

    stars: dict[int, Star] = {}
    for table, columns in _tables(release).items():
        listed = ",".join(map(str, ids))
        query = f"SELECT source_id, {', '.join(columns)} FROM {table} WHERE source_id IN ({listed})"
        try:
            answer = TAPQuery(archive_addresses(url)[1], query, session=session).execute().to_table()
        except DALQueryError as error:
            raise _Unanswered(f"refuses the query of {table}") from error
        for chunk in read_chunks(answer, dict.fromkeys(("source_id", *columns), ())):
            chunk.require("a source table", ["source_id"], *([name] for name in columns[:2]))
            rows = np.column_stack([chunk.floats(name) for name in columns]).tolist()
            for number, row in zip(chunk.ids("source_id", SOURCE_ID_SPARE_BITS).tolist(), rows, strict=True):
                stars.setdefault(number, {}).update(zip(columns, row, strict=True))
    blank = dict.fromkeys(FOUND, np.nan)
    return {(release, number): blank | star for number, star in stars.items() if "ra" in star}


def _tables(release: str) -> dict[str, list[str]]:
    return {"gaiaedr3.gaia_source": list(FOUND)} if release == "edr3" else source_tables(release, FOUND)
