"""Traces for the functions of ArviZ that pair each observation with a term of the log-likelihood.

A trace of our models has flags along the dimension `flag`, and the log-likelihood by blocks of time.
"""

from collections.abc import Callable
from functools import wraps
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base.dataarray import BaseDataArray

from gaiastate.errors import InputError

_BLOCKS = "detected_dim_0"  # PyMC's name for the dimension of the log-likelihood
_PAIRING = ("loo_pit", "loo_score", "loo_expectation", "loo_quantile")  # methods of arviz_stats


def by_block(trace: xr.DataTree) -> xr.DataTree:
    """A trace in which `detected` is the share of detections in each block of time.

    Its observations, predictive draws and log-likelihood then have one dimension, `block`, as `az.loo_pit`
    needs. The coordinates `block_start` and `flag_count` give each block's first time and number of flags.

    Args:
        trace: Of a model from `build_model`, with its `constant_data`. It is not changed.
    """
    labels = trace.children.get("constant_data") if isinstance(trace, xr.DataTree) else None
    if labels is None or "flag_block" not in labels:
        raise InputError(
            "by_block needs the whole trace of a model from build_model, with its group constant_data; "
            "pm.sample_posterior_predictive(trace, extend_inferencedata=True) adds that"
        )
    blocks, starts, counts = np.unique(labels["flag_block"], return_index=True, return_counts=True)
    coords = {
        "block": blocks,
        "block_start": ("block", labels["flag_time"].to_numpy()[starts]),
        "flag_count": ("block", counts),
    }

    def share(flags: xr.DataArray) -> xr.DataArray:
        parts = [flags.variable.isel(flag=slice(a, b)).mean("flag") for a, b in pairwise([*starts, None])]
        return xr.DataArray(xr.Variable.concat(parts, "block").transpose(..., "block"))

    groups = {}
    for name, node in trace.children.items():
        group = node.to_dataset()
        if "detected" in group and "flag" in group["detected"].dims and name != "log_likelihood":
            group = group.assign(detected=share(group["detected"])).assign_coords(coords)
        elif "detected" in group and name == "log_likelihood":
            group = group.rename({group["detected"].dims[-1]: "block"}).assign_coords(coords)
        groups[name] = group.drop_dims("flag", errors="ignore")
    return xr.DataTree.from_dict({"/": trace.to_dataset(), **groups})


def refuse_flags_beside_blocks() -> None:
    """Make ArviZ name `by_block` where it would pair every flag with every block, and run out of memory.

    ArviZ has no hook for this, so its methods are wrapped. They are unchanged for any other trace.
    """
    for name in _PAIRING:
        if method := getattr(BaseDataArray, name, None):
            setattr(BaseDataArray, name, _refusing(method))


def _refusing(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def checked(*args: Any, **kwargs: Any) -> Any:
        arrays = [value for value in (*args, *kwargs.values()) if isinstance(value, xr.DataArray)]
        if {"flag", _BLOCKS} <= {dim for array in arrays for dim in array.dims}:
            raise InputError(
                "the log-likelihood of `detected` is by blocks of time, and cannot be paired with single "
                "flags. Pass gaiastate.by_block(trace) instead, as in az.loo_pit(gaiastate.by_block(trace))"
            )
        return method(*args, **kwargs)

    return checked
