"""One Markov chain's hidden state: which chains are off at each miss, and the efficiency curves."""

from collections.abc import Iterable
from functools import reduce

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler.arrangement import Arrangement
from gaiastate.fits.sampler.curves.cells import Counts, miss_chances
from gaiastate.fits.sampler.curves.hops import Bursts, hop
from gaiastate.fits.sampler.gaps.known import flip_states
from gaiastate.fits.sampler.gaps.swaps import differing_runs, swapped_misses
from gaiastate.fits.sampler.gaps.switch import Batch
from gaiastate.fits.sampler.lanes import WIDTH
from gaiastate.fits.sampler.outages import LayerPath
from gaiastate.fits.split_mix import split_mix
from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.runs import FAR, draw_states
from gaiastate.models.gaps.scopes import BURSTS, GAPS, LONGER, Layer
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]
type Bools = NDArray[np.bool_]

_MOST_HOPS = 1500  # runs offered one in a sweep, on average
_BLOCK = 1024  # misses


class Latent:
    """Starts with no chain off, and with a rough guess at the efficiency.

    It keeps no reference to its survey, which is large, so that it can travel between processes.
    """

    def __init__(self, survey: Arrangement) -> None:
        self.off = {layer: np.zeros(len(s.misses), dtype=bool) for layer, s in survey.switches.items()}
        self.weights = {layer: switch.weights.copy() for layer, switch in survey.switches.items()}
        self.silenced = np.zeros(len(survey.slot), dtype=np.int8)  # by how many chains, for each miss
        self.misses = np.zeros_like(survey.hits)  # those that the efficiency must explain
        self.x = np.empty((0, 0), dtype=np.float32)  # (cell, WIDTH)
        self.miss = survey.typical_miss.copy()  # Φ(-x)
        self.efficiency = np.zeros((2, N_BINS))  # the mean and sd of Φ(x) over time

    def counts(self, survey: Arrangement) -> Counts:
        """What the curves are drawn from."""
        return Counts(survey.hits, self.misses, survey.cell_days)

    def chances(self, survey: Arrangement, layer: Layer, batch: Batch) -> Singles:
        """The chance of each of a batch's misses while its layer is on: 1 where another layer is off."""
        return _gather(
            batch.own, batch.misses, survey.slot, survey.survival, self.miss, self.silenced, self.off[layer]
        )

    def draw_layer(
        self, survey: Arrangement, layer: Layer, sweep: int | None, rates: Rates, rng: np.random.Generator
    ) -> None:
        """Redraw the runs that are due in a sweep, or for None all runs, given all else."""
        for batch in survey.switches[layer].due(sweep, self.off[layer], rng):
            self._draw_batch(survey, layer, batch, rates, rng)

    def _draw_batch(
        self, survey: Arrangement, layer: Layer, batch: Batch, rates: Rates, rng: np.random.Generator
    ) -> None:
        drawn = draw_states(batch.runs, self.chances(survey, layer, batch), rates, rng, batch.favour)
        self._flip(survey, layer, batch.own[drawn != self.off[layer].take(batch.own)].astype(np.intp))

    def exchange_gaps(
        self, survey: Arrangement, layer: Layer, rates: dict[str, Rates], rng: np.random.Generator
    ) -> None:
        """Let a layer's gaps change places with those of the next longer kind."""
        stretches = differing_runs(
            survey.switches[layer].runs.bounds, (self.off[layer], self.off[LONGER[layer]])
        )
        self._swap(survey, (layer, LONGER[layer]), stretches, rates, rng)

    def swap(
        self, survey: Arrangement, gaps: Layer, rates: dict[str, Rates], rng: np.random.Generator
    ) -> None:
        """Let one kind of gap change places with the outages of a row or bin."""
        for other, stretches in survey.stretches.items():
            self._swap(survey, (gaps, other), stretches, rates, rng)

    def _swap(
        self,
        survey: Arrangement,
        layers: tuple[Layer, Layer],
        stretches: NDArray[np.intp],
        rates: dict[str, Rates],
        rng: np.random.Generator,
    ) -> None:
        parts = zip(
            *((survey.switches[each].runs, self.off[each], rates[each.family]) for each in layers),
            strict=True,
        )
        changed = swapped_misses(stretches, *parts, rng.standard_exponential(len(stretches)))
        for layer, misses in zip(layers, changed, strict=True):
            self._flip(survey, layer, misses.copy())

    def hop(
        self,
        survey: Arrangement,
        processes: Floats,
        rates: Rates,
        rng: np.random.Generator,
        but: Iterable[int] = (),
    ) -> None:
        """Let bursts and dips in x change places, in all bins `but` some."""
        switch, wanted = survey.switches[BURSTS], np.ones(WIDTH, dtype=bool)
        wanted[list(but)] = False
        runs, bins = survey.long_runs
        tried = runs[wanted[bins]]
        if not len(tried):
            return
        if len(tried) > _MOST_HOPS:
            tried = tried[rng.random(len(tried)) * len(tried) < _MOST_HOPS]
        level, sd, keep = (
            processes[:, 0],
            np.exp(processes[:, 1]),
            np.exp(-survey.cell_days / np.exp(processes[:, 2])),
        )
        ou = np.column_stack([level * np.sqrt(1 + sd**2), keep, sd**2 * (1 - keep**2)])
        bursts = Bursts(
            switch.runs,
            switch.misses,
            self.off[BURSTS],
            survey.slot,
            survey.survival,
            self.silenced,
            self.miss,
        )
        moved = tried[hop(bursts, tried, rates, survey.hits, self.x, ou, rng)]
        if len(moved):
            self._draw_batch(survey, BURSTS, switch.whole_runs(moved), rates, rng)

    def _flip(self, survey: Arrangement, layer: Layer, changed: NDArray[np.intp]) -> None:
        if not len(changed):
            return
        switch, off = survey.switches[layer], self.off[layer]
        flip_states(switch.runs, switch.is_summed, self.weights[layer], off, changed)
        self.silenced[switch.misses[changed]] += np.where(off[changed], 1, -1).astype(np.int8)

    def charge_misses(self, survey: Arrangement, rng: np.random.Generator) -> None:
        """Draw, for each miss that no chain silences, whether a held factor or the efficiency lost it."""
        self.misses[:], seed = 0, rng.integers(2**64, dtype=np.uint64)
        _charge(survey.slot, survey.survival, self.miss, self.silenced, seed, self.misses)

    def set_curves(self, x: Singles) -> None:
        """Take new curves."""
        self.x, self.miss = x, miss_chances(x)
        self.efficiency = _mean_and_sd(self.miss)[:, :N_BINS]

    def gap_days(self, survey: Arrangement) -> float:
        """The time in gaps, if each ends halfway between two flags."""
        off = reduce(np.logical_or, (off for layer, off in self.off.items() if layer.first == GAPS.first))
        runs, inside = survey.switches[GAPS].runs, np.flatnonzero(off)
        return sum(float(dt.sum(where=dt < FAR)) for dt in (runs.before[inside], runs.after[inside])) / 2

    def paths(
        self, survey: Arrangement, rates: dict[str, Rates], gaps_only: bool = False
    ) -> dict[Layer, LayerPath]:
        """The present state of each layer, to be kept."""
        return {
            layer: LayerPath(switch.runs.edges(self.off[layer]), rates[layer.family])
            for layer, switch in survey.switches.items()
            if layer.first == GAPS.first or not gaps_only
        }


@njit(cache=True, nogil=True)
def _gather(
    own: NDArray[np.int32],
    misses: NDArray[np.int32],
    slot: NDArray[np.int32],
    survival: Singles,
    miss: Singles,
    silenced: NDArray[np.int8],
    off: Bools,
) -> Singles:
    result, table = np.empty(len(own), dtype=np.float32), miss.reshape(-1)
    for i in range(len(own)):
        at = np.uint32(misses[i])
        chance = np.float32(1) - survival[at] + survival[at] * table[np.uint32(slot[at])]
        result[i] = max(chance, np.float32(silenced[at] > off[np.uint32(own[i])]))
    return result


@njit(cache=True, nogil=True)
def _mean_and_sd(miss: Singles) -> Floats:
    result = np.zeros((2, miss.shape[1]))
    for cell in range(len(miss)):
        for lane in range(miss.shape[1]):
            result[0, lane] += miss[cell, lane]
            result[1, lane] += np.float64(miss[cell, lane]) ** 2
    for lane in range(miss.shape[1]):
        mean, square = result[0, lane] / len(miss), result[1, lane] / len(miss)
        result[0, lane], result[1, lane] = 1 - mean, max(square - mean * mean, 0.0) ** 0.5
    return result


@njit(cache=True, nogil=True)
def _charge(
    slot: NDArray[np.int32],
    survival: Singles,
    miss: Singles,
    silenced: NDArray[np.int8],
    seed: np.uint64,
    misses: Singles,
) -> None:
    """A large survey spends much of its time here, so there is no branch, and the generator is inlined."""
    table, counts, charged = miss.reshape(-1), misses.reshape(-1), np.empty(_BLOCK, dtype=np.float32)
    for start in range(0, len(slot), _BLOCK):
        slots, kept, off = slot[start : start + _BLOCK], survival[start:], silenced[start:]
        for i in range(len(slots)):
            charged[i] = table[np.uint32(slots[i])]
        for i in range(len(slots)):  # with no indirection, so that it is vectorised
            bits, lost = split_mix(seed, np.uint64(start + i)) >> np.uint64(40), np.float32(1) - kept[i]
            uniform = np.float32(np.int32(bits)) * np.float32(2.0**-24)
            charged[i] = (off[i] == 0) & (uniform * (lost + kept[i] * charged[i]) >= lost)
        for i in range(len(slots)):
            counts[np.uint32(slots[i])] += charged[i]
