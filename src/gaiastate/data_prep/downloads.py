"""HTTP transfers that retry with back-off, resume where they stopped and verify what arrived."""

import hashlib
import re
import time
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.client import HTTPException
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import Request, urlopen

from gaiastate.errors import InputError
from gaiastate.files import move_durably
from gaiastate.progress import say

ATTEMPTS = 7
FIRST_WAIT = 2.0  # seconds; doubled after each failure
LONGEST_WAIT = 600.0
TIMEOUT = 300.0  # seconds of silence; the archive can take minutes to assemble an answer
MAX_ANSWER_BYTES = 1 << 30  # of an answer held in memory; the largest expected is some 20 MB


class BadAnswer(Exception):
    """The transfer failed in a way that another attempt may mend."""


class Refused(InputError):
    """The server rejects the request itself."""

    def __init__(self, url: str, error: HTTPError) -> None:
        try:
            detail = " ".join(re.sub(r"<[^>]*>", " ", error.read(4000).decode(errors="replace")).split())
        except (OSError, HTTPException):
            detail = ""
        printable = "".join(filter(str.isprintable, detail))[:200]
        super().__init__(f"{url}: the server answers {error.code} {error.reason}. {printable}".strip())
        self.status = error.code


def request[T](url: str, form: Mapping[str, str] | None, parse: Callable[[bytes], T]) -> T:
    """GET the URL, or POST a form to it, and parse the answer. One that does not parse is asked for again."""

    def attempt() -> T:
        answer = bytearray()
        with _open(url, form, {}) as response:
            while block := _read(response):
                answer += block
                if len(answer) > MAX_ANSWER_BYTES:
                    raise InputError(f"{url}: the answer is over {MAX_ANSWER_BYTES >> 30} GB")
        try:
            return parse(bytes(answer))
        except InputError as error:
            raise BadAnswer(str(error)) from error

    return _with_retries(url, attempt)


def download(url: str, path: Path, md5: str) -> None:
    """Make `path` the file with this checksum. An unfinished transfer is kept, hidden, and continued."""
    partial = path.with_name(f".{path.name}.part")

    def attempt() -> None:
        if not _has_checksum(partial, md5):
            _continue(url, partial)
            if not _has_checksum(partial, md5):
                partial.unlink(missing_ok=True)
                raise BadAnswer("its checksum is wrong")
        move_durably(partial, path)

    if not _has_checksum(path, md5):
        path.unlink(missing_ok=True)
        _with_retries(url, attempt)


def _continue(url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    try:
        response = _open(url, None, {"Range": f"bytes={have}-"} if have else {})
    except Refused as error:
        if error.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # nothing more to come, so the checksum decides
        raise
    with response, partial.open("ab" if response.status == HTTPStatus.PARTIAL_CONTENT else "wb") as file:
        while block := _read(response):
            file.write(block)


def _has_checksum(path: Path, md5: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest() == md5


def _open(url: str, form: Mapping[str, str] | None, headers: dict[str, str]) -> Any:
    body = None if form is None else urlencode(form).encode()
    try:
        headers = headers | {"User-Agent": f"gaiastate/{version('gaiastate')}"}
        return urlopen(Request(url, body, headers), timeout=TIMEOUT)
    except HTTPError as error:
        with error:
            if error.code < 500 and error.code not in (
                HTTPStatus.REQUEST_TIMEOUT,
                HTTPStatus.TOO_MANY_REQUESTS,
            ):
                raise Refused(url, error) from error
            raise BadAnswer(f"the server answers {error.code} {error.reason}") from error
    except (OSError, HTTPException) as error:
        raise BadAnswer(str(getattr(error, "reason", error))) from error


def _read(response: Any) -> bytes:
    """The next bytes. Failures of the network are kept apart from those of the disk, which are final."""
    try:
        block = response.read1(1 << 20)
    except (OSError, HTTPException) as error:
        raise BadAnswer(f"the transfer broke off ({error})") from error
    if not block and response.length:
        raise BadAnswer("the transfer broke off")
    return block


def _with_retries[T](url: str, attempt: Callable[[], T]) -> T:
    failures = 0
    while True:
        try:
            return attempt()
        except BadAnswer as error:
            failures += 1
            if failures == ATTEMPTS:
                raise InputError(
                    f"{url}: failed {ATTEMPTS} times: {error}. Run the same command later to continue"
                ) from error
            asked = (
                error.__cause__.headers.get("Retry-After", "")
                if isinstance(error.__cause__, HTTPError)
                else ""
            )
            wait = min(
                max(FIRST_WAIT * 2 ** (failures - 1), int(asked) if asked.isdecimal() else 0), LONGEST_WAIT
            )
            say(f"{url}: {error}; trying again in {wait:.0f} s")
            time.sleep(wait)
