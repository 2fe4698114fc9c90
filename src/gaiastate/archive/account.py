"""An optional login to the archive. The password stays in memory, and goes only to the login addresses."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from urllib.parse import urlsplit

from requests.cookies import RequestsCookieJar

from gaiastate.archive.downloads import Session, with_retries
from gaiastate.archive.failures import BadAnswer, Refused
from gaiastate.errors import InputError

_SERVICES = ("tap-server", "data-server")  # each has a login and a cookie of its own
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


class Account:
    """A user's sessions with the archive at `url`."""

    def __init__(self, url: str, user: str, password: str) -> None:
        if urlsplit(url).scheme != "https" and urlsplit(url).hostname not in _THIS_MACHINE:
            raise InputError(f"{url}: a password is sent only to an https address")
        self._url, self._form = url, {"username": user, "password": password}
        self.cookies = RequestsCookieJar()

    def log_in(self) -> None:
        """Start the sessions, or start them again."""
        self.cookies.clear()
        for service in _SERVICES:
            address = f"{self._url}/{service}/login"
            with_retries(address, partial(self._attempt, address))

    def log_out(self) -> None:
        """End the sessions, if the archive answers soon. They would expire anyway."""
        for service in _SERVICES if self.cookies else ():
            with suppress(BadAnswer, Refused), Session(self.cookies) as session:
                session.post(f"{self._url}/{service}/logout", timeout=5).close()

    def _attempt(self, address: str, session: Session) -> None:
        """The answer is neither quoted nor followed elsewhere, since either could pass the password on."""
        session.trust_env = address.startswith("https")  # a proxy would see plain HTTP
        try:
            with session.post(address, self._form, allow_redirects=False) as response:
                status = response.status_code
        except Refused as error:
            status = error.status or 0
        except BadAnswer as error:
            raise BadAnswer("the login service is out of reach or failing", error.wait) from None
        if status != 200 or not session.cookies:
            raise InputError(
                f"{address}: the archive does not accept the login of {self._form['username']!r} "
                f"(HTTP {status}); check the user name and the password"
            )
        self.cookies.update(session.cookies)


@contextmanager
def logged_in(url: str, user: str | None, password: str | None) -> Iterator[Account | None]:
    """The account for the block, or None without a user."""
    if user is None and password is None:
        yield None
        return
    if not user or not password:
        raise InputError("a login needs both a user name and a password")
    account = Account(url, user, password)
    try:
        account.log_in()
        yield account
    finally:
        account.log_out()
