"""Fit gaps and efficiencies to a run folder's flags."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.fits.star_sample import star_share
from gaiastate.models.options import DEFAULT_MODEL, model_options
from gaiastate.progress import progress_bar, say
from gaiastate.state.file import read_state
from gaiastate.storage.run_folder import RunFolder

if TYPE_CHECKING:
    import xarray as xr

    from gaiastate.models.joint import JointModel


def build_model(
    run: str | Path,
    model: str = DEFAULT_MODEL,
    *,
    priors: Mapping[str, Any] | None = None,
    count_rejected: bool = True,
    explicit: bool = False,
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
    """
    from gaiastate.fits.run_flags import read_flags
    from gaiastate.fits.sampler.arrangement import arrange
    from gaiastate.fits.sampler.steps import offer_to_pymc
    from gaiastate.models.joint import joint_model

    options = model_options(model)
    offer_to_pymc()
    with progress_bar("Arranging the flags"):
        flags = read_flags(RunFolder(run), count_rejected, options.mean_bins)
        survey = arrange(flags, options, thin=not explicit)
        survey = replace(survey, flags=survey.flags._replace(star=flags.star))  # a trace names the stars
        return joint_model(survey, priors, explicit)


def fit(
    run: str | Path,
    *,
    model: str | None = None,
    method: str = "posterior",
    seed: int = 0,
    draws: int | None = None,
    count_rejected: bool = True,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Fit a prepared run, write the fit and its gap list there, and return a summary.

    Args:
        run: A run folder.
        seed: The same seed gives the same result.
        model: "paper", "hierarchical" or "full" (the default). The baseline fits only "paper".
        method: "posterior", or "ml" for the paper's iterated maximum likelihood.
        draws: Per chain. By default, as many as convergence needs.
        count_rejected: Whether epochs that Gaia's pipeline rejected count as detections.
        overwrite: Replace a finished fit of this model that had other options.

    Returns:
        The names of the `file` and `gap_file`, the numbers of `gaps` and `gap_days`, and whether it
        `converged`, with any `problems`.
    """
    if method not in ("posterior", "ml"):
        raise InputError(f"unknown method {method!r}; choose posterior or ml")
    name = model or ("paper" if method == "ml" else DEFAULT_MODEL)
    model_options(name)
    if method == "ml" and name != "paper":
        raise InputError(f"maximum likelihood is the paper's recipe and fits only its model, not {name!r}")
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
                _sample(folder, name, **options)
                if method == "posterior"
                else _maximise(folder, count_rejected)
            )
        tree.attrs |= {
            "model": name,
            "release": folder.stages()["flags"]["result"]["release"],
            "count_rejected": int(count_rejected),
            "star_share": share,
            "gaiastate_version": version("gaiastate"),
        }
        return _write(tree, scratch, "" if (name, method) == (DEFAULT_MODEL, "posterior") else f"-{name}")

    result = folder.stage(f"fit-{name}-{method}", build, options, after=["flags"], overwrite=overwrite)
    if not result["converged"]:
        message = f"the {name} {method} fit has NOT CONVERGED: {result['problems']}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _sample(
    folder: RunFolder, model: str, count_rejected: bool, seed: int, draws: int | None
) -> "xr.DataTree":
    from gaiastate.fits.sampler.sample import sample_posterior

    return sample_posterior(
        build_model(folder.path, model, count_rejected=count_rejected), seed=seed, draws=draws
    )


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
