"""Compare the models of a run on held-out stars and held-out time."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.utils import ELPDDataLOOKFold

from gaiastate.errors import InputError
from gaiastate.fits.run_flags import read_flags
from gaiastate.models.options import MODELS
from gaiastate.state.stored import check_name, find_fit, own_stage
from gaiastate.storage.netcdf import netcdf_bytes, read_netcdf
from gaiastate.storage.run_folder import RunFolder

FORMAT_VERSION = 1
BASELINE = "baseline"
DEFAULT_MODELS = (BASELINE, *MODELS)
WITH_OWN = "comparison-own"  # a stage apart, so that a user's models never displace the built-in ones


def compare(
    run: str | Path,
    *,
    models: Sequence[str] | Mapping[str, Any] = DEFAULT_MODELS,
    ladder: bool = False,
    held_out: Sequence[str] = ("stars", "time"),
    folds: int = 5,
    seed: int = 0,
    count_rejected: bool = True,
    overwrite: bool = False,
) -> dict[str, pd.DataFrame]:
    """Cross-validate models on a prepared run, save the scores there, and return a table for each scheme.

    Args:
        run: A run folder.
        folds: Each model is refitted this many times for each scheme.
        seed: The same seed gives the same result.
        overwrite: Replace a finished comparison that had other options.
        models: Names of built-in models, or of your own fits; "baseline" is the paper's maximum likelihood.
            A dictionary gives each row a label, and may also hold models from `build_model`.
        ladder: Instead of `models`, climb from `paper` to `full` one option at a time.
        held_out: "stars" scores the prediction of new stars, and "time" that of unseen revolutions.
        count_rejected: Whether epochs that Gaia's pipeline rejected count as detections.

    Returns:
        ArviZ's comparison, with the further columns of docs/comparison.md.
    """
    from gaiastate.diagnostics import cross_validation
    from gaiastate.diagnostics.folds import SCHEMES, attitude_refitter, split

    held_out = [held_out] if isinstance(held_out, str) else list(dict.fromkeys(held_out))
    chosen = dict(cross_validation.ladder()) if ladder else _labelled(models)
    if len(chosen) < 2 or folds < 2:
        raise InputError("a comparison needs at least two models and two folds")
    if not held_out or not set(held_out) <= set(SCHEMES):
        raise InputError(f"cannot hold out {' and '.join(held_out) or 'nothing'}; choose stars or time")
    folder = RunFolder(run)
    folder.file("flags.parquet", made_by="prepare")

    def build(scratch: Path) -> dict[str, Any]:
        flags, repoint = read_flags(folder, count_rejected), attitude_refitter(folder)
        splits = [split(flags, scheme, folds, seed) for scheme in held_out]
        for part in splits:
            if len(part.keys) < 2 * folds:
                what = "stars" if part.scheme == "stars" else "revolutions with transits"
                raise InputError(f"{run}: {folds} folds need {2 * folds} {what}, but it has {len(part.keys)}")
        infilled = read_flags(folder, count_rejected, mean_bins=False)
        built = {label: _built(folder, model) for label, model in chosen.items()}
        scores = {
            p.scheme: cross_validation.cross_validate(flags, built, p, seed, repoint, infilled)
            for p in splits
        }
        tree = xr.DataTree.from_dict(scores)
        tree.attrs["format_version"] = FORMAT_VERSION
        (scratch / f"{name}.nc").write_bytes(netcdf_bytes(tree))
        return {scheme: comparison_table(part)["log_loss"].to_dict() for scheme, part in scores.items()}

    options: dict[str, Any] = {"models": list(chosen), "held_out": held_out, "folds": folds, "seed": seed}
    options["count_rejected"] = count_rejected
    with folder.locked():
        own, after = ({}, []) if ladder else _identify(folder, chosen, count_rejected)
        name = "ladder" if ladder else WITH_OWN if own else "comparison"
        folder.stage(
            name, build, options | ({"own models": own} if own else {}), ["flags", *after], overwrite
        )
    return {scheme: comparison_table(scores) for scheme, scores in load_scores(run, name).items()}


def _labelled(models: Sequence[str] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(models, Mapping):
        return dict(models)
    names = list(models) if isinstance(models, Iterable) and not isinstance(models, str) else [models]
    if not all(isinstance(name, str) for name in names):
        raise InputError('a built model needs a label, as in models={"full": "full", "mine": the_model}')
    return {str(name): name for name in names}


def _identify(
    folder: RunFolder, models: Mapping[str, Any], count_rejected: bool
) -> tuple[dict[str, str], list[str]]:
    """What tells apart each model that its label does not; and the stages of those that are stored fits."""
    from gaiastate.fits.own_models import counts_rejected, record_of

    own, stages = dict[str, str](), set()
    for label, model in models.items():
        if model != label:
            check_name(label)
        if model in DEFAULT_MODELS:
            own |= {} if model == label else {label: model}
            continue
        if isinstance(model, str):
            record = find_fit(folder.path, model)
            counted = bool(record["count_rejected"])
            stages.add(own_stage(folder.path, model))
        else:
            counted, record = counts_rejected(folder, model, count_rejected), record_of(model)
        if counted != count_rejected:
            raise InputError(f"the model {label} has count_rejected={counted}; compare it with the same")
        own[label] = record["fingerprint"]
    return own, sorted(stages)


def _built(folder: RunFolder, model: Any) -> Any:
    """A model as `cross_validate` takes it."""
    from gaiastate.fits.own_models import stored_model

    if model in DEFAULT_MODELS:
        return MODELS.get(model)
    return stored_model(folder, find_fit(folder.path, model)) if isinstance(model, str) else model


def load_scores(run: str | Path, name: str = "comparison") -> dict[str, xr.Dataset]:
    """A finished comparison's scores by scheme; `name` is "comparison", "ladder" or `WITH_OWN`."""
    tree = read_netcdf(RunFolder(run), f"{name}.nc", "compare --ladder" if name == "ladder" else "compare")
    return {scheme: node.to_dataset() for scheme, node in tree.children.items()}


def comparison_table(scores: xr.Dataset) -> pd.DataFrame:
    """ArviZ's table, in the order that the models were given, with log-losses and calibration errors."""
    elpd = scores["elpd"].sel(crossings="all")
    results = {}
    for model in scores["model"].to_numpy().tolist():
        part = elpd.sel(model=model)
        results[model] = ELPDDataLOOKFold(
            elpd=float(part.sum()),
            se=float(part.std() * np.sqrt(part.size)),
            p=np.nan,
            n_samples=0,
            n_data_points=part.size,
            scale="log",
            warning=False,
            good_k=np.nan,
            elpd_i=part,
            n_folds=int(scores.attrs["folds"]),
        )
    table = az.compare(results, method="pseudo-bma", round_to="none")
    table = table.loc[list(results), ["rank", "elpd", "se", "elpd_diff", "dse", "weight"]]
    for crossings, suffix in (("all", ""), ("on_ccd", "_on_ccd")):
        score, flags = (scores[name].sel(crossings=crossings).to_numpy() for name in ("elpd", "flags"))
        total = max(flags.sum(), 1)
        gain = np.diff(score, axis=0, prepend=score[:1])
        # The error of a ratio of two sums over clusters.
        spread = gain - gain.sum(axis=1, keepdims=True) * flags / total
        table["log_loss" + suffix] = -score.sum(axis=1) / total
        table["gain" + suffix] = gain.sum(axis=1) / total
        table[f"gain{suffix}_se"] = np.sqrt((spread**2).sum(axis=1)) / total
    error = abs(scores["expected"] - scores["detected"]).sum("level") / scores["count"].sum("level")
    table["calibration_error"] = error.to_numpy()
    return table
