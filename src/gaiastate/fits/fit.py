"""Fit gaps and efficiencies to a run folder's flags."""

import warnings
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.fits.star_sample import star_share
from gaiastate.models.options import DEFAULT_MODEL, model_options
from gaiastate.progress import progress_bar, say
from gaiastate.state.file import read_state
from gaiastate.state.stored import own_stage
from gaiastate.storage.run_folder import RunFolder

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from gaiastate.models.joint import JointModel


def build_model(
    run: str | Path,
    model: str = DEFAULT_MODEL,
    *,
    priors: Mapping[str, Any] | None = None,
    count_rejected: bool = True,
    explicit: bool = False,
    covariates: Any = None,
) -> "JointModel":
    """The PyMC model of a prepared run, with its flags observed as `detected`, in order of time.

    `pm.sample()` gives its posterior by the blocked sampler. `sample_posterior` runs the same steps until
    they converge, and also returns the gaps and curves. See docs/pymc.md.

    Args:
        run: A run folder.
        model: "paper", "hierarchical" or "full".
        priors: Replacements by variable name, such as `{"r": pm.LogNormal.dist(-2, 0.5)}`.
        count_rejected: Whether epochs that Gaia's pipeline rejected count as detections.
        explicit: Make the curves `x` and the outages variables too. The model then has an exact log-density,
            for any sampler, but a trace of it is large unless `var_names` leaves them out.
        covariates: A table with `source_id` and a column for each covariate, or its path; or the name of a
            column of flags.parquet; or a list of those. Their coefficients are the variable `effect`.
    """
    from gaiastate.fits.covariates import gather_covariates
    from gaiastate.fits.run_flags import read_flags
    from gaiastate.fits.sampler.arrangement import arrange
    from gaiastate.fits.sampler.steps import offer_to_pymc
    from gaiastate.models.joint import joint_model

    options = model_options(model)
    if covariates is not None and not options.pooled:
        raise InputError(f"the {model} model has no level for covariates to lower; use hierarchical or full")
    offer_to_pymc()
    with progress_bar("Arranging the flags"):
        flags = read_flags(RunFolder(run), count_rejected, options.mean_bins)
        given = None if covariates is None else gather_covariates(RunFolder(run), flags, covariates)
        survey = arrange(flags, options, thin=not explicit, covariates=given)
        return joint_model(survey, priors, explicit)


def fit(
    run: str | Path,
    *,
    model: "str | pm.Model | None" = None,
    method: str = "posterior",
    seed: int = 0,
    draws: int | None = None,
    count_rejected: bool = True,
    overwrite: bool = False,
    name: str | None = None,
    covariates: Any = None,
) -> dict[str, Any]:
    """Fit a prepared run, write the fit and its gap list there, and return a summary.

    Args:
        run: A run folder.
        seed: The same seed gives the same result.
        model: "paper", "hierarchical" or "full" (the default); or your own, which `build_model` made from
            this run and you may have changed. The baseline fits only "paper".
        method: "posterior", or "ml" for the paper's iterated maximum likelihood.
        draws: Per chain. By default, as many as convergence needs.
        count_rejected: Whether epochs that Gaia's pipeline rejected count as detections.
        overwrite: Replace a finished fit of this model that had other options.
        name: Store the fit under this name, which predictions, exports, `report` and `compare` then take as
            a model's. Such a fit is never the run's default. Your own model needs one, and with
            `covariates` it is "covariates" by default. See docs/own-models.md.
        covariates: As for `build_model`.

    Returns:
        The names of the `file` and `gap_file`, the numbers of `gaps` and `gap_days`, and whether it
        `converged`, with any `problems`. With covariates, `effects` summarises each one's.
    """
    if method not in ("posterior", "ml"):
        raise InputError(f"unknown method {method!r}; choose posterior or ml")
    built = not isinstance(model, str | None)
    if name is None and covariates is not None and not built:
        name = "covariates"
    if method == "ml" and (name is not None or model not in (None, "paper")):
        other = f"not {model!r}" if name is None and not built else "with no name or covariates"
        raise InputError(f"maximum likelihood is the paper's recipe and fits only its model, {other}")
    base: Any = model if built else model or ("paper" if method == "ml" else DEFAULT_MODEL)
    if not built:
        model_options(base)
    folder = RunFolder(run)
    folder.file("flags.parquet", made_by="prepare")
    options: dict[str, Any] = {"count_rejected": count_rejected}
    if method == "posterior":
        options |= {"seed": seed, "draws": draws}

    def build(scratch: Path) -> dict[str, Any]:
        if (share := star_share(folder)) < 1:
            say(f"Fitting {share:.1%} of the stars, chosen by a hash of source_id")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # given below, also for a finished fit
            tree = (
                _sample(folder, base, **options)
                if method == "posterior"
                else _maximise(folder, count_rejected)
            )
        tree.attrs |= {
            "model": name or base,
            "release": folder.stages()["flags"]["result"]["release"],
            "count_rejected": int(options["count_rejected"]),
            "star_share": share,
            "gaiastate_version": version("gaiastate"),
        } | record
        result = _write(
            tree, scratch, "" if stage == f"fit-{DEFAULT_MODEL}-posterior" else f"-{name or base}"
        )
        if "covariates" in tree.children:
            result["effects"] = _effects(base, tree, scratch / result["file"])
        return result

    with folder.locked():  # so that the flags stay those against which a user's model is checked
        if name is None and not built:
            stage, record = f"fit-{base}-{method}", dict[str, str]()
        else:
            stage = own_stage(run, name)
            base, options["count_rejected"], record = _own_model(folder, base, covariates, count_rejected)
        identity = {"model": record["fingerprint"]} if record else {}
        result = folder.stage(stage, build, options | identity, after=["flags"], overwrite=overwrite)
    if not result["converged"]:
        message = f"the {result['model']} {method} fit has NOT CONVERGED: {result['problems']}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _own_model(
    folder: RunFolder, model: Any, covariates: Any, count_rejected: bool
) -> tuple["pm.Model", bool, dict[str, str]]:
    """The model of a named fit, whether it counts rejected epochs, and the attributes that describe it."""
    from gaiastate.fits.own_models import counts_rejected, record_of

    if isinstance(model, str):
        model = build_model(folder.path, model, count_rejected=count_rejected, covariates=covariates)
    elif covariates is not None:
        raise InputError("a built model cannot take more covariates; give them to build_model")
    else:
        counted = counts_rejected(folder, model, expected=count_rejected)
        if counted and not count_rejected:
            raise InputError("the model counts rejected epochs; give count_rejected=False to build_model too")
        count_rejected = counted
    return model, count_rejected, record_of(model)


def _effects(model: "pm.Model", tree: "xr.DataTree", file: Path) -> dict[str, dict[str, float]]:
    from gaiastate.fits.covariates import summarise_effects
    from gaiastate.fits.sampler.densities import survey_of

    state = read_state(file)
    assert state.effects is not None
    # An effect that `pm.do` has fixed is no variable of the posterior.
    effect = tree["posterior"]["effect"].to_numpy() if "effect" in tree["posterior"] else state.effects.effect
    return summarise_effects(state, survey_of(model).flags, effect.reshape(-1, effect.shape[-1]))


def _sample(
    folder: RunFolder, model: Any, count_rejected: bool, seed: int, draws: int | None
) -> "xr.DataTree":
    from gaiastate.fits.sampler.sample import sample_posterior

    if isinstance(model, str):
        model = build_model(folder.path, model, count_rejected=count_rejected)
    return sample_posterior(model, seed=seed, draws=draws)


def _maximise(folder: RunFolder, count_rejected: bool) -> "xr.DataTree":
    from gaiastate.fits.baseline.maximum_likelihood import fit_point_estimate
    from gaiastate.fits.baseline.result import baseline_tree
    from gaiastate.fits.run_flags import read_flags

    flags = read_flags(folder, count_rejected, mean_bins=False)
    return baseline_tree(flags, fit_point_estimate(flags))


def _write(tree: "xr.DataTree", folder: Path, suffix: str) -> dict[str, Any]:
    from gaiastate.fits.gap_table import gap_table
    from gaiastate.storage.netcdf import netcdf_bytes

    method = tree.attrs["method"]
    file, gap_file = f"{method}{suffix}.nc", f"gaps{suffix}{'-ml' if method == 'ml' else ''}.ecsv"
    with progress_bar(f"Writing {file}"):
        (folder / file).write_bytes(netcdf_bytes(tree))
    state = read_state(folder / file)
    result = dict(state.attrs) | {"converged": bool(state.attrs["converged"])}
    gaps = gap_table(state.outages[0])
    gaps.meta |= {key: result[key] for key in ("model", "method", "release", "converged", "problems")}
    gaps.write(folder / gap_file)
    days = float((gaps["end"] - gaps["start"]).sum())
    return result | {"file": file, "gap_file": gap_file, "gaps": len(gaps), "gap_days": days}
