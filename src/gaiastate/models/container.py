"""What ties a PyMC model to its survey, and the replacement of its priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from gaiastate.errors import InputError
from gaiastate.models.survey import Survey
from gaiastate.spacecraft.magnitude_bins import N_BINS


class JointModel(pm.Model):
    """A model that tags each of its random variables with its survey. Tags outlive `pm.do` and `copy`."""

    def __init__(self, survey: Survey) -> None:
        super().__init__(coords={"mag_bin": np.arange(N_BINS)}, model=None)
        self.survey = survey
        self._label_flags()

    def _label_flags(self) -> None:
        """Add the dimension `flag`, and the labels that a trace will hold in `constant_data`.

        The labels are constants that share the survey's memory, where `pm.Data` would copy them. The index
        is a range, which takes none, where `add_coord` would make a Python object of each number.
        """
        flags = self.survey.flags
        self.add_coord("flag", length=pt.constant(len(flags.t), dtype="int64"))
        self._coords["flag"] = pd.RangeIndex(len(flags.t))
        labels: dict[str, np.ndarray] = {
            "flag_time": flags.t,
            "flag_star": flags.star,
            "flag_bin": flags.mag_bin,
            "flag_block": self.survey.blocks().astype(np.int16),
        }
        for name, values in labels.items():
            label = pt.TensorConstant(pt.TensorType(values.dtype, values.shape), values, name)
            self.register_data_var(label, dims=("flag",))

    def register_rv(self, *args: Any, **kwargs: Any) -> Any:
        """As in PyMC."""
        variable = super().register_rv(*args, **kwargs)
        variable.tag.survey = self.survey
        return variable


def tagged_survey(*variables: Any) -> Survey | None:
    """The survey that any of these variables was built for."""
    return next((v.tag.survey for v in variables if hasattr(v.tag, "survey")), None)


class Priors:
    """Makes the free variables of the enclosing model, with a user's priors in place of the defaults."""

    def __init__(self, replacements: Mapping[str, Any] | None) -> None:
        self._unused = dict(replacements or {})

    def replaces(self, name: str) -> bool:
        """Whether the user gave a prior of this name."""
        return name in self._unused

    def __call__(self, name: str, default: Any, dim: str = "mag_bin") -> Any:
        """The variable `name`, which is one number, or one for each label of `dim` if `default` is."""
        size = len(pm.modelcontext(None).coords[dim])
        given = self._unused.pop(name, default)
        made_by = getattr(getattr(given, "owner", None), "op", None)
        fits = isinstance(made_by, pm.Distribution | pm.SymbolicRandomVariable) or hasattr(made_by, "rng_fn")
        if not fits or given.ndim != default.ndim or given.type.shape not in ((), (None,), (size,)):
            shape = f"shape={size}" if default.ndim else "no shape"
            raise InputError(f"the prior of {name} must be a PyMC distribution made with .dist and {shape}")
        if not given.dtype.startswith("float"):
            raise InputError(f"the prior of {name} must be continuous")
        # A copy, so that one distribution can serve several variables and models.
        prior = (
            given
            if given is default
            else pm.distributions.shape_utils.change_dist_size(given, (), expand=True)
        )
        return pm.modelcontext(None).register_rv(prior, name, dims=(dim,) if default.ndim else None)

    def __enter__(self) -> "Priors":
        return self

    def __exit__(self, error: type | None, *_: Any) -> None:
        if self._unused and error is None:
            known = ", ".join(variable.name for variable in pm.modelcontext(None).free_RVs)
            raise InputError(f"the model has no variable {', '.join(self._unused)}; it has {known}")
