"""What gaiastate raises and warns of."""

import warnings
from pathlib import Path

_PACKAGE = (str(Path(__file__).parent),)


class InputError(ValueError):
    """A file, option or run folder cannot be used. The message names it and the cause."""


class InputWarning(UserWarning):
    """An input was used, but something in it was skipped, guessed or assumed. The message says what."""


class ConvergenceWarning(UserWarning):
    """A fit ended without passing its convergence checks."""


def notice(message: str) -> None:
    """Give an `InputWarning`, attributed to the caller's own line. The command line prints it plainly."""
    warnings.warn(message, InputWarning, stacklevel=2, skip_file_prefixes=_PACKAGE)
