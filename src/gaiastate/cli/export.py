"""gaiastate export."""

from pathlib import Path
from typing import Annotated

import typer

from gaiastate.cli.options import Fitted

_TIME = "As JD(TCB) - 2455197.5 at Gaia; by default, that of the fit or release."


def export(
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The file to write.", show_default=False)
    ],
    format: Annotated[
        str,
        typer.Option(
            help="ecsv (efficiency quantiles), netcdf (draws), scanninglaw (the paper's HDF5) or pointing.",
            show_default=False,
        ),
    ],
    run: Annotated[
        Path | None, typer.Argument(help="A run folder; without one, the shipped fit and attitude.")
    ] = None,
    model: Fitted = None,
    start: Annotated[float | None, typer.Option(help=f"The first time. {_TIME}")] = None,
    end: Annotated[float | None, typer.Option(help=f"The last time. {_TIME}")] = None,
    step: Annotated[float, typer.Option(help="Seconds between the rows of a pointing file.")] = 10.0,
    calibration: Annotated[
        str | None, typer.Option(help="shipped (the default without RUN), none, or a file from calibrate.")
    ] = None,
    pointing: Annotated[
        str | None, typer.Option(help="With --format pointing: commanded, or inferred (the shipped one).")
    ] = None,
) -> None:
    """Write the efficiency or the attitude for other programs."""
    from gaiastate.products.exports.export import export

    export(
        run,
        output,
        format,
        model=model,
        start=start,
        end=end,
        step_seconds=step,
        calibration=calibration,
        pointing=pointing,
    )
    print(f"Wrote {output} ({Path(output).stat().st_size / 1e6:.1f} MB)")
