"""gaiastate fetch"""

import shlex
import sys
from getpass import getpass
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
    catalogue: Annotated[
        int | None, typer.Option(metavar="N", help="N random rows of gaia_source, for calibrate.")
    ] = None,
    user: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Log in. The password is asked for, or read from standard input."),
    ] = None,
    name: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE", help="Replace one of the archive's names, such as a guess for DR4."
        ),
    ] = None,
    astrometry: Annotated[bool, typer.Option(help="Also fetch the stars' positions and motions.")] = True,
    bulk_url: Annotated[
        str | None, typer.Option(metavar="URL", help="A mirror of ESA's file server.")
    ] = None,
    archive_url: Annotated[
        str | None, typer.Option(metavar="URL", help="A mirror of ESA's query services.")
    ] = None,
) -> None:
    """Download light curves and astrometry from ESA's archive. Run it again to continue."""
    from gaiastate.archive.fetch import fetch as fetch_files

    if everything + sum(choice is not None for choice in (sample, ids, catalogue)) != 1:
        raise InputError("choose one of --all, --sample N, --ids FILE and --catalogue N")
    if any("=" not in pair for pair in name or ()):
        raise InputError("--name takes KEY=VALUE, such as --name 'release=Gaia DR4'")
    got = fetch_files(
        output,
        release=release,
        ids=ids,
        sample=sample,
        astrometry=astrometry,
        bulk_url=bulk_url,
        archive_url=archive_url,
        catalogue=catalogue,
        user=user,
        password=None if user is None else _password(user),
        names=dict(pair.split("=", 1) for pair in name or ()),
    )
    if got.catalogue:
        rows = shlex.quote(str(got.catalogue))
        typer.echo(f"Next:\n  gaiastate calibrate {rows} --release {got.release} -o calibration.nc")
        return
    for lacking, what in ((got.without_light_curve, "light curve"), (got.without_astrometry, "astrometry")):
        if len(lacking):
            typer.echo(f"The archive has no {what} for {len(lacking):,} ids; see {output / 'missing.csv'}")
    if not got.files:
        raise InputError(f"{ids}: none of these ids has a light curve in {got.release.upper()}")
    files = shlex.join([str(got.light_curves), *(["--sources", str(got.sources)] if got.sources else [])])
    typer.echo(
        f"{got.files:,} files of light curves. Next:\n  gaiastate run {files} --release {got.release} -o RUN"
    )


def _password(user: str) -> str:
    if sys.stdin.isatty():
        return getpass(f"Archive password for {user}: ")
    return sys.stdin.readline().rstrip("\r\n")
