"""gaiastate calibrate."""

from pathlib import Path
from typing import Annotated

import typer

from gaiastate.cli.options import Fitted, Seed
from gaiastate.errors import InputError, notice


def calibrate(
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Rows of gaia_source. Each file or folder is one sample.", show_default=False),
    ] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="The netCDF file to write.")
    ] = None,
    release: Annotated[str, typer.Option(help="dr2, dr3 or dr4, whose rows these are.")] = "dr3",
    run: Annotated[Path | None, typer.Option(help="Build on this run's fit, not the shipped one.")] = None,
    model: Fitted = None,
    most_rows: Annotated[
        int, typer.Option(help="Sample the counts of at most so many rows, spread over G and density.")
    ] = 3500,
    draws: Annotated[int | None, typer.Option(help="For each chain; by default, enough to converge.")] = None,
    seed: Seed = 0,
    query: Annotated[bool, typer.Option("--query", help="Print the archive query for such rows.")] = False,
) -> None:
    """Fit the catalogue model to your own rows of gaia_source, for predict --calibration.

    Rows of one field, with or without counts of transits, condition the predictions for that field.
    """
    if query:
        from gaiastate.archive.queries import sample_query

        print(text := sample_query(release, 1_000_000))
        if "gaiadr4" in text:
            notice(
                "DR4's gaia_source is cut on quality, so this query takes the tables of all sources. Their "
                "names are from ESA's draft, and the columns' names are assumed to be DR3's"
            )
        return
    if not files or output is None:
        raise InputError("give FILES... and -o FILE; --query prints the archive query for the rows")
    from gaiastate.products.selection.calibrate import calibrate

    found = calibrate(
        files, output, release=release, run=run, model=model, most_rows=most_rows, draws=draws, seed=seed
    )
    verdict = "Converged" if found["converged"] else "NOT CONVERGED"
    print(f"{verdict} on {found['rows']:,} rows: R-hat {found['max_rhat']:.3f}, ESS {found['min_ess']:.0f}.")
    print(f"Learned from the rows: {found['regressions_fitted']}.")
    for key, whose in (("held_out", "this calibration"), ("held_out_shipped", "the shipped one")):
        if key in found:
            print(f"Held-out fields, by {whose}: {found[key]}.")
    print(f"Wrote {output}; use it with `gaiastate predict --calibration {output}`")
