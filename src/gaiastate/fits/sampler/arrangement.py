"""Flags arranged once for the posterior: counts in time cells, and runs of misses."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.held.dips import fit_dips
from gaiastate.fits.held.profile import fit_profile
from gaiastate.fits.sampler.gaps.layers import ArrangedLayer, LayerMisses, arrange_layer, find_misses
from gaiastate.fits.sampler.gaps.long_runs import certainly_off, thinned_misses
from gaiastate.fits.sampler.gaps.swaps import shared_stretches
from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.models.covariates import Covariates
from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import Profile
from gaiastate.models.gaps.scopes import (
    BURSTS,
    CLEANED,
    GAPS,
    ROWS,
    Layer,
    active_layers,
    distinguish_samples,
)
from gaiastate.models.options import ModelOptions
from gaiastate.models.priors import time_scale_priors
from gaiastate.models.survey import Survey, cell_of, distances_of, held_factors
from gaiastate.parallel import map_threads
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Singles = NDArray[np.float32]

_IMAGINED = 200  # flags that draw the first guess at a cell's efficiency towards its bin's


@dataclass(frozen=True, eq=False, repr=False)
class Arrangement(Survey):
    """A survey, with all else that stays fixed while it is sampled."""

    hits: Singles  # (cell, WIDTH), in the cells of x
    flag_count: NDArray[np.intp]  # (bin,)
    typical_miss: Singles  # (cell, WIDTH) a first guess at Φ(-x)
    missed: NDArray[np.int32]  # (miss,) its index among the flags; not all misses need be here
    slot: NDArray[np.int32]  # (miss,) its index in the flattened (cell, WIDTH)
    survival: Singles  # (miss,) c · d, its chance of a detection at an efficiency of 1; see `held_factors`
    by_layer: dict[Layer, ArrangedLayer]
    miss_distances: NDArray[np.float64]  # (2 × covariate, miss); see `Covariates.distances`
    hit_distances: NDArray[np.float64]  # (2 × covariate,) summed over the detections

    @cached_property
    def typical_chance(self) -> Singles:
        """A first guess at the chance of each miss, with no chain off."""
        return _chance(self.typical_miss, self.slot, self.survival)

    @cached_property
    def stretches(self) -> dict[Layer, NDArray[np.intp]]:
        """For the rows' and the bursts' layers, the misses that they might swap with a gap."""
        return {
            layer: shared_stretches(self.by_layer[GAPS], self.by_layer[layer], self.typical_chance)
            for layer in (ROWS, BURSTS)
            if layer in self.by_layer
        }

    def without_flags(self) -> "Arrangement":
        """All that a sweep needs, in a fraction of the memory."""
        return replace(self, flags=self.flags.select(np.zeros(0, dtype=np.intp)), dips=None)


def arrange(
    flags: Flags,
    options: ModelOptions,
    profile: Profile | None = None,
    thin: bool = True,
    covariates: Covariates | None = None,
) -> Arrangement:
    """Arrange one or more flags in order of time.

    Args:
        profile: By default it is fitted to them.
        thin: Leave out most misses deep inside gaps, if the chains are in continuous time.
    """
    flags = distinguish_samples(flags, options)
    flags = flags if covariates is None else covariates.look_up(flags)
    profile = fit_profile(flags, options) if profile is None else profile
    dips = fit_dips(flags, options, profile) if options.dips else None
    is_missed = thinned_misses(flags) if thin and options.continuous else ~flags.detected
    missed = np.flatnonzero(is_missed)
    slot = cell_of(flags.t, flags.t[0], options.stride) * WIDTH + flags.mag_bin
    hits = np.bincount(slot[flags.detected], minlength=(slot[-1] // WIDTH + 1) * WIDTH).reshape(-1, WIDTH)
    slot, survival = slot[missed], held_factors(flags.select(missed), profile, dips).astype(np.float32)
    certain = certainly_off(flags)[missed]
    typical_miss = _rough_miss(hits, slot[~certain], survival[~certain])
    chance = _chance(typical_miss, slot, survival)

    def arrange_alike(layers: list[Layer]) -> list[ArrangedLayer]:
        found = find_misses(flags.t, flags.detected, is_missed, layers[0].chain(flags), layers[0].size)
        return [arrange_one(layer, found) for layer in layers]

    def arrange_one(layer: Layer, found: LayerMisses) -> ArrangedLayer:
        q, r = time_scale_priors(layer.family, options)
        guess = chance if layer in (GAPS, CLEANED) else np.maximum(chance, certain)
        return arrange_layer(layer, found, guess, (q.median, r.median))

    layers = active_layers(options, flags)
    alike = (list(group) for _, group in groupby(layers, lambda layer: layer.first))
    distances = distances_of(flags, covariates)
    return Arrangement(
        options=options,
        flags=flags,
        profile=profile,
        dips=dips,
        layers=tuple(layers),
        n_cells=len(hits),
        hits=hits.astype(np.float32),
        flag_count=np.bincount(flags.mag_bin, minlength=N_BINS),
        typical_miss=typical_miss,
        missed=missed.astype(np.int32),
        slot=slot,
        survival=survival,
        covariates=covariates,
        miss_distances=distances.take(missed, axis=1),
        hit_distances=distances.sum(axis=1, where=flags.detected),
        by_layer={part.layer: part for group in map_threads(arrange_alike, alike) for part in group},
    )


def _chance(miss: Singles, slot: NDArray[np.int32], survival: Singles) -> Singles:
    return 1 - survival + survival * miss.take(slot)


def _rough_miss(hits: NDArray[np.intp], slot: NDArray[np.int32], survival: Singles) -> Singles:
    """Φ(-x) in each cell, from the detections and these misses."""
    tries = hits + np.bincount(slot, survival, hits.size).reshape(hits.shape)
    usual = (hits.sum(axis=0) + 1) / (tries.sum(axis=0) + 2)
    return (1 - (hits + _IMAGINED * usual) / (tries + _IMAGINED)).astype(np.float32)
