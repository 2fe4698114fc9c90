"""One Markov chain's hidden state: which chains are off at each miss, and the efficiency curves."""

from collections.abc import Iterable

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.models.efficiency.cells import Counts, miss_chances
from gaiastate.models.efficiency.hops import Bursts, hop
from gaiastate.models.gaps.between import draw_gaps, union
from gaiastate.models.gaps.known import flip_states
from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.runs import MissRuns, draw_states, exchanged_misses
from gaiastate.models.gaps.scopes import BURSTS, GAPS, LONGER, Layer
from gaiastate.models.gaps.swaps import swapped_misses
from gaiastate.models.gaps.switch import Batch
from gaiastate.models.lanes import WIDTH
from gaiastate.models.survey import Survey

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]
type Bools = NDArray[np.bool_]

_MOST_HOPS = 1500  # runs offered one in a sweep, on average


class Latent:
    """Starts with no chain off, and with a constant efficiency in each bin.

    It keeps no reference to its survey, which is large, so that it can travel between processes.
    """

    def __init__(self, survey: Survey) -> None:
        self.off = {layer: np.zeros(len(s.misses), dtype=bool) for layer, s in survey.switches.items()}
        self.weights = {layer: switch.weights.copy() for layer, switch in survey.switches.items()}
        self.silenced = np.zeros(len(survey.slot), dtype=np.int8)  # by how many chains, for each miss
        self.chance = survey.typical_chance.copy()  # of each miss, if no chain silences it
        self.misses = np.zeros_like(survey.hits)  # those that the efficiency must explain
        self.x = self.miss = np.empty((0, 0), dtype=np.float32)  # (cell, WIDTH): x, and Φ(-x)
        self.efficiency = np.zeros((2, N_BINS))  # the mean and sd of Φ(x) over time

    def counts(self, survey: Survey) -> Counts:
        """What the curves are drawn from."""
        return Counts(survey.hits, self.misses, survey.cell_days)

    def chances(self, layer: Layer, batch: Batch) -> Singles:
        """The chance of each of a batch's misses while its layer is on: 1 where another layer is off."""
        return _gather(batch.own, batch.misses, self.chance, self.silenced, self.off[layer])

    def draw_batch(
        self, survey: Survey, layer: Layer, batch: Batch, rates: Rates, rng: np.random.Generator
    ) -> None:
        """Redraw a layer on some of its runs, given all else."""
        drawn = draw_states(batch.runs, self.chances(layer, batch), rates, rng)
        self._flip(survey, layer, batch.own[drawn != self.off[layer].take(batch.own)].astype(np.intp))

    def exchange_gaps(
        self, survey: Survey, layer: Layer, batch: Batch, rates: dict[str, Rates], rng: np.random.Generator
    ) -> None:
        """On some runs, let a layer's gaps change places with those of the next longer kind."""
        own, longer = (self.off[each].take(batch.own) for each in (layer, LONGER[layer]))
        both = rates[layer.family], rates[LONGER[layer].family]
        changed = batch.own[exchanged_misses(batch.runs, (own, longer), both, rng)].astype(np.intp)
        for each in (layer, LONGER[layer]):
            self._flip(survey, each, changed)

    def swap(self, survey: Survey, gaps: Layer, rates: dict[str, Rates], rng: np.random.Generator) -> None:
        """Let one kind of gap change places with the outages of a row or bin."""
        for other, stretches in survey.stretches.items():
            changed = swapped_misses(
                stretches,
                (survey.switches[gaps].runs, survey.switches[other].runs),
                (self.off[gaps], self.off[other]),
                (rates[gaps.family], rates[other.family]),
                rng.standard_exponential(len(stretches)),
            )
            for layer, misses in zip((gaps, other), changed, strict=True):
                self._flip(survey, layer, misses.copy())

    def hop(
        self,
        survey: Survey,
        processes: Floats,
        rates: Rates,
        rng: np.random.Generator,
        but: Iterable[int] = (),
    ) -> None:
        """Let bursts and dips in x change places, in all bins `but` some."""
        switch, wanted = survey.switches[BURSTS], np.ones(WIDTH, dtype=bool)
        wanted[list(but)] = False
        tried = survey.long_runs[
            wanted[survey.slot[switch.misses[switch.runs.bounds[survey.long_runs]]] % WIDTH]
        ]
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
            self.chance,
        )
        moved = tried[hop(bursts, tried, rates, survey.hits, self.x, ou, rng)]
        if len(moved):
            own = np.concatenate([np.arange(*switch.runs.bounds[run : run + 2]) for run in moved])
            self.draw_batch(
                survey,
                BURSTS,
                Batch(switch.runs.select(own), own.astype(np.int32), switch.misses[own]),
                rates,
                rng,
            )

    def _flip(self, survey: Survey, layer: Layer, changed: NDArray[np.intp]) -> None:
        if not len(changed):
            return
        switch, off = survey.switches[layer], self.off[layer]
        flip_states(switch.runs, switch.is_summed, self.weights[layer], off, changed)
        self.silenced[switch.misses[changed]] += np.where(off[changed], 1, -1).astype(np.int8)

    def charge_misses(self, survey: Survey, rng: np.random.Generator) -> None:
        """Draw, for each miss that no chain silences, whether the profile or the efficiency lost it."""
        _count_misses(survey.slot, survey.survival, self.chance, self.silenced, self.misses, rng)

    def set_curves(self, survey: Survey, x: Singles) -> None:
        """Take new curves."""
        self.x, self.miss = x, miss_chances(x)
        self.efficiency = _mean_and_sd(self.miss)[:, :N_BINS]
        _miss_chances(survey.slot, survey.survival, self.miss, self.chance)

    def gap_days(self, survey: Survey) -> float:
        """The time in gaps, if each ends halfway between two flags."""
        off = np.logical_or.reduce([off for layer, off in self.off.items() if layer.first == GAPS.first])
        return _days_off(survey.switches[GAPS].runs, off)

    def draw_intervals(
        self, survey: Survey, rates: dict[str, Rates], rng: np.random.Generator, gaps_only: bool = False
    ) -> dict[int, Floats]:
        """The starts and ends of the present outages in continuous time, by index into SCOPES."""
        found: dict[int, Floats] = {}
        for layer, switch in survey.switches.items():
            if gaps_only and layer.first:
                continue
            inside = switch.runs.flag[self.off[layer]]
            cuts = np.searchsorted(inside, switch.starts)
            for chain, (first, end) in enumerate(zip(switch.starts, switch.starts[1:] - 1, strict=False)):
                if end > first:
                    own, scope = inside[cuts[chain] : cuts[chain + 1]] - first, layer.first + chain
                    drawn = draw_gaps(switch.t[first:end], own, rates[layer.family], rng)
                    found[scope] = union(found[scope], drawn) if scope in found else drawn
        return found


@njit(cache=True, nogil=True)
def _gather(
    own: NDArray[np.int32], misses: NDArray[np.int32], chance: Singles, silenced: NDArray[np.int8], off: Bools
) -> Singles:
    result = np.empty(len(own), dtype=np.float32)
    for i in range(len(own)):
        result[i] = 1 if silenced[misses[i]] > off[own[i]] else chance[misses[i]]
    return result


@njit(cache=True, nogil=True, fastmath={"reassoc"})
def _days_off(runs: MissRuns, off: Bools) -> float:
    total = 0.0
    for i in range(len(off)):
        if off[i]:
            total += runs.before[i] * (runs.before[i] < 1e6) + runs.after[i] * (runs.after[i] < 1e6)
    return total / 2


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
def _miss_chances(slot: NDArray[np.int32], survival: Singles, miss: Singles, chance: Singles) -> None:
    for i in range(len(slot)):
        chance[i] = (np.float32(1) - survival[i]) + survival[i] * miss.flat[slot[i]]


@njit(cache=True, nogil=True)
def _count_misses(
    slot: NDArray[np.int32],
    survival: Singles,
    chance: Singles,
    silenced: NDArray[np.int8],
    misses: Singles,
    rng: np.random.Generator,
) -> None:
    for i in range(misses.size):
        misses.flat[i] = 0
    for i in range(len(slot)):
        if not silenced[i]:
            misses.flat[slot[i]] += survival[i] == 1 or rng.random() * chance[i] > 1 - survival[i]
