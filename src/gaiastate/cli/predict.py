"""gaiastate predict."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gaiastate.cli import star
from gaiastate.errors import InputError
from gaiastate.progress import progress_bar

if TYPE_CHECKING:
    from astropy.table import Table

    from gaiastate.cli.terminal import Seen

CONTEXT = {"ignore_unknown_options": True}  # so that a negative declination is not taken for an option

_EXCLUDES = {
    "counts": ("distribution", "catalogue", "sky-map", "gaia-position"),
    "distribution": ("catalogue", "sky-map", "gaia-position", "draws"),
    "catalogue": ("gaia-position",),
    "sky-map": ("gaia-position", "draws", "plot"),
}
_NEEDS = {
    **dict.fromkeys(("format", "draws", "gaia-position"), ("output", "a file to write: add -o FILE")),
    "sky-map": ("mag", "--mag"),
    "map-column": ("sky-map", "--sky-map"),
}


def predict(
    position: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="RA DEC | NAME",
            help="ICRS, in degrees or sexagesimal; or, with --look-up, a name or a Gaia id.",
            show_default=False,
        ),
    ] = None,
    stars: Annotated[
        Path | None, typer.Option("--input", "-i", help="A star list, in place of RA DEC.")
    ] = None,
    mag: Annotated[float | None, typer.Option(help="G magnitude; replaces a list's own.")] = None,
    name: star.Name = None,
    pmra: star.Pmra = None,
    pmdec: star.Pmdec = None,
    parallax: star.Parallax = None,
    epoch: star.Epoch = None,
    frame: star.Frame = None,
    column: star.Columns = None,
    unit: star.Units = None,
    skip_bad: star.SkipBad = False,
    look_up: star.LookUp = False,
    timeout: star.Timeout = 20.0,
    sesame_url: star.SesameUrl = None,
    archive_url: star.ArchiveUrl = None,
    release: Annotated[str | None, typer.Option(help="dr2, dr3 (the default), dr4 or mission.")] = None,
    run: Annotated[
        Path | None, typer.Option(help="Use this run's fit and attitude, not the shipped fit.")
    ] = None,
    model: Annotated[str | None, typer.Option(help="Which of the run's fits; by default the best.")] = None,
    geometry: Annotated[
        str | None, typer.Option(help="Field offsets: measured (the default), or nominal as in GOST.")
    ] = None,
    like_gost: Annotated[
        bool,
        typer.Option(
            "--like-gost", help="Reproduce GOST's own list: its geometry, the whole mission, its CSV layout."
        ),
    ] = False,
    sample: Annotated[
        str | None, typer.Option(help="Apply ESA's gap list: astrometry, photometry or spectroscopy.")
    ] = None,
    gaps: Annotated[Path | None, typer.Option(help="Apply a gap list of your own.")] = None,
    pointing: Annotated[
        str | None, typer.Option(help="inferred (the default), commanded, or a pointing file.")
    ] = None,
    calibration: Annotated[
        str | None, typer.Option(help="shipped (the default without --run), none, or a file from calibrate.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the table here.")] = None,
    format: Annotated[
        str | None, typer.Option(help="csv, ecsv, fits, parquet or gost; by default, from the ending.")
    ] = None,
    draws: Annotated[
        bool, typer.Option("--draws", help="Add joint posterior draws to transits, --counts or --catalogue.")
    ] = False,
    gaia_position: Annotated[
        bool, typer.Option("--gaia-position", help="Add Gaia's barycentric position to each transit, in au.")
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
    catalogue: Annotated[
        bool, typer.Option("--catalogue", help="A row per star: what its row of gaia_source should hold.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(help="Plot one star's transits to this image.")] = None,
    sky_map: Annotated[
        Path | None, typer.Option(help="Map expected detections at --mag to this image.")
    ] = None,
    map_column: Annotated[
        str | None,
        typer.Option(help="The column that --sky-map draws; with --catalogue, p_published by default."),
    ] = None,
    nside: Annotated[int, typer.Option(help="HEALPix resolution of the map.")] = 64,
) -> None:
    """List when Gaia scanned a star, and how likely each transit was to give a published detection."""
    words = star.checked_words(position or [])
    if sum(map(bool, (words, stars, sky_map))) != 1:
        raise InputError("give one of RA DEC, --input FILE and --sky-map IMAGE")
    tables = {"counts": counts or at_least is not None, "distribution": distribution, "catalogue": catalogue}
    table = next(filter(tables.get, tables), "transits")
    given_flags = tables | {"draws": draws, "gaia-position": gaia_position, "sky-map": sky_map, "plot": plot}
    _check_flags(
        given_flags | {"format": format, "map-column": map_column, "mag": mag is not None, "output": output}
    )
    options: dict[str, Any] = {"release": release, "run": run, "model": model, "geometry": geometry}
    options |= {"sample": sample, "gaps": gaps, "pointing": pointing, "calibration": calibration}
    if like_gost:
        options = _as_gost(options)
        if output and format is None and table == "transits" and not sky_map and _ends_as_gost(output):
            format = "gost"
    options["geometry"] = options["geometry"] or "measured"
    _check_outputs(output, format, plot or sky_map, (stars, gaps, pointing, calibration))
    own = {"name": name, "pmra": pmra, "pmdec": pmdec, "parallax": parallax}
    reading: dict[str, Any] = {"epoch": epoch, "frame": frame, "skip_bad": skip_bad, "look_up": look_up}
    reading |= {"columns": star.pairs("--column", column), "units": star.pairs("--unit", unit)}
    services: dict[str, Any] = {"timeout": timeout, "sesame_url": sesame_url, "archive_url": archive_url}
    given = star.chosen_stars(words, stars, own, reading, services)
    if sky_map and mag is not None:
        _map(sky_map, mag, nside, options | {"catalogue": catalogue}, map_column, output, format)
        return

    from gaiastate.cli import terminal
    from gaiastate.products.transits.predict import Predictor

    predictor = Predictor(**options)
    threshold = 5 if at_least is None else at_least
    pieces = predictor.chunks(
        *given, mag=mag, table=table, draws=draws, at_least=threshold, gaia_position=gaia_position
    )
    if plot:
        first = next(pieces if table == "transits" else predictor.chunks(*given, mag=mag))
        pieces = chain([first], pieces) if table == "transits" else pieces
        _plot(first, plot)
    seen = terminal.Seen()
    if output is None:
        print(terminal.view(pieces, seen))
        if words and table == "transits":
            print(terminal.count_line(predictor.counts(*given, mag=mag)), end="")
    else:
        from gaiastate.products.exports.gost import gost_folder
        from gaiastate.products.exports.writers import table_format, write_table

        with progress_bar("Predicting") as advance:
            rows = write_table(_watched(pieces, seen, advance), output, format)
        several = len(seen.stars) > 1 and table_format(output, format) == "gost"
        print(f"Wrote {rows:,} rows to {gost_folder(output) if several else output}")
    print(terminal.notes(seen))


def _check_flags(flags: dict[str, Any]) -> None:
    for flag, others in _EXCLUDES.items():
        if flags[flag] and (other := next(filter(flags.get, others), None)):
            raise InputError(f"--{flag} and --{other} are for different tables; choose one")
    for flag, (other, how) in _NEEDS.items():
        if flags[flag] and not flags[other]:
            raise InputError(f"--{flag} needs {how}")


def _as_gost(options: dict[str, Any]) -> dict[str, Any]:
    """GOST knows the commanded law and the nominal fields, and no gaps."""
    for option in ("run", "sample", "gaps", "pointing", "geometry"):
        if options[option] is not None and options[option] not in ("nominal", "commanded"):
            raise InputError(f"--like-gost gives GOST's own list, which --{option} would change; choose one")
    if str(options["release"]).strip().lower() == "dr2":
        raise InputError("--like-gost applies no gap list, but --release dr2 does; leave out --release")
    return options | {"geometry": "nominal", "release": options["release"] or "mission"}


def _ends_as_gost(output: Path) -> bool:
    return output.is_dir() or Path(output.name.lower().removesuffix(".gz")).suffix in ("", ".csv")


def _check_outputs(
    output: Path | None, format: str | None, image: Path | None, inputs: Iterable[Path | str | None]
) -> None:
    if output is not None:
        from gaiastate.products.exports.writers import table_format

        table_format(output, format)
        if output.resolve() in {Path(path).resolve() for path in inputs if path}:
            raise InputError(f"{output}: is also an input; choose another name")
    if image is not None:
        from gaiastate.products.figures import check_image

        check_image(image)


def _watched(pieces: Iterable["Table"], seen: "Seen", advance: Callable[[float], None]) -> Iterator["Table"]:
    for piece in pieces:
        seen.add(piece)
        advance(len(piece))
        yield piece


def _plot(transits: "Table", path: Path) -> None:
    from gaiastate.products.figures import save_figure
    from gaiastate.products.transits.plot import plot_transits

    save_figure(plot_transits(transits), path)
    print(f"Wrote {path}")


def _map(
    path: Path,
    mag: float,
    nside: int,
    options: dict[str, Any],
    column: str | None,
    output: Path | None,
    format: str | None,
) -> None:
    from gaiastate.cli import terminal
    from gaiastate.products import plots
    from gaiastate.products.exports.writers import write_table

    table = plots.sky_map(mag, nside, **options)
    plots.save_figure(plots.plot_sky(table, column), path)
    print(f"Wrote {path}")
    if output is not None:
        print(f"Wrote {write_table(table, output, format):,} rows to {output}")
    seen = terminal.Seen()
    seen.add(table)
    print(terminal.notes(seen))
