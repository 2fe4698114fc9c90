"""Checks of the distributions' arguments. An array is checked at once, and a tensor when it is used."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.raise_op import CheckAndRaise

from gaiastate.errors import InputError

_NOT_FLAGS = "each observed flag must be 0 or 1"


def require(value: Any, condition: Any, message: str) -> Any:
    """`value`, provided that `condition` holds everywhere. Otherwise an `InputError`."""
    if isinstance(condition, Variable):
        return CheckAndRaise(InputError, message)(pt.as_tensor(value), pt.all(condition))
    if not np.all(condition):
        raise InputError(message)
    return value


def known(values: Any, what: str) -> Any:
    """A tensor that may change, as it is; anything else as a plain array with no missing value."""
    if isinstance(values, Constant):
        values = values.data
    if isinstance(values, SharedVariable):  # pm.set_data would store a mask, which no tensor heeds
        values.type.filter = partial(_filter_known, values.type.clone(), what)
    if isinstance(values, Variable):
        return values
    array = np.asarray(values)
    if np.ma.is_masked(values) or np.any(pd.isna(array)):
        raise InputError(
            f"{what} must be finite, but some are masked or NaN; leave those entries out of every argument"
        )
    return array


def _filter_known(plain: Any, what: str, values: Any, *args: Any, **kwargs: Any) -> Any:
    return plain.filter(known(values, what) if np.ma.is_masked(values) else values, *args, **kwargs)


def as_times(t: Any, owner: str) -> Any:
    """A vector of finite float64 times."""
    times = known(t, f"the times of a {owner}")
    message = f"the times of a {owner} must be a vector of finite numbers, in days"
    if times.ndim != 1 or np.dtype(times.dtype).kind not in "iufO":
        raise InputError(message)
    times = times.astype("float64")
    return require(times, (abs(times) < np.inf).all() & (times.shape[0] > 0), message)


def one_for_each(values: Any, times: Any, message: str) -> Any:
    """`values`, provided that it is a vector as long as `times`."""
    if values.ndim != 1:
        raise InputError(message)
    lengths = [v.type.shape[0] if isinstance(v, Variable) else len(v) for v in (values, times)]
    if None not in lengths:
        return require(values, lengths[0] == lengths[1], message)
    same = pt.eq(values.shape[0], times.shape[0])
    return require(values, same, f"{message}; give pm.set_data all of them together")


def as_flags(values: Any) -> Any:
    """Detection flags as int8, from booleans, integers or floats of any width."""
    flags = known(values, "observed flags")
    if isinstance(flags, Variable):
        return require(flags, pt.eq(flags, 0) | pt.eq(flags, 1), _NOT_FLAGS).astype("int8")
    return require(flags, np.isin(flags, (0, 1)), _NOT_FLAGS).astype(np.int8)


def taking_any_flags(variable: Any) -> Any:
    """Let `pm.observe` and `pm.do` give this int8 variable flags of any type, checked by `as_flags`.

    They never call the distribution. All that they ask is the `filter_variable` of the variable's own type,
    which outlives copies of the model, and which would refuse int64 and ignore a mask.
    """
    variable.type.filter_variable = partial(_filter_flags, variable.type.clone())
    return variable


def _filter_flags(plain: Any, values: Any, allow_convert: bool = True) -> Any:
    if not (isinstance(values, Variable) and values.dtype == "int8"):
        values = as_flags(values)
    if isinstance(values, np.ndarray) and (values.ndim != 1 or plain.shape[0] not in (None, len(values))):
        raise InputError(f"the flags must be a vector, with one for each time, but have shape {values.shape}")
    return plain.filter_variable(values, allow_convert)
