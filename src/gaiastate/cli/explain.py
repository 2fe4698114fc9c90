"""gaiastate explain."""

from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from gaiastate.cli.options import Calibrated, Fitted, OwnGaps, OwnRun
from gaiastate.progress import progress_bar

Time = Annotated[
    str | None, typer.Option(metavar="TIME", help="A date, JD, MJD or t_bary; other dates are left out.")
]


def explain(
    files: Annotated[
        list[Path],
        typer.Argument(help="Gaia epoch photometry, or Science Alerts light curves.", show_default=False),
    ],
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="PATH", help="Write the table here.")
    ] = None,
    plot: Annotated[str | None, typer.Option(metavar="IMAGE", help="Plot one star to this image.")] = None,
    position: Annotated[
        str | None,
        typer.Option(metavar='"RA DEC"', help="Of one alert: ICRS degrees or sexagesimal, in quotes."),
    ] = None,
    sources: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Positions: by source_id, or for alerts by name.")
    ] = None,
    light_curve: Annotated[
        Path | None,
        typer.Option(help="Your model of G, as time and mag; by default the epochs are interpolated."),
    ] = None,
    start: Time = None,
    end: Time = None,
    release: Annotated[str | None, typer.Option(help="By default, the release that the data show.")] = None,
    run: OwnRun = None,
    model: Fitted = None,
    gaps: OwnGaps = None,
    calibration: Calibrated = None,
) -> None:
    """List every crossing of the stars in some light curves, with the likeliest cause of each miss."""
    from gaiastate.cli import terminal
    from gaiastate.products.epochs.explain import explained
    from gaiastate.products.epochs.plot import plot_explanation
    from gaiastate.products.exports.writers import table_format, write_output
    from gaiastate.products.figures import check_image, save_figure
    from gaiastate.storage.guard import check_outputs

    inputs = [*files, sources, light_curve, gaps, calibration]
    check_outputs([output, plot], inputs)
    if output is not None:
        table_format(output, None)
    if plot is not None:
        check_image(plot)
    in_time = {"light_curve": light_curve, "start": start, "end": end}
    options: dict[str, Any] = {"run": run, "model": model, "gaps": gaps, "calibration": calibration}
    pieces = explained(files, sources, position, release, in_time, options)
    first, seen = next(pieces), terminal.Seen()
    if plot is not None:
        save_figure(plot_explanation(first), plot)
        print(f"Wrote {plot}")
    if output is None:
        print(terminal.view(chain([first], pieces), seen))
    else:
        with progress_bar("Explaining") as advance:
            rows, _ = write_output(
                terminal.watched(chain([first], pieces), seen, advance), output, None, inputs
            )
        print(f"Wrote {rows:,} rows to {output}")
    if unknown := seen.tally.pop("no mag", 0):
        print(
            f"{unknown:,} crossings have no probability, as no other epochs show their G; see --light-curve."
        )
    print(terminal.notes(seen))
