"""One Markov chain's hidden state: which chains are off at each miss, and the efficiency curves."""

from functools import reduce

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler.arrangement import Arrangement
from gaiastate.fits.sampler.curves.filtering import Counts, miss_chances
from gaiastate.fits.sampler.gaps.known import flip_states
from gaiastate.fits.sampler.gaps.layers import Batch
from gaiastate.fits.sampler.gaps.swaps import differing_runs, swapped_misses
from gaiastate.fits.sampler.outages import LayerPath
from gaiastate.fits.split_mix import split_mix
from gaiastate.models.covariates import loss_rates
from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.runs import FAR, draw_states
from gaiastate.models.gaps.scopes import GAPS, LONGER, Layer
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]
type Bools = NDArray[np.bool_]

_BLOCK = 1024  # misses


class Latent:
    """Starts with no chain off, and with a rough guess at the efficiency.

    It keeps no reference to its survey, which is large, so that it can travel between processes.
    """

    def __init__(self, survey: Arrangement) -> None:
        self.off = {layer: np.zeros(len(s.misses), dtype=bool) for layer, s in survey.by_layer.items()}
        self.weights = {layer: arranged.weights.copy() for layer, arranged in survey.by_layer.items()}
        self.silenced = np.zeros(len(survey.slot), dtype=np.int8)  # by how many chains, for each miss
        self.misses = np.zeros_like(survey.hits)  # those that the efficiency must explain
        self.x = np.empty((0, 0), dtype=np.float32)  # (cell, WIDTH)
        self.miss = survey.typical_miss.copy()  # Φ(-x)
        self.efficiency = np.zeros((2, N_BINS))  # the mean and sd of Φ(x) over time
        self.effect = np.zeros(0)  # β, once it is set
        self._with_effect = np.zeros(0, dtype=np.float32)  # c · d · f of each miss

    def counts(self, survey: Arrangement) -> Counts:
        """What the curves are drawn from."""
        return Counts(survey.hits, self.misses, survey.cell_days)

    def chances(self, survey: Arrangement, layer: Layer, batch: Batch) -> Singles:
        """The chance of each of a batch's misses while its layer is on: 1 where another layer is off."""
        return _gather(
            batch.own,
            batch.misses,
            survey.slot,
            self.survival(survey),
            self.miss,
            self.silenced,
            self.off[layer],
        )

    def draw_layer(
        self, survey: Arrangement, layer: Layer, sweep: int | None, rates: Rates, rng: np.random.Generator
    ) -> None:
        """Redraw the runs that are due in a sweep, or for None all runs, given all else."""
        for batch in survey.by_layer[layer].due(sweep, self.off[layer], rng):
            drawn = draw_states(batch.runs, self.chances(survey, layer, batch), rates, rng, batch.odds_factor)
            self._flip(survey, layer, batch.own[drawn != self.off[layer].take(batch.own)].astype(np.intp))

    def swap_gaps(
        self, survey: Arrangement, layer: Layer, rates: dict[str, Rates], rng: np.random.Generator
    ) -> None:
        """Offer to swap a layer's gaps with those of the next longer kind."""
        stretches = differing_runs(
            survey.by_layer[layer].runs.bounds, (self.off[layer], self.off[LONGER[layer]])
        )
        self._swap(survey, (layer, LONGER[layer]), stretches, rates, rng)

    def swap_outages(
        self, survey: Arrangement, gaps: Layer, rates: dict[str, Rates], rng: np.random.Generator
    ) -> None:
        """Offer to swap one kind of gap with the outages of a row or bin."""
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
            *((survey.by_layer[each].runs, self.off[each], rates[each.family]) for each in layers),
            strict=True,
        )
        changed = swapped_misses(stretches, *parts, rng.standard_exponential(len(stretches)))
        for layer, misses in zip(layers, changed, strict=True):
            self._flip(survey, layer, misses.copy())

    def _flip(self, survey: Arrangement, layer: Layer, changed: NDArray[np.intp]) -> None:
        if not len(changed):
            return
        arranged, off = survey.by_layer[layer], self.off[layer]
        flip_states(arranged.runs, arranged.is_summed, self.weights[layer], off, changed)
        self.silenced[arranged.misses[changed]] += np.where(off[changed], 1, -1).astype(np.int8)

    def attribute_misses(self, survey: Arrangement, rng: np.random.Generator) -> None:
        """Draw the cause of each miss that no chain silences, and count those of the efficiency.

        This is data augmentation. A miss with the held factor c is the efficiency's with probability
        c Φ(-x) / (1 - c Φ(x)). Given the causes, each cell's likelihood of x is binomial.
        """
        self.misses[:], seed = 0, rng.integers(2**64, dtype=np.uint64)
        _attribute(survey.slot, self.survival(survey), self.miss, self.silenced, seed, self.misses)

    def set_curves(self, x: Singles) -> None:
        """Take new curves."""
        self.x, self.miss = x, miss_chances(x)
        self.efficiency = _mean_and_sd(self.miss)[:, :N_BINS]

    def set_effect(self, survey: Arrangement, effect: Floats) -> None:
        """Take new effects of the covariates."""
        factor = np.exp(-loss_rates(effect) @ survey.miss_distances).astype(np.float32)
        self.effect, self._with_effect = effect, survey.survival * factor

    def survival(self, survey: Arrangement) -> Singles:
        """Each miss's chance of a detection at an efficiency of 1."""
        return self._with_effect if len(self.effect) else survey.survival

    def gap_days(self, survey: Arrangement) -> float:
        """The time in gaps, if each ends halfway between two flags."""
        off = reduce(np.logical_or, (off for layer, off in self.off.items() if layer.first == GAPS.first))
        runs, inside = survey.by_layer[GAPS].runs, np.flatnonzero(off)
        return sum(float(dt.sum(where=dt < FAR)) for dt in (runs.before[inside], runs.after[inside])) / 2

    def paths(
        self, survey: Arrangement, rates: dict[str, Rates], gaps_only: bool = False
    ) -> dict[Layer, LayerPath]:
        """The present state of each layer, to be kept."""
        return {
            layer: LayerPath(arranged.runs.edges(self.off[layer]), rates[layer.family])
            for layer, arranged in survey.by_layer.items()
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
def _attribute(
    slot: NDArray[np.int32],
    survival: Singles,
    miss: Singles,
    silenced: NDArray[np.int8],
    seed: np.uint64,
    misses: Singles,
) -> None:
    """A large survey spends much of its time here, so there is no branch, and the generator is inlined."""
    table, counts, drawn = miss.reshape(-1), misses.reshape(-1), np.empty(_BLOCK, dtype=np.float32)
    for start in range(0, len(slot), _BLOCK):
        slots, kept, off = slot[start : start + _BLOCK], survival[start:], silenced[start:]
        for i in range(len(slots)):
            drawn[i] = table[np.uint32(slots[i])]
        for i in range(len(slots)):  # with no indirection, so that it is vectorised
            bits, lost = split_mix(seed, np.uint64(start + i)) >> np.uint64(40), np.float32(1) - kept[i]
            uniform = np.float32(np.int32(bits)) * np.float32(2.0**-24)
            drawn[i] = (off[i] == 0) & (uniform * (lost + kept[i] * drawn[i]) >= lost)
        for i in range(len(slots)):
            counts[np.uint32(slots[i])] += drawn[i]
