"""Flags arranged once for the posterior: counts in time cells, and runs of misses."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.models.efficiency.hops import SHORTEST
from gaiastate.models.efficiency.lattice import BinMisses
from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import Profile
from gaiastate.models.focal_plane.profile_fit import fit_profile
from gaiastate.models.gaps.scopes import (
    BURSTS,
    CLEANED,
    GAPS,
    ROWS,
    Layer,
    active_layers,
    distinguish_samples,
)
from gaiastate.models.gaps.swaps import shared_stretches
from gaiastate.models.gaps.switch import Switch, arrange_layer, plainly_off
from gaiastate.models.lanes import WIDTH
from gaiastate.models.options import CELL_DAYS, ModelOptions
from gaiastate.models.priors import time_scale_priors
from gaiastate.parallel import map_threads

type Singles = NDArray[np.float32]

MOST_BLOCKS = 200
_SURPRISING = 7.0  # minus the log of a run's probability


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """Everything about the data that stays fixed while sampling."""

    options: ModelOptions
    flags: Flags
    profile: Profile
    hits: Singles  # (cell, WIDTH), in the cells of x
    flag_count: NDArray[np.intp]  # (bin,)
    slot: NDArray[np.int32]  # (miss,) its index in the flattened (cell, WIDTH)
    survival: Singles  # (miss,) the profile's factor
    typical_chance: Singles  # (miss,) its chance outside gaps, at a constant efficiency per bin
    switches: dict[Layer, Switch]
    _bin_misses: dict[int, BinMisses] = field(default_factory=dict, init=False)

    @property
    def cell_days(self) -> float:
        """The time over which x is constant."""
        return CELL_DAYS * self.options.stride

    @cached_property
    def families(self) -> list[str]:
        """The prefixes of the layers' time scales; the gaps' comes first and is empty."""
        return [layer.family for layer in self.switches]

    @cached_property
    def long_runs(self) -> NDArray[np.intp]:
        """The bursts' runs that a usual efficiency would hardly give."""
        switch = self.switches[BURSTS]
        surprise = np.diff(
            np.append(0, np.cumsum(-np.log(self.typical_chance[switch.misses], dtype=float)))[
                switch.runs.bounds
            ]
        )
        return np.flatnonzero((np.diff(switch.runs.bounds) >= SHORTEST) & (surprise > _SURPRISING))

    @cached_property
    def stretches(self) -> dict[Layer, NDArray[np.intp]]:
        """For the rows' and the bursts' layers, the misses that they might swap with a gap."""
        return {
            layer: shared_stretches(self.switches[GAPS], self.switches[layer], self.typical_chance)
            for layer in (ROWS, BURSTS)
            if layer in self.switches
        }

    def bin_misses(self, mag_bin: int) -> BinMisses:
        """A bin's misses, as a lattice needs them; arranged at first use."""
        if mag_bin not in self._bin_misses:
            switch = self.switches[BURSTS]
            runs = switch.runs
            own = np.arange(*np.searchsorted(runs.flag, switch.starts[mag_bin : mag_bin + 2]), dtype=np.int32)
            index, first = switch.misses[own], np.diff(runs.flag[own], prepend=-2) > 1
            self._bin_misses[mag_bin] = BinMisses(
                own,
                index,
                self.slot[index] // WIDTH,
                self.survival[index],
                np.where(first, runs.before[own], -1.0),
                runs.after[own],
                np.isin(own, switch.always.own),
            )
        return self._bin_misses[mag_bin]

    def cell(self, t: NDArray[np.float64]) -> NDArray[np.int32]:
        """The cell of x that holds each time."""
        return _cell(t, self.flags.t[0], self.options.stride)

    def blocks(self) -> NDArray[np.intp]:
        """The block of the log-likelihood that holds each flag: equal times, of a day or more, from 0."""
        t = self.flags.t
        period = ((t - t[0]) / max(1.0, (t[-1] - t[0]) / MOST_BLOCKS * (1 + 1e-9))).astype(np.intp)
        return np.cumsum(np.diff(period, prepend=0) > 0)


def _cell(t: NDArray[np.float64], start: float, stride: int) -> NDArray[np.int32]:
    return (t / CELL_DAYS).astype(np.int32) // stride - int(start / CELL_DAYS) // stride


def arrange(flags: Flags, options: ModelOptions, profile: Profile | None = None) -> Survey:
    """Arrange one or more flags in order of time. By default the profile is fitted to them."""
    flags = distinguish_samples(flags, options)
    flags = flags._replace(
        star=np.broadcast_to(np.int64(0), len(flags.t))
    )  # no model reads it, and it is large
    slot = _cell(flags.t, flags.t[0], options.stride) * WIDTH + flags.mag_bin
    hits = np.bincount(slot[flags.detected], minlength=(slot[-1] // WIDTH + 1) * WIDTH).reshape(-1, WIDTH)
    flag_count = np.bincount(flags.mag_bin, minlength=N_BINS)
    missed = np.flatnonzero(~flags.detected)
    slot, misses = slot[missed], flags.select(missed)
    profile = fit_profile(flags, options) if profile is None else profile
    survival = profile.survival(misses)
    exposure = np.bincount(misses.mag_bin, survival, N_BINS) + hits.sum(axis=0)[:N_BINS]
    chance = 1 - survival * ((hits.sum(axis=0)[:N_BINS] + 1) / (exposure + 2))[misses.mag_bin]

    plain = plainly_off(flags)

    def switch(layer: Layer) -> Switch:
        q, r = time_scale_priors(layer.family, options)
        guess = chance if layer in (GAPS, CLEANED) else np.maximum(chance, plain)
        return arrange_layer(layer, flags, guess, (q.median, r.median))

    return Survey(
        options=options,
        flags=flags,
        profile=profile,
        hits=hits.astype(np.float32),
        flag_count=flag_count,
        slot=slot,
        survival=survival.astype(np.float32),
        typical_chance=chance.astype(np.float32),
        switches={part.layer: part for part in map_threads(switch, active_layers(options, flags))},
    )
