"""The gaiastate command."""

import sys
import warnings
from typing import Annotated, Any

import typer
from rich.console import Console

import gaiastate
from gaiastate.cli import attitude, compare, export, fetch, fit, predict, prepare, report, run, simulate
from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.progress import show_progress

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gaiastate {gaiastate.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Where Gaia pointed, when it took no data, and how likely each transit was to be detected."""


app.command(context_settings=predict.CONTEXT)(predict.predict)
for _command in (
    run.demo,
    run.run,
    prepare.prepare,
    fit.fit,
    compare.compare,
    attitude.attitude,
    report.report,
    export.export,
    simulate.simulate,
    fetch.fetch,
):
    app.command()(_command)


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    style = "bold red" if issubclass(category, ConvergenceWarning) else "yellow"
    Console(stderr=True, markup=False, highlight=False).print(
        f"WARNING: {message}", style=style, soft_wrap=True
    )


def main() -> None:
    """Run the command line, turning bad input into one message and exit status 1."""
    try:
        with show_progress(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app()
    except InputError as error:
        print(f"gaiastate: {error}", file=sys.stderr)
        sys.exit(1)
