"""gaiastate prepare"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from gaiastate.cli.options import Overwrite, Scheduler

Files = Annotated[
    list[Path], typer.Argument(help="Gaia epoch photometry: files, zips or folders.", show_default=False)
]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="RUN", help="The run folder to write.")]
Sources = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Positions: source_id, ra, dec. Other stars are located from their transits."
    ),
]
Release = Annotated[
    str | None, typer.Option(metavar="dr2|dr3|dr4", help="By default, the release that the data show.")
]
PointingFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A pointing file to use in place of the built-in law.")
]
Parts = Annotated[
    bool | None,
    typer.Option(
        help="Work in checkpointed parts; by default, for HATS and for over 4 GB of files.",
        show_default=False,
    ),
]

_LEFT_OUT = {
    "rows_without_time": "rows with neither a time nor a transit_id",
    "repeated_rows": "repeated rows",
    "detections_outside_release": "detections outside the release",
    "stars_unplaced": "stars whose transits fit no position",
    "stars_with_wrong_position": "catalogue positions that do not fit the transits",
    "catalogue_rows_unused": "catalogue rows that are repeated or have no light curve",
    "detections_outside_pointing": "detections at times that the pointing does not cover",
    "detections_unmatched": "detections that match no prediction",
    "stars_unmatched": "stars with most detections unmatched",
    "flags_outside_magnitudes": "flags outside 5 < G ≤ 21",
    "flags_without_magnitude": "flags of stars with no G magnitude",
}


def prepare(
    files: Files,
    output: Output,
    sources: Sources = None,
    release: Release = None,
    pointing: PointingFile = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    parts: Parts = None,
) -> None:
    """Turn light curves into a flag for every predicted transit: detected or missed."""
    from gaiastate.data_prep.prepare import prepare as prepare_run
    from gaiastate.parallel import use_scheduler

    with use_scheduler(scheduler):
        result = prepare_run(
            files,
            output,
            sources=sources,
            release=release,
            pointing=pointing,
            overwrite=overwrite,
            parts=parts,
        )
    typer.echo(describe(result))


def describe(result: Mapping[str, Any]) -> str:
    """What `prepare` kept and what it left out."""
    matched = result["detections_matched"] / (result["detections_matched"] + result["detections_unmatched"])
    lines = [
        f"{result['release'].upper()}: {result['stars']:,} stars ({result['stars_catalogued']:,} catalogued, "
        f"{result['stars_located']:,} located from their transits)",
        f"{result['detections']:,} detections, {matched:.3%} matched to {result['pointing']}",
        f"{result['flags']:,} flags, {result['flags_detected'] / result['flags']:.1%} detected",
    ]
    left_out = [f"  {result[key]:>9,} {meaning}" for key, meaning in _LEFT_OUT.items() if result[key]]
    return "\n".join(lines + ["Left out:"] * bool(left_out) + left_out)
