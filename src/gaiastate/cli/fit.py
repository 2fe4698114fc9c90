"""gaiastate fit."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from gaiastate.cli.options import Overwrite, Run, Scheduler, Seed
from gaiastate.parallel import use_scheduler

Model = Annotated[
    str | None, typer.Option(metavar="paper|hierarchical|full", help="By default, full.", show_default=False)
]
Draws = Annotated[int | None, typer.Option(min=1, help="Draws per chain; by default, until convergence.")]
CountRejected = Annotated[
    bool,
    typer.Option(
        "--count-rejected/--no-count-rejected",
        help="Whether epochs that Gaia's pipeline rejected count as detections.",
    ),
]
_EFFECT = (
    "{median:+.3g} a unit\n    90% interval {low:+.3g} to {high:+.3g}; "
    "allowing for other differences between stars, {wide_low:+.3g} to {wide_high:+.3g}"
)


def fit(
    run: Run,
    model: Model = None,
    method: Annotated[str, typer.Option(help="posterior, or ml for the paper's recipe.")] = "posterior",
    seed: Seed = 0,
    draws: Draws = None,
    count_rejected: CountRejected = True,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    covariates: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE|COLUMN",
            help="A table of source_id and covariates, or a column of the flags; repeat it.",
        ),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(
            help="Store the fit under this name, for --model; with covariates, by default 'covariates'."
        ),
    ] = None,
) -> None:
    """Fit gaps and detection efficiencies to a prepared run."""
    from gaiastate.fits.fit import fit

    with use_scheduler(scheduler):
        result = fit(
            run,
            model=model,
            method=method,
            seed=seed,
            draws=draws,
            count_rejected=count_rejected,
            overwrite=overwrite,
            name=name,
            covariates=covariates or None,
        )
    print(describe(result))
    for covariate, effect in result.get("effects", {}).items():
        print(f"  effect of {covariate} on log P(detection): " + _EFFECT.format(**effect))
    if "base_model" in result:
        print(f"  To use it, give --model {result['model']} to predict, export, report or compare.")


def describe(result: Mapping[str, Any]) -> str:
    """A fit's summary for the terminal."""
    if result["method"] == "ml":
        title, checks = "Maximum likelihood", f"{result['alternations']} alternations"
    else:
        title = "Posterior"
        checks = f"R-hat {result['max_rhat']:.3f}, ESS {result['min_ess']:.0f}, "
        checks += f"{result['divergences']} divergences"
    verdict = "converged" if result["converged"] else "NOT CONVERGED"
    return (
        f"{title} ({result['model']}): {verdict}; {checks}\n"
        f"  {result['gaps']} gaps, {result['gap_days']:.1f} days ({result['gap_file']}, {result['file']})"
    )
