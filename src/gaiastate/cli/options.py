"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Run = Annotated[Path, typer.Argument(help="A run folder.", show_default=False)]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace finished results that had other inputs or options.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]
Fitted = Annotated[
    str | None,
    typer.Option(
        help="Which of the run's fits, by its model or your name for it; by default the best built-in."
    ),
]
Release = Annotated[str | None, typer.Option(help="dr2, dr3 (the default), dr4 or mission.")]
OwnRun = Annotated[Path | None, typer.Option(help="Use this run's fit and attitude, not the shipped fit.")]
OwnGaps = Annotated[Path | None, typer.Option(help="Apply a gap list of your own.")]
Calibrated = Annotated[
    str | None, typer.Option(help="shipped (the default without --run), none, or a file from calibrate.")
]
