"""The gaiastate command."""

import io
import sys
import warnings
from functools import partial
from typing import Annotated, Any

import typer
from rich.console import Console

import gaiastate
from gaiastate.cli import (
    attitude,
    calibrate,
    compare,
    explain,
    export,
    fetch,
    fit,
    mock,
    observe,
    predict,
    prepare,
    report,
    run,
    simulate,
)
from gaiastate.cli.caches import writable_caches
from gaiastate.errors import ConvergenceWarning, InputError, InputWarning
from gaiastate.progress import show_progress

# Rich's help tables would cut the names of options short in 80 columns.
app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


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


for _command, _summary in (
    (predict.predict, "List a star's transits and their chances of a detection."),
    (explain.explain, "Say why each missing epoch of a light curve is missing."),
    (observe.observe, "Make mock epoch photometry and astrometry of your sources."),
    (mock.mock, "Turn a simulated population into rows of gaia_source."),
    (run.demo, "Fit a simulated survey, and score the gaps found."),
    (run.run, "Go from light curves to the posterior and the report."),
    (prepare.prepare, "Turn light curves into detection flags."),
    (fit.fit, "Fit gaps and detection efficiencies."),
    (compare.compare, "Score the models on held-out data."),
    (attitude.attitude, "Infer where Gaia pointed."),
    (report.report, "Write a run's report."),
    (export.export, "Write the efficiency or the attitude for other programs."),
    (calibrate.calibrate, "Fit the catalogue model to your own rows of gaia_source."),
    (simulate.simulate, "Make light curves whose truth is known."),
    (fetch.fetch, "Download light curves and astrometry from ESA."),
):
    _settings = predict.CONTEXT if _command in (predict.predict, observe.observe) else None
    app.command(short_help=_summary, context_settings=_settings)(_command)


def _show_warning(shown: set[str], message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, InputWarning):
        if str(message) in shown:  # a list may be read twice
            return
        shown.add(str(message))
        text, style = "".join(c if c.isprintable() else " " for c in f"Note: {message}"), None
    else:
        text, style = f"WARNING: {message}", "bold red" if category is ConvergenceWarning else "yellow"
    Console(stderr=True, markup=False, highlight=False, emoji=False).print(text, style=style, soft_wrap=True)


def main() -> None:
    """Run the command line, turning bad input into one message and exit status 1."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a star's name may be beyond the locale
    try:
        with writable_caches(), show_progress(), warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, set())
            warnings.simplefilter("always", InputWarning)
            app()
    except InputError as error:
        print(f"gaiastate: {error}", file=sys.stderr)
        sys.exit(1)
    except MemoryError:
        sys.exit("gaiastate: out of memory. Finished stages are kept; use fewer stars or a larger machine")
