"""From light curves to the report in one call, and the same on a simulated survey."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from astropy.table import Table

from gaiastate.data_prep.prepare import prepare, prepare_flags
from gaiastate.data_prep.simulation.simulate import simulate
from gaiastate.diagnostics.gap_agreement import FEWEST_TO_FIND
from gaiastate.diagnostics.report import report
from gaiastate.errors import InputError
from gaiastate.fits.attitude.fit import can_fit_attitude, fit_attitude
from gaiastate.fits.fit import fit
from gaiastate.fits.run_flags import read_flags
from gaiastate.fits.sampler.precompile import compiling_ahead
from gaiastate.inputs.tables.reader import TableSource
from gaiastate.models.options import DEFAULT_MODEL, model_options
from gaiastate.progress import say
from gaiastate.storage.attitude import attitude_stages
from gaiastate.storage.run_folder import RunFolder

DEMO_STARS, DEMO_DAYS = 10_000, 200


def run(
    files: TableSource | Sequence[TableSource],
    output: str | Path,
    *,
    sources: TableSource | None = None,
    release: str | None = None,
    model: str = DEFAULT_MODEL,
    attitude: bool = True,
    pointing: str | Path | None = None,
    seed: int = 0,
    draws: int | None = None,
    count_rejected: bool = True,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Prepare the light curves, fit the baseline and the posterior, and write the report in `output`.

    Stages that are already finished with the same inputs and options are kept, so a second call resumes.

    Args:
        files, sources, release, pointing: As for `prepare`.
        model, seed, draws, count_rejected, overwrite: As for `fit`.
        attitude: Infer the attitude first and predict transits with it, where the data allow that and no
            `pointing` file is given.

    Returns:
        The results of `prepare`, `attitude` (None if not fitted), `baseline` and `posterior`, and the path
        of the `report`.
    """
    model_options(model)
    folder = RunFolder(output)
    with folder.locked(create=True):
        with compiling_ahead(model):
            prepared = prepare(
                files, output, sources=sources, release=release, pointing=pointing, overwrite=overwrite
            )
            results: dict[str, Any] = {"prepare": prepared, "attitude": None}
            if attitude and pointing is None and _attitude_fits_in(folder, overwrite):
                try:
                    results["attitude"] = fit_attitude(folder, seed=seed, overwrite=overwrite)
                except InputError as error:
                    if error.__cause__ is not None or attitude_stages(folder):
                        raise  # the disk, the cluster or the folder is at fault, not the data
                    say(f"Keeping the commanded law: {error}")
                else:
                    flags = prepare_flags(folder, None, overwrite)
                    results["prepare"] = folder.stages()["detections"]["result"] | flags
            results["baseline"] = fit(output, method="ml", count_rejected=count_rejected, overwrite=overwrite)
        results["posterior"] = fit(
            output, model=model, seed=seed, draws=draws, count_rejected=count_rejected, overwrite=overwrite
        )
        return results | {"report": report(output)}


def _attitude_fits_in(folder: RunFolder, overwrite: bool) -> bool:
    """Whether the data give an attitude, and using it would not discard fits made on the commanded law."""
    if not can_fit_attitude(folder):
        say("Keeping the commanded law: too few detections have a transit_id and a catalogue position")
        return False
    stages = folder.stages()
    used = any("flags" in stage["after"] for stage in stages.values())
    if used and stages["flags"]["after"] == ["detections"] and not overwrite:
        say("Keeping the commanded law, on which this run's finished fits rest; --overwrite replaces them")
        return False
    return True


def demo(output: str | Path, seed: int = 0, overwrite: bool = False) -> tuple[dict[str, Any], pd.DataFrame]:
    """Simulate a small survey in `output`/simulation and `run` it; also return `score_gaps` of the result."""
    output = Path(output)
    with RunFolder(output).locked(create=True), compiling_ahead(DEFAULT_MODEL):
        survey = simulate(
            output / "simulation",
            stars=DEMO_STARS,
            days=DEMO_DAYS,
            seed=seed,
            file_format="csv",
            overwrite=overwrite,
        )
        files, sources = survey.light_curves, survey.sources
        results = run(files, output, sources=sources, release=survey.release, seed=seed, overwrite=overwrite)
    found = Table.read(output / results["posterior"]["gap_file"]).to_pandas()
    return results, score_gaps(found, survey.truth.gaps, read_flags(RunFolder(output)).t)


def score_gaps(found: pd.DataFrame, true: pd.DataFrame, t: np.ndarray) -> pd.DataFrame:
    """Each true gap beside the found gap that overlaps it most, then the found gaps that overlap none.

    `findable` marks the true gaps in which enough of the sorted times `t` fall.
    """
    overlap = np.minimum.outer(true["end"].to_numpy(), found["end"].to_numpy())
    overlap -= np.maximum.outer(true["start"].to_numpy(), found["start"].to_numpy())
    best = np.column_stack([np.zeros(len(true)), overlap]).argmax(axis=1) - 1
    columns = found[["start_rev", "end_rev", "probability"]].reset_index(drop=True)
    table = columns.reindex(best).reset_index(drop=True)
    table["true_start_rev"], table["true_end_rev"] = true["start_rev"].to_numpy(), true["end_rev"].to_numpy()
    table["transits"] = np.searchsorted(t, true["end"]) - np.searchsorted(t, true["start"])
    table = pd.concat([table, columns[~(overlap > 0).any(axis=0)]], ignore_index=True)
    return table.assign(findable=table["transits"] >= FEWEST_TO_FIND)
