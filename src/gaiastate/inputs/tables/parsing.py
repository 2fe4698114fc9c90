"""One message, and no stray warning, from the libraries that parse users' files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

from gaiastate.errors import InputError

_ASTROPY = Lock()  # warning filters are global, so only one thread may change them


@contextmanager
def parsing(file: str, kind: str) -> Iterator[None]:
    """The libraries report a malformed file through many exception types, and harmless quirks as warnings."""
    try:
        with _ASTROPY, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        detail = str(error).partition("\n")[0][:120]
        raise InputError(f"{file}: is a truncated or damaged {kind} file ({detail})") from error
