"""gaiastate observe."""

import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gaiastate.cli import star
from gaiastate.cli.options import Calibrated, Fitted, OwnGaps, OwnRun, Release, Seed
from gaiastate.errors import InputError
from gaiastate.progress import progress_bar

if TYPE_CHECKING:
    from astropy.table import Table

    from gaiastate.cli.terminal import Seen


def observe(
    output: Annotated[
        str,
        typer.Option("--output", "-o", metavar="FILE", help="For the epochs: csv, ecsv, fits or parquet."),
    ],
    position: Annotated[
        list[str] | None,
        typer.Argument(metavar="RA DEC", help="ICRS, in degrees or sexagesimal.", show_default=False),
    ] = None,
    stars: Annotated[
        Path | None, typer.Option("--input", "-i", help="A star list, in place of RA DEC.")
    ] = None,
    solutions: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Also write each star's five-parameter solution and RUWE."),
    ] = None,
    seed: Seed = 0,
    mag: star.Mag = None,
    colour: star.Colour = None,
    light_curve: Annotated[
        Path | None, typer.Option(help="A table of time and mag, for a G that changes.")
    ] = None,
    offset: Annotated[
        Path | None, typer.Option(help="A table of time, east and north: a further shift on the sky, in mas.")
    ] = None,
    pmra: star.Pmra = None,
    pmdec: star.Pmdec = None,
    parallax: star.Parallax = None,
    epoch: star.Epoch = None,
    frame: star.Frame = None,
    column: star.Columns = None,
    unit: star.Units = None,
    skip_bad: star.SkipBad = False,
    look_up: star.LookUp = False,
    release: Release = None,
    run: OwnRun = None,
    model: Fitted = None,
    gaps: OwnGaps = None,
    calibration: Calibrated = None,
) -> None:
    """Write mock epoch photometry and epoch astrometry of your sources, under the archive's names."""
    from gaiastate.cli import terminal
    from gaiastate.products.epochs.observe import observed_pieces
    from gaiastate.products.exports.writers import table_format
    from gaiastate.storage.guard import check_outputs

    words = star.checked_words(position or [], "observe")
    if bool(words) == bool(stars):
        raise InputError("give one of RA DEC and --input FILE")
    check_outputs([output, solutions], [stars, light_curve, offset, gaps, calibration])
    for path in filter(None, (output, solutions)):
        table_format(path, None)
    reading = star.reading(epoch, frame, column, unit, skip_bad, look_up)
    given = star.chosen_stars(words, stars, {"pmra": pmra, "pmdec": pmdec, "parallax": parallax}, reading, {})
    options: dict[str, Any] = {"mag": mag, "colour": colour, "light_curve": light_curve, "offset": offset}
    options |= {"release": release, "run": run, "model": model, "gaps": gaps, "calibration": calibration}
    pieces, meta = observed_pieces(*given, seed=seed, **options)
    seen = terminal.Seen()
    rows, count = _write(pieces, meta, output, solutions, seen)
    print(f"Wrote {rows:,} epochs of {count:,} star{'s' * (count != 1)} to {output}")
    if solutions:
        print(f"Wrote their solutions to {solutions}")
    seen.meta = meta | {"release": meta["release"].split()[1].lower()}
    print(terminal.notes(seen))


def _write(
    pieces: Iterator[tuple[Any, Any]], meta: dict[str, Any], output: str, solutions: str | None, seen: "Seen"
) -> tuple[int, int]:
    """Return the numbers of epochs and of stars. The solutions wait on disk while the epochs are written."""
    from gaiastate.products.epochs.observe import mock_table
    from gaiastate.products.exports.writers import write_table
    from gaiastate.storage.atomic import partial_path

    sizes: list[int] = []
    with (
        partial_path(place := Path(solutions or output)),  # makes the folder, and names it in any failure
        tempfile.TemporaryFile(dir=place.parent) as waiting,
        progress_bar("Observing") as advance,
    ):

        def epochs() -> Iterator["Table"]:
            for transits, sources in pieces:
                if solutions:
                    pickle.dump(sources, waiting)
                seen.add(mock_table(sources, meta))
                sizes.append(len(sources["source_id"]))
                advance(sizes[-1])
                yield mock_table(transits, meta)

        rows = write_table(epochs(), output)
        if solutions:
            waiting.seek(0)
            write_table((mock_table(pickle.load(waiting), meta) for _ in sizes), solutions)
    return rows, sum(sizes)
