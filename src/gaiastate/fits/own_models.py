"""A user's own model: whether it belongs to a run, what a fit records of it, and how it is made again."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from gaiastate.errors import InputError
from gaiastate.fits.run_flags import read_flags
from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.densities import survey_of
from gaiastate.models.changes import changes_of, fingerprint, rebuild, recipe_of, unwritten
from gaiastate.models.flags import Flags
from gaiastate.models.gaps.scopes import distinguish_samples
from gaiastate.models.integrated import Detections
from gaiastate.models.options import MODELS, model_options
from gaiastate.state.stored import fitted_state
from gaiastate.storage.run_folder import RunFolder

_COMPARED = [name for name in Flags._fields if name != "covariates"]


def counts_rejected(folder: RunFolder, model: pm.Model, expected: bool) -> bool:
    """The `count_rejected` of a built model, which must observe the run's present flags.

    Args:
        expected: The answer if the run has no rejected epochs.
    """
    survey = survey_of(model)
    if not isinstance(model["detected"].owner.op, Detections):
        raise InputError("a stored fit keeps the curves itself; build the model without explicit=True")
    for choice in (expected, not expected):
        flags = distinguish_samples(read_flags(folder, choice, survey.options.mean_bins), survey.options)
        if all(np.array_equal(getattr(survey.flags, name), getattr(flags, name)) for name in _COMPARED):
            return choice
    raise InputError(
        f"{folder.path}: the model was built on other flags, of another run or of this one before it was "
        "prepared again; build it again from this run"
    )


def record_of(model: pm.Model) -> dict[str, str]:
    """The attributes that say what a model is: `base_model`, `changes`, `recipe` and `fingerprint`."""
    survey = survey_of(model)
    changes = changes_of(model, survey)
    words = [] if survey.covariates is None else [f"covariates {', '.join(survey.covariates.names)}"]
    return {
        "base_model": next(name for name, options in MODELS.items() if options == survey.options),
        "changes": "; ".join([*words, *map(str, changes)]) or "none",
        "recipe": recipe_of(changes),
        "fingerprint": fingerprint(model, survey),
    }


def stored_model(folder: RunFolder, summary: Mapping[str, Any]) -> pm.Model:
    """The model of a user's fit, made again from the run folder alone."""
    name, options = summary["model"], model_options(summary["base_model"])
    if lacking := unwritten(summary["recipe"]):
        raise InputError(
            f"{folder.path}: cannot make the model {name!r} again, as a run folder holds no code for its "
            f"{lacking[0]}. Build it in Python, and pass models={{'full': 'full', {name!r}: the_model}}"
        )
    effects = fitted_state(folder, summary).effects
    flags = read_flags(folder, bool(summary["count_rejected"]), options.mean_bins)
    return rebuild(
        arrange(flags, options, covariates=effects.covariates if effects else None), summary["recipe"]
    )
