"""A `State` as the groups of a netCDF file. Reading needs only h5py, so a prediction starts quickly."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from gaiastate.errors import InputError
from gaiastate.models.covariates import OF_TRANSIT, Covariates
from gaiastate.models.focal_plane.profile import Profile
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES, N_BINS
from gaiastate.state.effects import Effects
from gaiastate.state.fitted import State
from gaiastate.state.intervals import Intervals

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3  # a fit without covariates is written as version 2
X_STEP = 1 / 12  # stored draws of x are rounded to this, and clipped to ±127 steps

_STEPS = {"mean": 1 / 16000, "x_mean": 1 / 256, "x_sd": 1 / 512, "x_lag": 1 / 16000}
# Each field of a Profile: its variable, and that variable's dimensions. Version 1 has those up to `crowding`.
_PROFILE = {
    "site": ("site_factor", ("site", "mag_bin")),
    "column": ("column_factor", ("site", "strip")),
    "edge": ("edge", ("site", "side")),
    "blur": ("blur", ()),
    "floor": ("floor", ()),
    "cleaned": ("cleaned", ()),
    "crowding": ("crowding", ("crowding_class", "mag_bin")),
    "depth": ("depth", ("site", "mag_bin")),
    "sharp": ("sharp", ("centre_and_width",)),
    "retreat": ("retreat", ("outwards_and_inwards",)),
}
_PACKED = {"zlib": True, "shuffle": True, "complevel": 2}


def state_tree(state: State) -> "xr.DataTree":
    """The groups `efficiency`, `outages`, `profile` and any `covariates`, set to be written compactly."""
    import xarray as xr

    t = state.cell_times
    efficiency = xr.Dataset(
        {
            "flag_count": ("mag_bin", state.flag_count),
            "gap_probability": ("t_gaia", state.outages[0].probability(t)),
        },
        coords={
            "t_gaia": ("t_gaia", t, {"units": "d", "long_name": "JD(TCB) - 2455197.5 at Gaia, mid-cell"}),
            "mag_bin": np.arange(N_BINS),
            "g_low": ("mag_bin", BIN_EDGES[:-1]),
            "g_high": ("mag_bin", BIN_EDGES[1:]),
        },
    )
    for name, step in _STEPS.items():
        encoding = _PACKED | {"dtype": "int16", "scale_factor": step, "_FillValue": -(2**15)}
        efficiency[name] = xr.Variable(("t_gaia", "mag_bin"), state.moments[name], encoding=encoding)
    if state.curves is not None:
        x = np.stack([state.curve_draws(mag_bin) for mag_bin in range(N_BINS)])
        encoding = {"zlib": True, "complevel": 1, "dtype": "int8", "scale_factor": np.float32(X_STEP)}
        encoding |= {"_FillValue": -128, "chunksizes": (1, 1, len(t))}
        efficiency["x"] = xr.Variable(("mag_bin", "joint_draw", "t_gaia"), x, encoding=encoding)

    chains, parts = list(state.outages), list(state.outages.values())
    outages = xr.Dataset({"n_draws": ("scope", [part.n_draws for part in parts])}, coords={"scope": chains})
    columns = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in ("draw", "start", "end")
    }
    columns["of_scope"] = np.repeat(chains, [len(part.draw) for part in parts])
    for name, column in columns.items():
        outages[name] = xr.Variable("interval", column, encoding=_PACKED if len(column) else {})

    profile = xr.Dataset(
        {name: (dims, getattr(state.profile, key)) for key, (name, dims) in _PROFILE.items()}
    )
    profile.update({f"{_PROFILE[key][0]}_sd": (_PROFILE[key][1], sd) for key, sd in state.profile.sd.items()})
    tree = xr.DataTree.from_dict({"efficiency": efficiency, "outages": outages, "profile": profile})
    own = {"start": state.start, "end": state.end, "cell_days": state.cell_days, "n_draws": state.n_draws}
    tree.attrs = dict(state.attrs) | own | {"format_version": 2 if state.effects is None else FORMAT_VERSION}
    if state.effects is not None:
        tree["covariates"] = _effects_group(state.effects)
    return tree


def _effects_group(effects: Effects) -> "xr.Dataset":
    import xarray as xr

    given = effects.covariates
    blank = np.full(len(given.source_id), np.nan)
    values = np.column_stack([given.by_star.get(name, blank) for name in given.names])
    return xr.Dataset(
        {
            "effect": (("joint_draw", "covariate"), effects.effect),
            "average_factor": (("joint_draw", "covariate"), effects.average),
            "anchors": (("side", "covariate"), given.anchors),
            "extent": (("side", "covariate"), given.extent),
            "value": (("source_id", "covariate"), values),
        },
        coords={"covariate": list(given.names), "source_id": given.source_id},
    )


def _read_effects(group: h5py.Group) -> Effects:
    names, values = tuple(group["covariate"].asstr()[...]), group["value"][...]
    by_star = {name: values[:, k] for k, name in enumerate(names) if name not in OF_TRANSIT}
    given = Covariates(names, group["source_id"][...], by_star, group["anchors"][...], group["extent"][...])
    return Effects(given, group["effect"][...], group["average_factor"][...])


def read_state(path: str | Path) -> State:
    """Open a fit's file. The draws of the curves are read a bin at a time, when they are asked for."""

    def curves(mag_bin: int) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file["efficiency/x"][mag_bin] * np.float32(X_STEP)

    try:
        with h5py.File(path, "r") as file:
            attrs = {name: _plain(value) for name, value in file.attrs.items() if not name.startswith("_")}
            if attrs["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: has format version {attrs['format_version']}; upgrade gaiastate")
            group, profile = file["efficiency"], file["profile"]
            moments = {name: group[name][...] * np.float32(step) for name, step in _STEPS.items()}
            rows = {name: variable[...] for name, variable in file["outages"].items() if name != "interval"}
            factors, sds = (
                {key: profile[name + end][()] for key, (name, _) in _PROFILE.items() if name + end in profile}
                for end in ("", "_sd")
            )
            outages = {}
            for chain, n in zip(rows["scope"], rows["n_draws"], strict=True):
                draw, start, end = (rows[key][rows["of_scope"] == chain] for key in ("draw", "start", "end"))
                outages[int(chain)] = Intervals(draw, start, end, int(n))
            return State(
                start=attrs["start"],
                end=attrs["end"],
                cell_days=attrs["cell_days"],
                flag_count=group["flag_count"][...],
                moments=moments,
                outages=outages,
                profile=Profile(**factors, sd=sds),
                curves=curves if "x" in group else None,
                attrs=attrs,
                effects=_read_effects(file["covariates"]) if "covariates" in file else None,
            )
    except (OSError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged, or not a fit written by gaiastate ({error})") from error


def _plain(value: Any) -> Any:
    if isinstance(value, h5py.Empty):
        return ""
    value = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    return value.decode() if isinstance(value, bytes) else value
