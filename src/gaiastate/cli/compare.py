"""gaiastate compare."""

from typing import Annotated

import typer

from gaiastate.cli.fit import CountRejected
from gaiastate.cli.options import Overwrite, Run, Scheduler, Seed
from gaiastate.parallel import use_scheduler


def compare(
    run: Run,
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="baseline, paper, hierarchical, full (by default, all four), or a fit's name; repeat it.",
        ),
    ] = None,
    ladder: Annotated[
        bool, typer.Option("--ladder", help="Climb from paper to full, an option at a time.")
    ] = False,
    held_out: Annotated[
        list[str] | None, typer.Option(metavar="stars|time", help="By default, both.")
    ] = None,
    folds: Annotated[int, typer.Option(min=2, help="Each model is fitted this many times.")] = 5,
    seed: Seed = 0,
    count_rejected: CountRejected = True,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
) -> None:
    """Score the models on stars and on stretches of time that they were not fitted to."""
    from gaiastate.diagnostics.compare import DEFAULT_MODELS, compare

    with use_scheduler(scheduler):
        tables = compare(
            run,
            models=model or DEFAULT_MODELS,
            ladder=ladder,
            held_out=held_out or ("stars", "time"),
            folds=folds,
            seed=seed,
            count_rejected=count_rejected,
            overwrite=overwrite,
        )
    for scheme, table in tables.items():
        print(f"\nHeld-out {scheme}; best: {table['elpd'].idxmax()}. A gain is over the row above.")
        width = max(14, *map(len, table.index))
        print(
            f"{'':{width}}{'elpd_diff':>10}{'dse':>7}{'log-loss':>10}"
            f"{'gain':>20}{'gain on CCDs':>20}{'calibration':>13}"
        )
        for name, row in table.iterrows():
            gains = "".join(f"{row[g]:>10.5f} ± {row[g + '_se']:.5f}" for g in ("gain", "gain_on_ccd"))
            print(
                f"{name:{width}}{row['elpd_diff']:>10.0f}{row['dse']:>7.0f}{row['log_loss']:>10.5f}"
                f"{gains}{row['calibration_error']:>13.2%}"
            )
