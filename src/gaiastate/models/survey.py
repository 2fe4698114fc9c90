"""Flags arranged once for the posterior: counts in time cells, and runs of misses."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.models.efficiency.dip_fit import fit_dips
from gaiastate.models.efficiency.dips import Dips
from gaiastate.models.efficiency.hops import SHORTEST
from gaiastate.models.efficiency.lattice import BinMisses
from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import Profile
from gaiastate.models.focal_plane.profile_fit import fit_profile
from gaiastate.models.gaps.plain import plainly_off, telling_misses
from gaiastate.models.gaps.runs import surprise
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
from gaiastate.models.gaps.switch import Switch, Traced, arrange_layer, trace
from gaiastate.models.lanes import WIDTH
from gaiastate.models.options import CELL_DAYS, ModelOptions
from gaiastate.models.priors import time_scale_priors
from gaiastate.parallel import map_threads

type Singles = NDArray[np.float32]

MOST_BLOCKS = 200
_SURPRISING = 7.0  # minus the log of a run's probability
_IMAGINED = 200  # flags that draw the first guess at a cell's efficiency towards its bin's


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """Everything about the data that stays fixed while sampling."""

    options: ModelOptions
    flags: Flags
    profile: Profile
    dips: Dips | None
    hits: Singles  # (cell, WIDTH), in the cells of x
    flag_count: NDArray[np.intp]  # (bin,)
    typical_miss: Singles  # (cell, WIDTH) a first guess at Φ(-x)
    missed: NDArray[np.int32]  # (miss,) its index among the flags; not all misses need be here
    slot: NDArray[np.int32]  # (miss,) its index in the flattened (cell, WIDTH)
    survival: Singles  # (miss,) see `held_factors`
    switches: dict[Layer, Switch]
    _bin_misses: dict[int, BinMisses] = field(default_factory=dict, init=False)

    @property
    def cell_days(self) -> float:
        """The time over which x is constant."""
        return CELL_DAYS * self.options.stride

    @cached_property
    def typical_chance(self) -> Singles:
        """A first guess at the chance of each miss, with no chain off."""
        return _chance(self.typical_miss, self.slot, self.survival)

    @cached_property
    def families(self) -> list[str]:
        """The prefixes of the layers' time scales; the gaps' comes first and is empty."""
        return [layer.family for layer in self.switches]

    @cached_property
    def long_runs(self) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
        """The bursts' runs that are surprising, and long enough to move x; and their bins."""
        runs, misses = self.switches[BURSTS].runs, self.switches[BURSTS].misses
        lengths, slot = np.diff(runs.bounds), self.slot[misses[runs.bounds[:-1]]]
        surprising = surprise(self.typical_chance[misses], runs.bounds) > _SURPRISING
        matters = lengths**2 > np.bincount(self.slot, self.survival)[slot]
        chosen = np.flatnonzero((lengths >= SHORTEST) & surprising & matters)
        return chosen, slot[chosen] % WIDTH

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

    def held_factors(self, flags: Flags) -> NDArray[np.float64]:
        """The factors of the detection probability that are calibrated beforehand."""
        return _held_factors(flags, self.profile, self.dips)

    def without_flags(self) -> "Survey":
        """All that a sweep needs, in a fraction of the memory."""
        return replace(self, flags=self.flags.select(np.zeros(0, dtype=np.intp)), dips=None)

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


def arrange(flags: Flags, options: ModelOptions, profile: Profile | None = None, thin: bool = True) -> Survey:
    """Arrange one or more flags in order of time.

    Args:
        profile: By default it is fitted to them.
        thin: Leave out most misses deep inside gaps, if the chains are in continuous time.
    """
    flags = distinguish_samples(flags, options)
    flags = flags._replace(star=np.broadcast_to(np.int64(0), len(flags.t)))  # large, and no model reads it
    profile = fit_profile(flags, options) if profile is None else profile
    dips = fit_dips(flags, options, profile) if options.dips else None
    is_missed = telling_misses(flags) if thin and options.continuous else ~flags.detected
    missed = np.flatnonzero(is_missed)
    slot = _cell(flags.t, flags.t[0], options.stride) * WIDTH + flags.mag_bin
    hits = np.bincount(slot[flags.detected], minlength=(slot[-1] // WIDTH + 1) * WIDTH).reshape(-1, WIDTH)
    slot, survival = slot[missed], _held_factors(flags.select(missed), profile, dips).astype(np.float32)
    plain = plainly_off(flags)[missed]
    typical_miss = _rough_miss(hits, slot[~plain], survival[~plain])
    chance = _chance(typical_miss, slot, survival)

    def switches(layers: list[Layer]) -> list[Switch]:
        traced = trace(flags.t, flags.detected, is_missed, layers[0].chain(flags), layers[0].size)
        return [switch(layer, traced) for layer in layers]

    def switch(layer: Layer, traced: Traced) -> Switch:
        q, r = time_scale_priors(layer.family, options)
        guess = chance if layer in (GAPS, CLEANED) else np.maximum(chance, plain)
        return arrange_layer(layer, traced, guess, (q.median, r.median))

    alike = (list(layers) for _, layers in groupby(active_layers(options, flags), lambda layer: layer.first))
    return Survey(
        options=options,
        flags=flags,
        profile=profile,
        dips=dips,
        hits=hits.astype(np.float32),
        flag_count=np.bincount(flags.mag_bin, minlength=N_BINS),
        typical_miss=typical_miss,
        missed=missed.astype(np.int32),
        slot=slot,
        survival=survival,
        switches={part.layer: part for group in map_threads(switches, alike) for part in group},
    )


def _held_factors(flags: Flags, profile: Profile, dips: Dips | None) -> NDArray[np.float64]:
    return profile.survival(flags) * (1 if dips is None else dips.factor(flags))


def _chance(miss: Singles, slot: NDArray[np.int32], survival: Singles) -> Singles:
    return 1 - survival + survival * miss.take(slot)


def _rough_miss(hits: NDArray[np.intp], slot: NDArray[np.int32], survival: Singles) -> Singles:
    """Φ(-x) in each cell, from the detections and these misses."""
    tries = hits + np.bincount(slot, survival, hits.size).reshape(hits.shape)
    usual = (hits.sum(axis=0) + 1) / (tries.sum(axis=0) + 2)
    return (1 - (hits + _IMAGINED * usual) / (tries + _IMAGINED)).astype(np.float32)
