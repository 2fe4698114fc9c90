"""gaiastate attitude"""

from typing import Annotated, Any

import typer

from gaiastate.cli.options import Overwrite, Run, Scheduler, Seed


def attitude(
    run: Run,
    model: Annotated[
        str,
        typer.Option(
            metavar="guided|paper", help="Follow the commanded law, or use the paper's free filter."
        ),
    ] = "guided",
    method: Annotated[
        str,
        typer.Option(metavar="posterior|ml", help="The hierarchical posterior, or daily maximum likelihood."),
    ] = "posterior",
    seed: Seed = 0,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
) -> None:
    """Infer where Gaia pointed from the detections of catalogued stars."""
    from gaiastate.diagnostics.attitude import attitude_table
    from gaiastate.fits.attitude.fit import fit_attitude
    from gaiastate.parallel import use_scheduler

    with use_scheduler(scheduler):
        result = fit_attitude(run, model=model, method=method, seed=seed, overwrite=overwrite)
    typer.echo(describe(result))
    typer.echo(attitude_table(run, model, method).to_string(index=False))
    typer.echo(
        f"Saved in {run / result['stage']}.nc. Run `gaiastate prepare` again to predict transits with it."
    )


def describe(result: dict[str, Any]) -> str:
    """A few lines on the result of `fit_attitude`."""
    lines = [
        f"Attitude ({result['model']}, {result['method']}) from {result['detections_used']:,} detections on "
        f"{result['days']:,} days; {result['stars_dropped']:,} of {result['stars']:,} stars left out "
        "for their positions."
    ]
    if not result["converged"]:
        lines.append(f"NOT CONVERGED: {'; '.join(result['problems'])}.")
    elif "r_hat" in result:
        lines.append(
            f"Converged: R-hat {result['r_hat']:.3f}, effective sample size {result['ess']:.0f}. "
            f"Days flagged as bad: {result['bad_days']}."
        )
    return "\n".join(lines)
