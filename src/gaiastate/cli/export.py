"""gaiastate export."""

from pathlib import Path
from typing import Annotated

import typer

from gaiastate.cli.options import Fitted
from gaiastate.errors import InputError

_GRID = "With --format selection:"
_TIME = "As JD(TCB) - 2455197.5 at Gaia; by default, that of the fit or release."


def export(
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The file to write.", show_default=False)
    ],
    format: Annotated[
        str,
        typer.Option(
            help="ecsv (efficiency quantiles), netcdf (draws), scanninglaw (the paper's HDF5), pointing, "
            "or selection (a HEALPix × G grid, as .nc or .fits).",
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
    where: Annotated[
        str | None, typer.Option(metavar="TEXT", help=f"{_GRID} the WHERE clause of your archive query.")
    ] = None,
    nside: Annotated[int | None, typer.Option(help=f"{_GRID} the HEALPix resolution; by default 64.")] = None,
    mags: Annotated[
        str | None,
        typer.Option(
            help=f"{_GRID} values of G, as 18,19,20 or FIRST:LAST:STEP; by default 50 from 4 to 21.5."
        ),
    ] = None,
    colour: Annotated[float | None, typer.Option(help=f"{_GRID} the stars' true BP - RP.")] = None,
    parallax: Annotated[float | None, typer.Option(help=f"{_GRID} their true parallax, in mas.")] = None,
    release: Annotated[
        str | None, typer.Option(help=f"{_GRID} dr2, dr3 (the default), dr4 or mission.")
    ] = None,
) -> None:
    """Write the efficiency, the attitude or a selection function for other programs."""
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
        where=where,
        nside=nside,
        mags=None if mags is None else _magnitudes(mags),
        colour=colour,
        parallax=parallax,
        release=release,
    )
    print(f"Wrote {output} ({Path(output).stat().st_size / 1e6:.1f} MB)")


def _magnitudes(text: str) -> list[float]:
    """A list of numbers, or a range that includes its last value."""
    try:
        if ":" not in text:
            return [float(word) for word in text.replace(",", " ").split()]
        first, last, step = map(float, text.split(":"))
        count = int((last - first) / step + 1e-6) + 1
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"--mags must be like 18,19,20 or 18:21:0.25, not {text!r}") from error
    return [round(first + k * step, 9) for k in range(min(count, 10_000))]  # so many are refused later
