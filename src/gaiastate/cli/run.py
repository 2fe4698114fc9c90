"""gaiastate run and gaiastate demo."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from gaiastate.cli import attitude as attitude_command
from gaiastate.cli import fit, prepare
from gaiastate.cli.options import Overwrite, Scheduler, Seed
from gaiastate.fits.sampler.precompile import compiling_ahead
from gaiastate.models.options import DEFAULT_MODEL
from gaiastate.parallel import use_scheduler


def run(
    files: prepare.Files,
    output: prepare.Output,
    sources: prepare.Sources = None,
    release: prepare.Release = None,
    model: fit.Model = None,
    attitude: Annotated[bool, typer.Option(help="Infer the attitude first, where the data allow.")] = True,
    pointing: prepare.PointingFile = None,
    seed: Seed = 0,
    draws: fit.Draws = None,
    count_rejected: fit.CountRejected = True,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
) -> None:
    """Prepare light curves, fit the baseline and the posterior, and write the report. Repeat to resume."""
    with use_scheduler(scheduler), compiling_ahead(model or DEFAULT_MODEL):  # the imports take seconds
        from gaiastate import pipeline

        results = pipeline.run(
            files,
            output,
            sources=sources,
            release=release,
            model=model or DEFAULT_MODEL,
            attitude=attitude,
            pointing=pointing,
            seed=seed,
            draws=draws,
            count_rejected=count_rejected,
            overwrite=overwrite,
        )
    print(_describe(results), _where(results), sep="\n\n")


def demo(
    output: prepare.Output = Path("gaiastate-demo"), seed: Seed = 0, overwrite: Overwrite = False
) -> None:
    """Simulate a small survey with ESA's real gaps, run everything on it, and score the gaps found."""
    with compiling_ahead(DEFAULT_MODEL):
        from gaiastate import pipeline

        results, gaps = pipeline.demo(output, seed, overwrite)
    true, found = gaps["true_start_rev"].notna(), gaps["start_rev"].notna()
    print(_describe(results), "\n\nGaps in the simulated survey, in on-board revolutions:")
    print(f"{'true':^21}{'transits':>9}   {'found':^21}{'probability':>12}")
    for gap in gaps[gaps["findable"] | found].itertuples():
        left = f"{gap.true_start_rev:9.3f} - {gap.true_end_rev:9.3f}{gap.transits:9.0f}"
        right = f"{gap.start_rev:9.3f} - {gap.end_rev:9.3f}{gap.probability:12.2f}"
        print(f"{left if true[gap.Index] else 'none':^30}   {right if found[gap.Index] else 'missed':^21}")
    large, small = found[gaps["findable"]], found[true & ~gaps["findable"]]
    print(
        f"Found {large.sum()} of the {len(large)} true gaps that hold ten or "
        f"more transits, and {small.sum()} of the {len(small)} "
        f"that hold fewer; {(~true).sum()} found gaps are false.\n"
    )
    print(_where(results))


def _describe(results: Mapping[str, Any]) -> str:
    parts = [prepare.describe(results["prepare"])]
    if results["attitude"]:
        parts.append(attitude_command.describe(results["attitude"]))
    return "\n".join([*parts, fit.describe(results["baseline"]), fit.describe(results["posterior"])])


def _where(results: Mapping[str, Any]) -> str:
    from gaiastate.storage.run_folder import PICTURE

    plot = results["report"].with_name(PICTURE)
    return f"Gaps and efficiency by magnitude: {plot}\nReport: {results['report']}"
