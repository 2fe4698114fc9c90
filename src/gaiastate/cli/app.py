"""The gaiastate command."""

import sys

import typer

from gaiastate.errors import InputError
from gaiastate.progress import show_progress

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _root() -> None:
    """Where Gaia pointed, when it took no data, and how likely each transit was to be detected."""


def main() -> None:
    """Run the command line, turning bad input into one message and exit status 1."""
    try:
        with show_progress():
            app()
    except InputError as error:
        print(f"gaiastate: {error}", file=sys.stderr)
        sys.exit(1)
