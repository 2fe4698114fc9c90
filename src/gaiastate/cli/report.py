"""gaiastate report."""

from typing import Annotated

import typer

from gaiastate.cli.options import Run


def report(
    run: Run,
    model: Annotated[
        str | None,
        typer.Option(help="Which of the run's fits, such as one of your own; by default the best."),
    ] = None,
) -> None:
    """Write one HTML page with the verdict, the gaps, the efficiency, the attitude and the diagnostics."""
    from gaiastate.diagnostics.report import report

    print(f"Report: {report(run, model)}")
