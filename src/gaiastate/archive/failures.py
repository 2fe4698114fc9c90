"""Which of the archive's failures last, which pass, and which call for a smaller request.

The archive answers HTTP 500 to mistakes that no retry will mend, so its message decides and not the status.
"""

import html
import re
from http import HTTPStatus

from gaiastate.errors import InputError

_LASTING = re.compile(
    r"(?i)no services found for|data structure|no formatter has been found|linking parameter is null"
    r"|parameter not found|unknown retrieval type|unknown (table|column)|cannot parse query|bad credentials"
)
_TOO_MANY = re.compile(r"(?i)maximum number of source ids reached \(max: (\d+)")
_TOO_SLOW = re.compile(r"(?i)job timeout|statement timeout|maximum execution time")
_MESSAGES = (
    r"Message: (?!Cannot process request)(.*?)(?: Cannot process request|$)",
    r"due to: (.*?)(?: Source:| Stack|$)",
)


class BadAnswer(Exception):
    """The transfer failed in a way that another attempt may mend, after at least `wait` seconds."""

    def __init__(self, cause: str, wait: float = 0) -> None:
        super().__init__(cause)
        self.wait = wait


class TooSlow(BadAnswer):
    """The server or we gave up waiting; a smaller request may finish in time."""


class Refused(InputError):
    """The server rejects the request itself. Its reason is quoted as one short line of plain text."""

    def __init__(self, url: str, reason: str, status: int | None = None) -> None:
        self.reason, self.status = f"the server answers {_one_line(reason)}", status
        super().__init__(f"{url}: {self.reason}")


class TooMany(Refused):
    """The server takes or returns no more than `limit` items in one request."""

    def __init__(self, url: str, reason: str, limit: int) -> None:
        super().__init__(url, reason)
        self.limit = limit


def failure(url: str, status: int, phrase: str, page: str, retry_after: str) -> BadAnswer | Refused:
    """What to raise for an HTTP error with this status, reason phrase, body and Retry-After header."""
    words = message_in(page)
    reason = f"{status}: {words or phrase}"
    if limit := _TOO_MANY.search(words):
        return TooMany(url, reason, int(limit[1]))
    if status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.GATEWAY_TIMEOUT) or is_time_out(words):
        return TooSlow(f"the server answers {_one_line(reason)}")
    if status == HTTPStatus.TOO_MANY_REQUESTS or (status >= 500 and not _LASTING.search(words)):
        wait = int(retry_after) if retry_after.isdecimal() else 0
        return BadAnswer(f"the server answers {_one_line(reason)}", wait)
    return Refused(url, reason, status)


def is_time_out(words: str) -> bool:
    """Whether the archive's message says that it stopped a job for taking too long."""
    return bool(_TOO_SLOW.search(words))


def message_in(page: str) -> str:
    """The archive's own words in an error page, without its account of the user, session and address."""
    text = re.sub(r"(?is)<(style|script)\b.*?</\1>|<!\[CDATA\[|\]\]>", " ", page)
    text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", text)).split())
    text = next((found[1] for pattern in _MESSAGES if (found := re.search(pattern, text))), text)
    return re.sub(r"Reqid: [^\s,]*,? ?|,? for user:.*|UwsJobOwner.*", "", text)


def _one_line(text: str) -> str:
    return "".join(filter(str.isprintable, " ".join(text.split())))[:240]
