"""An attitude fit in the forms that are kept: a summary, a DataTree, and the angles for predictions."""

import json
from typing import Any

import numpy as np
import xarray as xr

from gaiastate.fits.attitude.data import Screened
from gaiastate.fits.attitude.posterior import DailyFit
from gaiastate.fits.attitude.shared import trend_errors
from gaiastate.models.attitude.interface import AttitudeModel, Smoothed
from gaiastate.spacecraft.clocks import CLOCK_DRIFT, DAY
from gaiastate.spacecraft.focal_plane import ACROSS_PER_TILT, ARCSEC, MEASURED, NOMINAL
from gaiastate.spacecraft.scanning_law import SPIN_RATE
from gaiastate.storage.attitude import FORMAT_VERSION

_LOST = 5.0  # arcsec: where a field's place is less sure than this, the commanded law is the better guess
_FIELD_OFFSETS = np.subtract(MEASURED.centres, NOMINAL.centres)


def safe_angles(data: Screened, smoothed: Smoothed, t: np.ndarray) -> np.ndarray:
    """The angles for predictions: where a filter has wandered off, only the clock's trend."""
    lost = ~(_across_error(smoothed).max(axis=1) < _LOST)
    steady = np.column_stack([np.zeros((len(t), 2)), data.model.trend.at(0, 0, t)])
    return np.where(lost[:, None], steady, smoothed.angles)


def _across_error(smoothed: Smoothed) -> np.ndarray:
    tilt = smoothed.covariance[:, :2, :2]
    return np.sqrt(np.einsum("fi,nij,fj->nf", ACROSS_PER_TILT, tilt, ACROSS_PER_TILT).clip(0))


def offsets_dataset(smoothed: Smoothed, t: np.ndarray) -> xr.Dataset:
    """The smoothed attitude, with across-scan offsets counted from the nominal geometry as in the paper."""
    by_field, by_axis, arcsec = ("t_gaia", "fov"), ("t_gaia", "axis"), {"units": "arcsec"}
    return xr.Dataset(
        {
            "angles": (by_axis, smoothed.angles, arcsec),
            "along": (by_field, smoothed.along, arcsec),
            "along_error": ("t_gaia", np.sqrt(smoothed.covariance[:, 2, 2].clip(0)), arcsec),
            "across": (by_field, smoothed.across + _FIELD_OFFSETS, arcsec),
            "across_error": (by_field, _across_error(smoothed), arcsec),
        },
        {"t_gaia": t, "fov": [0, 1], "axis": ["x", "y", "z"]},
    )


def summarise(
    data: Screened, model: AttitudeModel, fit: DailyFit, smoothed: Smoothed, t: np.ndarray
) -> dict[str, Any]:
    # The medians are taken at the detections, since the paper's filter means nothing away from them.
    sample = data.seen[:: 1 + len(data.seen) // 500_000]
    nearest = np.searchsorted(t, sample.t).clip(max=len(t) - 1)
    across = smoothed.across[nearest, sample.fov]
    medians = [np.median(across[sample.fov == k]) if k in sample.fov else 0.0 for k in (0, 1)]
    errors = [None if np.isnan(error) else float(error) for error in trend_errors(data.seen)]
    per_rev = 1e3 * ARCSEC * DAY / SPIN_RATE / 4  # from arcseconds a day to milliseconds a revolution
    return {
        "converged": not fit.problems,
        "problems": fit.problems,
        "days": fit.groups["days"].sizes["day"],
        "hyperparameters": {
            p.name: {"low": low, "median": median, "high": high, "unit": p.unit}
            for p, (low, median, high) in zip(model.parameters, fit.typical.T.tolist(), strict=True)
        },
        "across_scan_offsets": (medians + _FIELD_OFFSETS).tolist(),
        "across_scan_offset_errors": errors[:2],
        "clock_drift_ms_per_rev": 1e3 * CLOCK_DRIFT + data.model.trend.drift * per_rev,
        "clock_drift_error": errors[2] and errors[2] * per_rev,
        **fit.checks,
        **data.report,
    }


def fit_tree(
    data: Screened,
    model: AttitudeModel,
    days: np.ndarray,
    fit: DailyFit,
    smoothed: Smoothed,
    t: np.ndarray,
    result: dict[str, Any],
) -> xr.DataTree:
    labels = {
        name: ("parameter", [getattr(p, name) for p in model.parameters])
        for name in ("symbol", "unit", "is_scale")
    }
    table = fit.groups["days"].assign(coordinates_used=(("day", "parameter"), fit.coordinates))
    table = table.assign_coords({"day": days, "parameter": [p.name for p in model.parameters], **labels})
    groups = fit.groups | {
        "days": table,
        "attitude": offsets_dataset(smoothed, t).astype(np.float32, keep_attrs=True),
    }
    if model is data.model:
        processes = {
            name: ("direction", [getattr(p, name) for p in data.model.processes])
            for name in data.model.processes[0]._fields
        }
        groups["shared"] = xr.Dataset(
            processes | {"ccd_offset": (("direction", "fov", "ccd_row"), data.model.trend.rows)},
            {"direction": ["along", "across"], "fov": [0, 1], "ccd_row": np.arange(1, 8)},
        )
    tree = xr.DataTree.from_dict({name: group.drop_attrs(deep=False) for name, group in groups.items()})
    tree.attrs = {
        "format_version": FORMAT_VERSION,
        "model": result["model"],
        "method": result["method"],
        "converged": int(result["converged"]),
        "problems": "; ".join(result["problems"]),
        "summary": json.dumps(result),
    }
    return tree
