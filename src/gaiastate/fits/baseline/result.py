"""The baseline's point estimate in the form of a posterior with one draw, so that all tools take both."""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from gaiastate.fits.baseline.maximum_likelihood import PointEstimate
from gaiastate.models.efficiency.recursion import smooth_efficiency
from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.options import CELL_DAYS
from gaiastate.spacecraft.magnitude_bins import N_BINS
from gaiastate.state.file import state_tree
from gaiastate.state.fitted import State
from gaiastate.state.intervals import Intervals


def baseline_state(flags: Flags, estimate: PointEstimate) -> State:
    """The smoothed efficiency at the middle of each cell, and gaps that end halfway between flags."""
    cells = (np.arange(int(flags.t[0] / CELL_DAYS), int(flags.t[-1] / CELL_DAYS) + 1) + 0.5) * CELL_DAYS
    mean, variance = np.zeros((2, len(cells), N_BINS))
    for b in np.flatnonzero(np.isfinite(estimate.timescale)):
        member = flags.mag_bin == b
        at = np.searchsorted(flags.t[member], cells)
        columns = (flags.t, cells), (flags.detected, False), (estimate.in_gap, True)  # cells carry no data
        merged = (np.insert(column[member], at, extra) for column, extra in columns)
        smoothed = smooth_efficiency(*merged, estimate.timescale[b], estimate.variance[b])
        mean[:, b], variance[:, b] = (part[at + np.arange(len(at))] for part in smoothed)
    moments = {
        "mean": ndtr(mean / np.sqrt(1 + variance)),
        "x_mean": np.clip(mean, -60, 60),
        "x_sd": np.minimum(np.sqrt(variance), 60),
        "x_lag": np.zeros_like(mean) + np.exp(-CELL_DAYS / np.nan_to_num(estimate.timescale, nan=1)),
    }
    between = np.concatenate([flags.t[:1], (flags.t[1:] + flags.t[:-1]) / 2, flags.t[-1:]])
    gaps = between[np.diff(estimate.in_gap, prepend=False, append=False)].reshape(-1, 2)
    return State(
        start=float(flags.t[0]),
        end=float(flags.t[-1]),
        cell_days=CELL_DAYS,
        flag_count=np.bincount(flags.mag_bin[~estimate.in_gap], minlength=N_BINS),
        moments={name: part.astype(np.float32) for name, part in moments.items()},
        outages={0: Intervals.from_draws([gaps])},
        profile=flat_profile(),
    )


def baseline_tree(flags: Flags, estimate: PointEstimate) -> xr.DataTree:
    """The state's groups, and the hyperparameters as the group `estimate`."""
    tree = state_tree(baseline_state(flags, estimate))
    per_bin = {"timescale": ("mag_bin", estimate.timescale), "sd": ("mag_bin", np.sqrt(estimate.variance))}
    tree["estimate"] = xr.Dataset(
        {"q": estimate.q, "r": estimate.r} | per_bin, {"mag_bin": np.arange(N_BINS)}
    )
    tree.attrs |= {
        "method": "ml",
        "alternations": estimate.alternations,
        "converged": int(estimate.converged),
        "problems": ""
        if estimate.converged
        else f"still changing after {estimate.alternations} alternations",
    }
    return tree
