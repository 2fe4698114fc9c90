"""gaiastate fetch"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from gaiastate.errors import InputError


def fetch(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to fill.")],
    release: Annotated[str, typer.Option(metavar="dr2|dr3|dr4", help="The data release.")] = "dr3",
    everything: Annotated[
        bool, typer.Option("--all", help="Every bulk file: about 2 GB for DR2, 73 GB for DR3.")
    ] = False,
    sample: Annotated[
        int | None, typer.Option(metavar="N", help="N bulk files, spread over the sky.")
    ] = None,
    ids: Annotated[Path | None, typer.Option(metavar="FILE", help="The stars with these source ids.")] = None,
    astrometry: Annotated[bool, typer.Option(help="Also fetch the stars' positions and motions.")] = True,
    bulk_url: Annotated[
        str | None, typer.Option(metavar="URL", help="A mirror of ESA's file server.")
    ] = None,
    archive_url: Annotated[
        str | None, typer.Option(metavar="URL", help="A mirror of ESA's query services.")
    ] = None,
) -> None:
    """Download light curves and astrometry from ESA's archive. Run it again to continue."""
    from gaiastate.data_prep.archive.fetch import fetch as fetch_files

    if everything + (sample is not None) + (ids is not None) != 1:
        raise InputError("choose one of --all, --sample N and --ids FILE")
    got = fetch_files(
        output,
        release=release,
        ids=ids,
        sample=sample,
        astrometry=astrometry,
        bulk_url=bulk_url,
        archive_url=archive_url,
    )
    for lacking, what in ((got.without_light_curve, "light curve"), (got.without_astrometry, "astrometry")):
        if len(lacking):
            typer.echo(f"The archive has no {what} for {len(lacking):,} ids; see {output / 'missing.csv'}")
    if not got.files:
        raise InputError(f"{ids}: none of these ids has a light curve in {got.release.upper()}")
    files = shlex.join([str(got.light_curves), *(["--sources", str(got.sources)] if got.sources else [])])
    typer.echo(
        f"{got.files:,} files of light curves. Next:\n  gaiastate run {files} --release {got.release} -o RUN"
    )
