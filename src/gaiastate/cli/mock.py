"""gaiastate mock."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gaiastate.cli import star
from gaiastate.cli.options import Calibrated, Fitted, OwnGaps, OwnRun, Release, Seed
from gaiastate.progress import progress_bar


def mock(
    stars: Annotated[
        Path,
        typer.Option("--input", "-i", help="The true stars: ra, dec, G, and what else is known of them."),
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="For the rows: csv, ecsv, fits or parquet.")
    ],
    seed: Seed = 0,
    mag: star.Mag = None,
    colour: star.Colour = None,
    neighbours: star.Neighbours = None,
    epoch: star.Epoch = None,
    frame: star.Frame = None,
    column: star.Columns = None,
    unit: star.Units = None,
    skip_bad: star.SkipBad = False,
    release: Release = None,
    run: OwnRun = None,
    model: Fitted = None,
    gaps: OwnGaps = None,
    calibration: Calibrated = None,
) -> None:
    """Write the rows of gaia_source that Gaia would publish for a simulated population."""
    from gaiastate.cli import terminal
    from gaiastate.inputs.readers.stars.options import StarList
    from gaiastate.products.exports.writers import table_format, write_table
    from gaiastate.products.selection.mock import mock_parts, mock_table
    from gaiastate.storage.guard import check_outputs

    check_outputs([output], [stars, neighbours, gaps, calibration])
    table_format(output, None)
    given = StarList(stars, **star.reading(epoch, frame, column, unit, skip_bad))
    options: dict[str, Any] = {"release": release, "run": run, "model": model, "gaps": gaps}
    options |= {"calibration": calibration, "mag": mag, "colour": colour, "neighbours": neighbours}
    parts, meta = mock_parts(given, seed=seed, **options)
    seen = terminal.Seen()
    with progress_bar("Drawing rows") as advance:
        rows = write_table(
            terminal.watched((mock_table(part, meta) for part in parts), seen, advance), output
        )
    print(f"Wrote {rows:,} rows to {output}")
    print(terminal.notes(seen))
