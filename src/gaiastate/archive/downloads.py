"""HTTP transfers that retry with back-off, resume where they stopped and verify what arrived."""

import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import requests
import urllib3
from numpy.typing import NDArray
from requests.cookies import RequestsCookieJar

from gaiastate.archive.failures import BadAnswer, Refused, TooMany, TooSlow, failure
from gaiastate.errors import InputError
from gaiastate.progress import say
from gaiastate.storage.atomic import move_durably

ATTEMPTS = 7
FIRST_WAIT = 2.0  # seconds; doubled after each failure
LONGEST_WAIT = 600.0
CONNECT_TIMEOUT = 30.0
TIMEOUT = 900.0  # seconds of silence; a busy archive has taken 14 s for each star
MAX_ANSWER_BYTES = 1 << 30  # of an answer held in memory; the largest expected is some 20 MB
_MAX_PAGE_BYTES = 1 << 16
_ANSWERS_BEFORE_GROWING = 8

type Items = NDArray[np.int64]


class Login(Protocol):
    """What a request needs of an `account.Account`."""

    cookies: RequestsCookieJar

    def log_in(self) -> None:
        """Get new cookies."""


class Session(requests.Session):
    """A session that never waits for ever, and raises `BadAnswer` or `Refused` for any failed request."""

    def __init__(self, cookies: RequestsCookieJar | None = None) -> None:
        super().__init__()
        self.headers["User-Agent"] = f"gaiastate/{version('gaiastate')} {requests.utils.default_user_agent()}"
        self.cookies.update(cookies or {})

    def request(self, method: Any, url: Any, *args: Any, **options: Any) -> requests.Response:
        options.update(timeout=options.get("timeout") or (CONNECT_TIMEOUT, TIMEOUT), stream=True)
        try:
            response = super().request(method, url, *args, **options)
        except requests.ReadTimeout as error:
            raise TooSlow(f"no answer came in {TIMEOUT:g} s") from error
        except requests.RequestException as error:
            raise BadAnswer(_first_cause(error)) from error
        if response.ok:
            return response
        page = bytearray()
        with response, suppress(BadAnswer):
            for block in _blocks(response, decode=True):
                page += block
                if len(page) > _MAX_PAGE_BYTES:
                    break
        text, asked = page[:_MAX_PAGE_BYTES].decode(errors="replace"), response.headers.get("Retry-After", "")
        raise failure(url, response.status_code, response.reason, text, asked)


class Service:
    """One of the archive's services, asked about as many items at a time as it will take.

    The number falls to a limit that the service states, halves after a time-out, and doubles again after a
    run of answers, up to `most` and that limit.
    """

    def __init__(self, url: str, most: int, login: Login | None = None) -> None:
        self.url, self._login = url, login
        self._most = self._size = most
        self._answers = 0

    def in_batches[T](
        self, items: Items, attempt: Callable[[Items, Session], T]
    ) -> Iterator[tuple[Items, T]]:
        """Each batch of the items, in order, and what `attempt` makes of it, with retries."""
        while len(items):
            batch = items[: self._size]
            if done := with_retries(self.url, partial(self._try, attempt, batch), self._login):
                yield batch, done[0]
                items, self._answers = items[len(batch) :], self._answers + 1
                if self._answers % _ANSWERS_BEFORE_GROWING == 0:
                    self._size = min(2 * self._size, self._most)

    def _try[T](self, attempt: Callable[[Items, Session], T], batch: Items, session: Session) -> list[T]:
        """The result, or nothing if the batch must be smaller."""
        try:
            return [attempt(batch, session)]
        except TooMany as error:
            if not 0 < error.limit < len(batch):
                raise
            self._most = self._size = error.limit
            cause = error.reason
        except TooSlow as error:
            if len(batch) == 1:
                raise
            self._size, cause = len(batch) // 2, str(error)
        self._answers = 0
        say(f"{self.url}: {cause}; asking for {self._size:,} at a time")
        return []


def read_answer(session: Session, url: str, form: Mapping[str, str] | None = None) -> bytes:
    """GET the URL, or POST a form to it, once."""
    answer = bytearray()
    with session.request("GET" if form is None else "POST", url, data=form) as response:
        for block in _blocks(response, decode=True):
            answer += block
            if len(answer) > MAX_ANSWER_BYTES:
                raise InputError(f"{url}: the answer is over {MAX_ANSWER_BYTES >> 30} GB")
    return bytes(answer)


def download(url: str, path: Path, md5: str) -> None:
    """Make `path` the file with this checksum. An unfinished transfer is kept, hidden, and continued."""
    unfinished = path.with_name(f".{path.name}.part")

    def attempt(session: Session) -> None:
        if not _has_checksum(unfinished, md5):
            _continue(session, url, unfinished)
            if not _has_checksum(unfinished, md5):
                unfinished.unlink(missing_ok=True)
                raise BadAnswer("its checksum is wrong")
        move_durably(unfinished, path)

    if not _has_checksum(path, md5):
        path.unlink(missing_ok=True)
        with_retries(url, attempt)


def with_retries[T](url: str, attempt: Callable[[Session], T], login: Login | None = None) -> T:
    """Call `attempt` with a new session until it no longer raises `BadAnswer`, up to `ATTEMPTS` times.

    A login that the server no longer knows is renewed, once.
    """
    failures, renewed = 0, False
    while True:
        try:
            with Session(login.cookies if login else None) as session:
                return attempt(session)
        except Refused as error:
            if (
                login is None
                or renewed
                or error.status not in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
            ):
                raise
            login.log_in()
            renewed = True
        except BadAnswer as error:
            failures += 1
            if failures == ATTEMPTS:
                raise InputError(
                    f"{url}: failed {ATTEMPTS} times: {error}. Run the same command later to continue"
                ) from error
            wait = min(max(FIRST_WAIT * 2 ** (failures - 1), error.wait), LONGEST_WAIT)
            say(f"{url}: {error}; trying again in {wait:.0f} s")
            time.sleep(wait)


def _continue(session: Session, url: str, unfinished: Path) -> None:
    have = unfinished.stat().st_size if unfinished.exists() else 0
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
    try:
        response = session.get(url, headers=headers)
    except Refused as error:
        if error.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # nothing more to come, so the checksum decides
        raise
    with (
        response,
        unfinished.open("ab" if response.status_code == HTTPStatus.PARTIAL_CONTENT else "wb") as file,
    ):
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
    except urllib3.exceptions.ReadTimeoutError as error:
        raise TooSlow(f"the answer stalled for {TIMEOUT:g} s") from error
    except (OSError, urllib3.exceptions.HTTPError) as error:
        raise BadAnswer(f"the transfer broke off ({_first_cause(error)})") from error


def _first_cause(error: BaseException) -> str:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return str(error)
