"""gaiastate predict."""

from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from gaiastate.cli import predict_outputs, star
from gaiastate.cli.options import Calibrated, Fitted, OwnGaps, OwnRun, Release
from gaiastate.errors import InputError, notice
from gaiastate.progress import progress_bar

CONTEXT = {"ignore_unknown_options": True}  # so that a negative declination is not taken for an option

_IN_TIME = ("light-curve", "start", "end", "only")
_EXCLUDES = {
    "counts": ("distribution", "catalogue", "sky-map", "gaia-position"),
    "distribution": ("catalogue", "sky-map", "gaia-position", "draws"),
    "catalogue": ("gaia-position", *_IN_TIME),
    "sky-map": ("gaia-position", "draws", "plot", *_IN_TIME),
    "errors": ("counts", "distribution", "catalogue", "sky-map"),
    "where": ("counts", "distribution", "errors", "gaia-position", "plot", "like-gost", *_IN_TIME),
}
_NEEDS = {  # one of these flags, and how to say so
    **dict.fromkeys(("format", "draws", "gaia-position"), (["output"], "a file to write: add -o FILE")),
    "sky-map": (["mag"], "--mag"),
    "colour": (["errors", "where"], "--errors or --where"),
    "neighbours": (["catalogue", "where"], "--catalogue or --where"),
    "map-column": (["sky-map"], "--sky-map"),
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
    mag: star.Mag = None,
    light_curve: Annotated[
        Path | None,
        typer.Option(help="A table of time and mag, for a G that changes; --mag holds beyond it."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Keep transits from this date, JD, MJD or t_bary on.")
    ] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Keep transits before this time.")] = None,
    only: Annotated[
        Path | None, typer.Option(help="Keep transits in the windows of this table of start and end.")
    ] = None,
    colour: star.Colour = None,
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
    release: Release = None,
    run: OwnRun = None,
    model: Fitted = None,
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
    gaps: OwnGaps = None,
    pointing: Annotated[
        str | None, typer.Option(help="inferred (the default), commanded, or a pointing file.")
    ] = None,
    calibration: Calibrated = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="PATH", help="Write the table here.")
    ] = None,
    format: Annotated[
        str | None, typer.Option(help="csv, ecsv, fits, parquet or gost; by default, from the ending.")
    ] = None,
    draws: Annotated[
        bool, typer.Option("--draws", help="Add joint posterior draws to transits, --counts or --catalogue.")
    ] = False,
    gaia_position: Annotated[
        bool, typer.Option("--gaia-position", help="Add Gaia's barycentric position to each transit, in au.")
    ] = False,
    errors: Annotated[
        bool,
        typer.Option("--errors", help="Add each transit's G, BP, RP and along-scan errors, and p_usable."),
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
    where: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT",
            help="A row per star: its chance of being published and passing these ADQL conditions.",
        ),
    ] = None,
    neighbours: star.Neighbours = None,
    plot: Annotated[
        str | None, typer.Option(metavar="IMAGE", help="Plot one star's transits to this image.")
    ] = None,
    sky_map: Annotated[
        str | None, typer.Option(metavar="IMAGE", help="Map expected detections at --mag to this image.")
    ] = None,
    map_column: Annotated[
        str | None,
        typer.Option(help="The column that --sky-map draws; by default n_mean, p_published or p_selected."),
    ] = None,
    nside: Annotated[int, typer.Option(help="HEALPix resolution of the map.")] = 64,
) -> None:
    """List when Gaia scanned a star, and how likely each transit was to give a published detection."""
    words = star.checked_words(position or [])
    if sum(map(bool, (words, stars, sky_map))) != 1:
        raise InputError("give one of RA DEC, --input FILE and --sky-map IMAGE")
    tables = {"counts": counts or at_least is not None, "distribution": distribution, "catalogue": catalogue}
    table = next(filter(tables.get, tables), "transits")
    given_flags: dict[str, Any] = tables | {"draws": draws, "gaia-position": gaia_position}
    given_flags |= {"sky-map": sky_map, "plot": plot}
    in_time: dict[str, Any] = {"light_curve": light_curve, "start": start, "end": end, "only": only}
    given_flags |= dict(zip(_IN_TIME, in_time.values(), strict=True))
    given_flags |= {"errors": errors, "colour": colour is not None, "like-gost": like_gost}
    given_flags |= {"where": where is not None, "neighbours": neighbours}
    _check_flags(
        given_flags | {"format": format, "map-column": map_column, "mag": mag is not None, "output": output}
    )
    options: dict[str, Any] = {"release": release, "run": run, "model": model, "geometry": geometry}
    options |= {"sample": sample, "gaps": gaps, "pointing": pointing, "calibration": calibration}
    if like_gost:
        options = _as_gost(options)
        if output and format is None and table == "transits" and not sky_map:
            output, format = predict_outputs.gost_output(output)
    options["geometry"] = options["geometry"] or "measured"
    inputs = [stars, gaps, pointing, calibration, light_curve, only, neighbours]
    predict_outputs.check_paths(output, format, plot or sky_map, inputs)
    if sky_map and where is not None:  # the parallax is then that of the star in every pixel
        options, parallax = options | {"where": where, "colour": colour, "parallax": parallax}, None
    own = {"name": name, "pmra": pmra, "pmdec": pmdec, "parallax": parallax}
    reading = star.reading(epoch, frame, column, unit, skip_bad, look_up)
    services: dict[str, Any] = {"timeout": timeout, "sesame_url": sesame_url, "archive_url": archive_url}
    if look_up and str(release).strip().lower() == "dr4" and (stars or words.isdecimal()):
        notice("a Gaia id that names no release is looked up in DR3; for DR4's tables, write Gaia DR4 123…")
    given = star.chosen_stars(words, stars, own, reading, services)
    if sky_map and mag is not None:
        if unused := [name for name, value in reading.items() if value and name != "frame"]:
            notice(f"a sky map reads no stars, so it takes no {unused[0].replace('_', '-')}")
        options |= {"catalogue": catalogue, "frame": frame or "icrs", "neighbours": neighbours}
        predict_outputs.write_map(sky_map, mag, nside, options, map_column, output, format)
        return

    from gaiastate.cli import terminal
    from gaiastate.products.transits.predict import Predictor

    if where is not None:
        from gaiastate.products.selection.function import SelectionFunction

        function = SelectionFunction(where, neighbours, **options)
        pieces = function.chunks(*given, mag=mag, colour=colour, draws=draws, catalogue=catalogue)
    else:
        predictor = Predictor(**options)
        wanted: dict[str, Any] = {"table": table, "at_least": 5 if at_least is None else at_least}
        wanted |= {"draws": draws, "gaia_position": gaia_position, "errors": errors}
        wanted |= {"mag": mag, "colour": colour, "neighbours": neighbours} | in_time
        pieces = predictor.chunks(*given, **wanted)
    if plot:
        first = next(pieces if table == "transits" else predictor.chunks(*given, mag=mag, **in_time))
        pieces = chain([first], pieces) if table == "transits" else pieces
        predict_outputs.write_plot(first, plot)
    seen = terminal.Seen()
    if output is None:
        print(terminal.view(pieces, seen))
        if words and table == "transits" and where is None:
            print(terminal.count_line(predictor.counts(*given, mag=mag, **in_time)), end="")
    else:
        from gaiastate.products.exports.writers import write_output

        with progress_bar("Predicting") as advance:
            rows, places = write_output(terminal.watched(pieces, seen, advance), output, format, inputs)
        print(f"Wrote {rows:,} rows to {' and to '.join(map(str, places))}")
    print(terminal.notes(seen))


def _check_flags(flags: dict[str, Any]) -> None:
    for flag, others in _EXCLUDES.items():
        if flags[flag] and (other := next(filter(flags.get, others), None)):
            raise InputError(f"--{flag} and --{other} are for different tables; choose one")
    for flag, (needed, how) in _NEEDS.items():
        if flags[flag] and not any(map(flags.get, needed)):
            raise InputError(f"--{flag} needs {how}")


def _as_gost(options: dict[str, Any]) -> dict[str, Any]:
    """GOST knows the commanded law and the nominal fields, and no gaps."""
    for option in ("run", "sample", "gaps", "pointing", "geometry"):
        if options[option] is not None and options[option] not in ("nominal", "commanded"):
            raise InputError(f"--like-gost gives GOST's own list, which --{option} would change; choose one")
    if str(options["release"]).strip().lower() == "dr2":
        raise InputError("--like-gost applies no gap list, but --release dr2 does; leave out --release")
    return options | {"geometry": "nominal", "release": options["release"] or "mission"}
