"""HTTP transfers that retry with back-off, resume where they stopped and verify what arrived."""

import hashlib
import re
import time
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import requests
import urllib3
from numpy.typing import NDArray

from gaiastate.errors import InputError
from gaiastate.progress import say
from gaiastate.storage.atomic import move_durably

ATTEMPTS = 7
FIRST_WAIT = 2.0  # seconds; doubled after each failure
LONGEST_WAIT = 600.0
TIMEOUT = 300.0  # seconds of silence; the archive can take minutes to assemble an answer
MAX_ANSWER_BYTES = 1 << 30  # of an answer held in memory; the largest expected is some 20 MB


class BadAnswer(Exception):
    """The transfer failed in a way that another attempt may mend, after at least `wait` seconds."""

    def __init__(self, cause: str, wait: float = 0) -> None:
        super().__init__(cause)
        self.wait = wait


class Refused(InputError):
    """The server rejects the request itself. Its reason is quoted as one short line of plain text."""

    def __init__(self, url: str, reason: str, status: int | None = None) -> None:
        words = " ".join(re.sub(r"<[^>]*>", " ", reason).split())
        super().__init__(f"{url}: the server answers {''.join(filter(str.isprintable, words))[:240]}")
        self.status = status


class Session(requests.Session):
    """A session that never waits for ever, and raises `BadAnswer` or `Refused` for any failed request."""

    def __init__(self) -> None:
        super().__init__()
        self.headers["User-Agent"] = f"gaiastate/{version('gaiastate')} {requests.utils.default_user_agent()}"

    def request(self, method: Any, url: Any, *args: Any, **options: Any) -> requests.Response:
        options.update(timeout=TIMEOUT, stream=True)
        try:
            response = super().request(method, url, *args, **options)
        except requests.RequestException as error:
            raise BadAnswer(_first_cause(error)) from error
        if response.ok:
            return response
        with response:
            status, asked = response.status_code, response.headers.get("Retry-After", "")
            if status >= 500 or status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS):
                wait = int(asked) if asked.isdecimal() else 0
                raise BadAnswer(f"the server answers {status} {response.reason}", wait)
            try:
                detail = next(_blocks(response, decode=True), b"")[:4000].decode(errors="replace")
            except BadAnswer:
                detail = ""
            raise Refused(url, f"{status} {response.reason}. {detail}", status)


def request[T](url: str, form: Mapping[str, str] | None, parse: Callable[[bytes], T]) -> T:
    """GET the URL, or POST a form to it, and parse the answer. One that does not parse is asked for again."""

    def attempt(session: Session) -> T:
        answer = bytearray()
        with session.request("GET" if form is None else "POST", url, data=form) as response:
            for block in _blocks(response, decode=True):
                answer += block
                if len(answer) > MAX_ANSWER_BYTES:
                    raise InputError(f"{url}: the answer is over {MAX_ANSWER_BYTES >> 30} GB")
        try:
            return parse(bytes(answer))
        except InputError as error:
            raise BadAnswer(str(error)) from error

    return with_retries(url, attempt)


def download(url: str, path: Path, md5: str) -> None:
    """Make `path` the file with this checksum. An unfinished transfer is kept, hidden, and continued."""
    partial = path.with_name(f".{path.name}.part")

    def attempt(session: Session) -> None:
        if not _has_checksum(partial, md5):
            _continue(session, url, partial)
            if not _has_checksum(partial, md5):
                partial.unlink(missing_ok=True)
                raise BadAnswer("its checksum is wrong")
        move_durably(partial, path)

    if not _has_checksum(path, md5):
        path.unlink(missing_ok=True)
        with_retries(url, attempt)


def with_retries[T](url: str, attempt: Callable[[Session], T]) -> T:
    """Call `attempt` with a new session until it no longer raises `BadAnswer`, up to `ATTEMPTS` times."""
    failures = 0
    while True:
        try:
            with Session() as session:
                return attempt(session)
        except BadAnswer as error:
            failures += 1
            if failures == ATTEMPTS:
                raise InputError(
                    f"{url}: failed {ATTEMPTS} times: {error}. Run the same command later to continue"
                ) from error
            wait = min(max(FIRST_WAIT * 2 ** (failures - 1), error.wait), LONGEST_WAIT)
            say(f"{url}: {error}; trying again in {wait:.0f} s")
            time.sleep(wait)


def _continue(session: Session, url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
    try:
        response = session.get(url, headers=headers)
    except Refused as error:
        if error.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # nothing more to come, so the checksum decides
        raise
    with response, partial.open("ab" if response.status_code == HTTPStatus.PARTIAL_CONTENT else "wb") as file:
        # Some servers label a .gz file as gzip-encoded, but its checksum is that of the packed bytes.
        file.writelines(_blocks(response, decode=False))


def _has_checksum(path: Path, md5: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest() == md5


def _blocks(response: requests.Response, decode: bool) -> Iterator[bytes]:
    """The bytes as they come. Failures of the network are kept apart from the disk's, which are final."""
    try:
        while block := response.raw.read1(1 << 20, decode_content=decode):
            yield block
    except (OSError, urllib3.exceptions.HTTPError) as error:
        raise BadAnswer(f"the transfer broke off ({_first_cause(error)})") from error


def _first_cause(error: BaseException) -> str:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return str(error)


def batches(ids: NDArray[np.int64], size: int) -> Iterator[NDArray[np.int64]]:
    """The ids in order, `size` for each request."""
    return (ids[first : first + size] for first in range(0, len(ids), size))
