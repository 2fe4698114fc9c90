"""gaiastate simulate"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from gaiastate.cli.options import Overwrite, Seed


def simulate(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    stars: Annotated[int, typer.Option(help="How many stars.")] = 10_000,
    release: Annotated[
        str, typer.Option(metavar="dr2|dr3|dr4", help="Sets the span, gaps and layout.")
    ] = "dr3",
    days: Annotated[float | None, typer.Option(help="Stop this many days into the mission.")] = None,
    seed: Seed = 0,
    catalogued: Annotated[float, typer.Option(help="The fraction of stars in the source table.")] = 0.95,
    attitude_error: Annotated[float, typer.Option(help="Scales the attitude errors; 1 is realistic.")] = 1.0,
    file_format: Annotated[
        str, typer.Option("--format", metavar="parquet|csv", help="Of the light curves.")
    ] = "parquet",
    overwrite: Overwrite = False,
) -> None:
    """Write light curves and a source table with known gaps, efficiencies and attitude errors."""
    from gaiastate.data_prep.simulation.simulate import simulate as simulate_survey

    made = simulate_survey(
        output,
        stars=stars,
        release=release,
        days=days,
        seed=seed,
        catalogued=catalogued,
        attitude_error=attitude_error,
        file_format=file_format,
        overwrite=overwrite,
    )
    typer.echo(
        f"{made.counts['stars_detected']:,} light curves with {made.counts['detections']:,} detections in "
        f"{made.counts['crossings']:,} crossings, over {made.end - made.start:.0f} days. Next:"
    )
    files = shlex.join([str(made.light_curves), "--sources", str(made.sources)])
    typer.echo(f"  gaiastate run {files} --release {made.release} -o RUN")
