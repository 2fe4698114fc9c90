"""Flags arranged once for the posterior: counts in time cells, and runs of misses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.models.efficiency.lanes import WIDTH
from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import Profile
from gaiastate.models.focal_plane.profile_fit import fit_profile
from gaiastate.models.gaps.runs import MissRuns, find_runs
from gaiastate.models.gaps.scan import ScanLayout, lay_out
from gaiastate.models.gaps.scopes import SCOPES, active_chains, distinguish_samples
from gaiastate.models.options import ModelOptions

type Singles = NDArray[np.float32]

CELL_DAYS = 1 / 48

# The scan's share of the misses. The others' states are drawn instead, which is as exact but mixes more
# slowly, so the scan gets the runs whose state is most in doubt.
_SCAN_ENTRIES, _LONGEST_SCANNED = 2048, 31

# Beyond this many misses, the runs whose state is all but certain take turns to be redrawn: those with lower
# log-odds of a gap than this, and those longer than this.
_FEW_MISSES, _TURNS, _LEAST_LOG_ODDS, _LONGEST_DOUBTED = 500_000, 5, -12.0, 1000


class Switch(NamedTuple):
    """The flags on which one two-state chain acts."""

    t: NDArray[np.float64]
    runs: MissRuns
    misses: NDArray[np.intp] | slice  # its misses among the survey's
    layout: ScanLayout
    turns: list[NDArray[np.int32]]  # the runs that each sweep redraws, always with those summed out


class Survey(NamedTuple):
    """Everything about the data that stays fixed while sampling."""

    options: ModelOptions
    profile: Profile
    cell_days: float
    hits: Singles  # (cell, WIDTH)
    flag_count: NDArray[np.intp]  # (bin,)
    slot: NDArray[np.int32]  # (miss,) its index in the flattened (cell, WIDTH)
    survival: Singles  # (miss,) the profile's factor
    typical_chance: Singles  # (miss,) its chance outside gaps, at a constant efficiency per bin
    switches: dict[int, Switch]  # by index into SCOPES

    def families(self) -> list[str]:
        """The prefixes of the chains' time scales; the gaps' comes first and is empty."""
        return list(dict.fromkeys(SCOPES[chain].family for chain in self.switches))


def arrange(flags: Flags, options: ModelOptions, cell_days: float = CELL_DAYS) -> Survey:
    """Arrange one or more flags in order of time."""
    flags = distinguish_samples(flags, options)
    first_cell, last_cell = int(flags.t[0] / cell_days), int(flags.t[-1] / cell_days)
    slot = ((flags.t / cell_days).astype(np.int32) - first_cell) * WIDTH + flags.mag_bin
    hits = np.bincount(slot[flags.detected], minlength=(last_cell - first_cell + 1) * WIDTH).reshape(
        -1, WIDTH
    )
    flag_count = np.bincount(flags.mag_bin, minlength=N_BINS)
    missed = np.flatnonzero(~flags.detected)
    profile, misses = fit_profile(flags, options), flags.select(missed)
    survival = profile.survival(misses)
    chance = 1 - survival * ((hits.sum(axis=0)[:N_BINS] + 1) / (flag_count + 2))[misses.mag_bin]

    runs = find_runs(flags.t, flags.detected)
    summed, turns = _share_out(runs, chance)
    switches = {0: Switch(flags.t, runs, slice(None), lay_out(flags.t, runs, summed), turns)}
    for chain in active_chains(options, flags)[1:]:
        covered = SCOPES[chain].covers(flags)
        if covered.any():
            t = flags.t[covered]
            runs = find_runs(t, flags.detected[covered])
            layout = lay_out(t, runs, np.zeros(len(runs.bounds) - 1, dtype=bool))
            switches[chain] = Switch(t, runs, np.flatnonzero(covered[missed]), layout, [runs.indices()])
    return Survey(
        options=options,
        profile=profile,
        cell_days=cell_days,
        hits=hits.astype(np.float32),
        flag_count=flag_count,
        slot=slot[missed],
        survival=survival.astype(np.float32),
        typical_chance=chance.astype(np.float32),
        switches=switches,
    )


def _share_out(
    runs: MissRuns, chance: NDArray[np.float64]
) -> tuple[NDArray[np.bool_], list[NDArray[np.int32]]]:
    """The runs that the scan sums out, and those that each turn redraws, by how doubtful they look."""
    starts, lengths = runs.bounds[:-1], np.diff(runs.bounds)
    room = np.clip(runs.before[starts], 1e-9, 1) * np.clip(runs.after[runs.bounds[1:] - 1], 1e-9, 1)
    log_odds = np.log(room / 0.1) - np.add.reduceat(np.log(chance), starts)  # 0.1 day² is a typical q r
    order = np.argsort(np.abs(log_odds), kind="stable")
    order = order[lengths[order] <= _LONGEST_SCANNED]
    summed = np.zeros(len(lengths), dtype=bool)
    summed[order[np.cumsum(lengths[order] + 1) <= _SCAN_ENTRIES]] = True
    if len(chance) <= _FEW_MISSES:
        return summed, [runs.indices()]
    always = summed | ((log_odds > _LEAST_LOG_ODDS) & (lengths <= _LONGEST_DOUBTED))
    turn = starts * _TURNS // len(chance)
    return summed, [runs.indices()[always | (turn == k)] for k in range(_TURNS)]
