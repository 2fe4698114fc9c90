"""gaiastate predict."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gaiastate.errors import InputError
from gaiastate.progress import progress_bar

if TYPE_CHECKING:
    from astropy.table import Table

CONTEXT = {"ignore_unknown_options": True}  # so that a negative declination is not taken for an option


def predict(
    position: Annotated[
        list[str] | None,
        typer.Argument(metavar="RA DEC", help="ICRS, in degrees or sexagesimal.", show_default=False),
    ] = None,
    stars: Annotated[
        Path | None, typer.Option("--input", "-i", help="A star list, in place of RA DEC.")
    ] = None,
    mag: Annotated[float | None, typer.Option(help="G magnitude; replaces a list's own.")] = None,
    release: Annotated[str | None, typer.Option(help="dr2, dr3 (the default), dr4 or mission.")] = None,
    run: Annotated[
        Path | None, typer.Option(help="Use this run's fit and attitude, not the shipped fit.")
    ] = None,
    model: Annotated[str | None, typer.Option(help="Which of the run's fits; by default the best.")] = None,
    geometry: Annotated[
        str, typer.Option(help="Field offsets: measured, or nominal as in GOST.")
    ] = "measured",
    sample: Annotated[
        str | None, typer.Option(help="Apply ESA's gap list: astrometry, photometry or spectroscopy.")
    ] = None,
    gaps: Annotated[Path | None, typer.Option(help="Apply a gap list of your own.")] = None,
    pointing: Annotated[
        Path | None, typer.Option(help="A pointing file, in place of the built-in law.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the table here.")] = None,
    format: Annotated[
        str | None, typer.Option(help="csv, ecsv, fits, parquet or gost; by default, from the ending.")
    ] = None,
    draws: Annotated[
        bool, typer.Option("--draws", help="Add joint posterior draws to each transit.")
    ] = False,
    counts: Annotated[
        bool, typer.Option("--counts", help="A row per star: its number of detections.")
    ] = False,
    at_least: Annotated[
        int | None,
        typer.Option(help="--counts, with P(at least K detections); K is otherwise 5.", metavar="K"),
    ] = None,
    distribution: Annotated[
        bool, typer.Option("--distribution", help="A row per star and possible number of detections.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(help="Plot one star's transits to this image.")] = None,
    sky_map: Annotated[
        Path | None, typer.Option(help="Map expected detections at --mag to this image.")
    ] = None,
    nside: Annotated[int, typer.Option(help="HEALPix resolution of the map.")] = 64,
) -> None:
    """List when Gaia scanned a star, and how likely each transit was to give a published detection."""
    angles = _angles(position or [])
    counts = counts or at_least is not None
    if sum(map(bool, (angles, stars, sky_map))) != 1:
        raise InputError("give one of RA DEC, --input FILE and --sky-map IMAGE")
    if sum(map(bool, (draws, counts, distribution, sky_map))) > 1 or (plot and sky_map):
        raise InputError("--draws, --counts, --distribution and --sky-map are different tables; choose one")
    if output is None and (format or draws):
        raise InputError(f"{'--format' if format else '--draws'} needs a file to write: add -o FILE")
    if sky_map and mag is None:
        raise InputError("--sky-map needs --mag")
    _check_outputs(output, format, plot or sky_map, (stars, gaps, pointing))
    options: dict[str, Any] = {"release": release, "run": run, "model": model, "geometry": geometry}
    options |= {"sample": sample, "gaps": gaps, "pointing": pointing}
    if sky_map and mag is not None:
        _map(sky_map, mag, nside, options, output, format)
        return

    from gaiastate.cli import terminal
    from gaiastate.products.predict import Predictor

    predictor, given = Predictor(**options), angles or (stars,)
    if plot:
        _plot(predictor.chunks(*given, mag=mag), plot)
    table = "counts" if counts else "distribution" if distribution else "transits"
    threshold = 5 if at_least is None else at_least
    pieces = predictor.chunks(*given, mag=mag, table=table, draws=draws, at_least=threshold)
    tally: Counter[str] = Counter()
    if output is None:
        print(terminal.view(pieces, tally))
        if angles and table == "transits":
            print(terminal.count_line(predictor.counts(*given, mag=mag)), end="")
    else:
        from gaiastate.products.writers import write_table

        with progress_bar("Predicting") as advance:
            rows = write_table(_watched(pieces, tally, advance), output, format)
        print(f"Wrote {rows:,} rows to {output}")
    print(terminal.notes(predictor.meta, tally))


def _angles(words: list[str]) -> tuple[str, ...]:
    for word in words:
        if word.startswith("--") or (word[:1] == "-" and word[1:2].isalpha()):
            raise InputError(f"no such option: {word}; see gaiastate predict --help")
    parts = " ".join(words).replace(", ", " ").split()
    parts = parts[0].split(",") if len(parts) == 1 else parts
    if len(parts) not in (0, 2, 6):
        raise InputError(f"{' '.join(words)!r} is not RA DEC; give a file with --input and G with --mag")
    return (" ".join(parts[: len(parts) // 2]), " ".join(parts[len(parts) // 2 :])) if parts else ()


def _check_outputs(
    output: Path | None, format: str | None, image: Path | None, inputs: Iterable[Path | None]
) -> None:
    if output is not None:
        from gaiastate.products.writers import table_format

        table_format(output, format)
        if output.resolve() in {path.resolve() for path in inputs if path}:
            raise InputError(f"{output}: is also an input; choose another name")
    if image is not None:
        from gaiastate.products.plots import check_image

        check_image(image)


def _watched(
    pieces: Iterable["Table"], tally: Counter[str], advance: Callable[[float], None]
) -> Iterator["Table"]:
    from gaiastate.cli.terminal import tally_rows

    for piece in pieces:
        tally_rows(piece, tally)
        advance(len(piece))
        yield piece


def _plot(pieces: Iterator["Table"], path: Path) -> None:
    from gaiastate.products.plots import plot_transits, save_figure

    save_figure(plot_transits(next(pieces)), path)
    print(f"Wrote {path}")


def _map(
    path: Path, mag: float, nside: int, options: dict[str, Any], output: Path | None, format: str | None
) -> None:
    from gaiastate.cli import terminal
    from gaiastate.products import plots
    from gaiastate.products.writers import write_table

    table = plots.sky_map(mag, nside, **options)
    plots.save_figure(plots.plot_sky(table), path)
    print(f"Wrote {path}")
    if output is not None:
        print(f"Wrote {write_table(table, output, format):,} rows to {output}")
    tally: Counter[str] = Counter()
    terminal.tally_rows(table, tally)
    print(terminal.notes(table.meta, tally))
