"""A fitted catalogue model, and its netCDF file. Reading needs only h5py, so a prediction starts quickly."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import h5py
import numpy as np
from scipy.special import ndtri

from gaiastate.errors import InputError
from gaiastate.models.catalogue.fields import field_draws
from gaiastate.models.catalogue.generative import RowModel
from gaiastate.models.catalogue.regression import WITH_NEIGHBOURS, Regression
from gaiastate.models.catalogue.row import N_DRAWS, Relations
from gaiastate.models.catalogue.share import SHARES, Shares
from gaiastate.models.catalogue.sky import DENSITY_KNOTS, LEAST_ROWS, MAG_KNOTS, class_of, covers, interpolate

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3  # version 2 has no regressions, and version 1 has no `window_step` either
SHARES_TRACE = "shares"

_FINE = np.union1d(np.arange(7, 76) / 4, np.arange(760, 881) / 40), np.arange(58, 119) / 20
_DIMS: dict[str, dict[str, tuple[str, ...]]] = {
    "shares": dict.fromkeys(Shares._fields, ("mag", "density", "joint_draw")),
    "relations": dict.fromkeys(Relations._fields, ())
    | dict.fromkeys(("kept", "kept_correlation"), ("mag", "density", "column"))
    | {"log_error": ("mag", "density"), "weight_terms": ("weight_term",), "precise": ("precision_term",)},
    "tables": {
        "summary": ("fine_mag", "fine_density", "statistic"),
        "n_rows": ("mag_class", "density_class"),
        "probe": ("probe_transit",),
    },
}
_OF_REGRESSION = {
    "coefficients": ("joint_draw", "coefficient"),
    "root": ("coefficient", "other_coefficient"),
    "log_spreads": ("joint_draw", "spread_term"),
    "coupling": ("coupling_mag",),
    "n_rows": ("mag_class", "density_class"),
    "own_fields": ("own_field", "ra_dec_radius"),
    "own_effects": ("joint_draw", "own_field", "field_mag"),
}
_SPECTRA = ("has_xp_continuous", "has_rv", "radial_velocity_error")


class Calibration(NamedTuple):
    """What turns a fit's probabilities into an ordinary star's.

    Attributes:
        summary: The share's mean, 5% and 95% quantiles on a fine grid, from `summarise`.
        n_rows: The rows that were fitted in each class of magnitude and density.
        probe: The fit's probabilities for some fixed transits, by which it can be recognised.
        regressions: Those of a published row; see `RowModel`.
    """

    shares: Shares
    relations: Relations
    summary: np.ndarray
    n_rows: np.ndarray
    probe: np.ndarray
    attrs: Mapping[str, Any]
    regressions: Mapping[str, Regression] = {}

    def row_model(self, release: str) -> RowModel:
        """The model of a whole row in a release. Spectra do not carry over from another; DR2 has no RUWE."""
        if not self.regressions:
            raise InputError(
                f"{self.attrs.get('origin', 'the calibration')}: is of an older format, which has no "
                "model of a whole row; run `gaiastate calibrate` on its rows again"
            )
        absent = (_SPECTRA + ("good_ruwe", "ruwe") * (release == "dr2")) * (release != self.attrs["release"])
        kept = {k: v for k, v in self.regressions.items() if k.removesuffix(WITH_NEIGHBOURS) not in absent}
        return RowModel(release, self.shares, self.relations, kept, self.n_rows)

    def share(self, mag: np.ndarray, density: np.ndarray) -> np.ndarray:
        """The mean share and its 90% interval over stars, fields and the posterior, (star, 3)."""
        return interpolate(self.summary, mag, density, _FINE)

    def extrapolated(self, mag: np.ndarray, density: np.ndarray) -> np.ndarray:
        """Whether each star has a magnitude that can be used, but too few of the fitted rows are like it."""
        return covers(mag) & (self.n_rows.ravel()[class_of(mag, density)] < LEAST_ROWS)


def summarise(shares: Shares) -> np.ndarray:
    """`Calibration.summary`. All magnitudes take the same draws of the fields, so the mean falls steadily."""
    summary = np.empty((*map(len, _FINE), 3))
    fields = field_draws(np.arange(4) * 90.0, np.zeros(4), 1, N_DRAWS)[..., 0]
    for j, density in enumerate(_FINE[1]):
        same = np.ones(len(_FINE[0]))
        parts = [shares.weights(_FINE[0], density * same, np.outer(same, field)) for field in fields]
        weights = np.mean(parts, axis=(0, 2), dtype=float)
        middles = ndtri(np.clip(np.cumsum(weights, axis=1) - weights / 2, 1e-12, 1 - 1e-12))
        summary[:, j, 0] = weights @ SHARES
        summary[:, j, 1:] = [np.interp(ndtri([0.05, 0.95]), row, SHARES) for row in middles]
    return summary


def calibration_tree(calibration: Calibration, traces: "Mapping[str, xr.DataTree]") -> "xr.DataTree":
    """The file's groups, with ArviZ's `posterior` and `sample_stats` from the sampler's traces.

    Those of the shares are at the top. Each regression's are under `traces`, with the worst R-hat and ESS of
    its variables in `diagnostics`; the chains of its coefficients are too large to keep.
    """
    import xarray as xr

    records = {"shares": calibration.shares, "relations": calibration.relations, "tables": calibration}
    groups: dict[str, Any] = {}
    for group, record in records.items():
        values = {name: (dims, np.float32(getattr(record, name))) for name, dims in _DIMS[group].items()}
        groups[group] = xr.Dataset(values, coords={"mag": MAG_KNOTS, "density": DENSITY_KNOTS})
    for key, fitted in calibration.regressions.items():
        values = {name: (dims, np.float32(getattr(fitted, name))) for name, dims in _OF_REGRESSION.items()}
        groups[f"regressions/{key}"] = xr.Dataset(values)
    for key, trace in traces.items():
        where = "" if key == SHARES_TRACE else f"traces/{key}/"
        posterior = trace["posterior"].to_dataset().drop_vars("coefficients", errors="ignore")
        stats = trace["sample_stats"].to_dataset()[["diverging", *["energy"] * (not where)]]
        groups[f"{where}posterior"] = posterior.astype(np.float32).drop_attrs()
        groups[f"{where}sample_stats"] = stats.drop_attrs()
        if where:
            groups[f"{where}diagnostics"] = trace["diagnostics"].to_dataset()
    for name, dataset in groups.items():
        for variable in dataset.variables.values():
            variable.encoding = {"zlib": True, "shuffle": True} if variable.size > 500 else {}
        for values in dataset.values() if name.endswith("posterior") else ():
            values.encoding |= {"dtype": "int16", "scale_factor": np.float32(0.001), "_FillValue": -(2**15)}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = dict(calibration.attrs) | {
        "format_version": FORMAT_VERSION if calibration.regressions else 2
    }
    return tree


def read_calibration(path: str | Path) -> Calibration:
    """Open a file that `gaiastate calibrate` wrote."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such calibration file; give a file, 'shipped' or 'none'")
    try:
        with h5py.File(path, "r") as file:
            attrs = {name: np.asarray(value).item() for name, value in file.attrs.items() if name[0] != "_"}
            attrs = {name: v.decode() if isinstance(v, bytes) else v for name, v in attrs.items()}
            if "shares" in file and attrs["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: has format version {attrs['format_version']}; upgrade gaiastate")

            def read(group: str, names: Any) -> list[Any]:
                return [file[group][name][()].astype(float) for name in names]

            shares = Shares._make(read("shares", Shares._fields))
            relations = Relations(
                *read("relations", Relations._fields[: -1 if attrs["format_version"] < 2 else None])
            )
            summary, n_rows, probe = read("tables", _DIMS["tables"])
            keys = file["regressions"] if attrs["format_version"] > 2 else ()
            regressions = {key: Regression._make(read(f"regressions/{key}", _OF_REGRESSION)) for key in keys}
            return Calibration(shares, relations, summary, n_rows, probe, attrs, regressions)
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: damaged, or not a calibration written by `gaiastate calibrate`") from error
