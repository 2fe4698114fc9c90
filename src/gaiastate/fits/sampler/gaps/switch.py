"""The flags of one layer of chains, arranged once for the sampler."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler.gaps.known import NODES, observing_weights, tally
from gaiastate.fits.sampler.gaps.rota import share_out
from gaiastate.models.gaps.runs import FAR, MissRuns, runs_of
from gaiastate.models.gaps.scan import ScanLayout, lay_out
from gaiastate.models.gaps.scopes import GAPS, Layer

type Floats = NDArray[np.float64]
type Bools = NDArray[np.bool_]


class Batch(NamedTuple):
    """Some of a layer's runs, side by side."""

    runs: MissRuns
    own: NDArray[np.int32]  # (miss,) its index among the layer's
    misses: NDArray[np.int32]  # (miss,) its index among the survey's
    favour: float = 1.0  # see `draw_states`


class Traced(NamedTuple):
    """A layer's chains laid end to end, with an imagined detection after each."""

    starts: NDArray[np.intp]  # (chain + 1,) chain i has the entries from starts[i] to starts[i + 1] - 2
    runs: MissRuns
    misses: NDArray[np.int32]  # (miss,) its index among the survey's
    weights: Floats  # of the intervals before the flags, with no chain ever off; see `known`


class Switch(NamedTuple):
    """A layer's chains, and which of their runs each sweep redraws."""

    layer: Layer
    starts: NDArray[np.intp]  # this and the next two are those of `Traced`
    runs: MissRuns
    misses: NDArray[np.int32]
    is_summed: Bools  # (miss,)
    weights: Floats  # of the intervals that touch no summed run
    summed: Batch
    layout: ScanLayout | None  # of the summed runs, for the gaps
    always: Batch
    turns: list[Batch]
    resting: Bools  # (miss,) in none of those batches
    rarity: float  # see `Rota`

    def due(self, sweep: int | None, off: Bools, rng: np.random.Generator) -> Iterator[Batch]:
        """The batches to redraw in a sweep, from the states `off`. For None, they cover every run."""
        if sweep is None:
            batches = [Batch(self.runs, np.arange(len(self.misses), dtype=np.int32), self.misses)]
        else:
            batches = [self.always, *self.turns[sweep % max(len(self.turns), 1) :][:1]]
        yield from (batch for batch in batches if len(batch.own))
        if self.rarity and sweep is not None:
            yield self._spot_check(off, rng)

    def whole_runs(self, chosen: NDArray[np.intp]) -> Batch:
        """The batch of these runs, which are in order."""
        first, end = self.runs.bounds[chosen], self.runs.bounds[chosen + 1]
        lengths = end - first
        return _batch(self, np.arange(lengths.sum()) + np.repeat(end - np.cumsum(lengths), lengths))

    def _spot_check(self, off: Bools, rng: np.random.Generator) -> Batch:
        """Every resting run that holds an outage, and a random few of the others.

        Given that it was picked, a run's odds of an outage are `rarity` times higher. So this is an exact
        Gibbs step, in which unlikely outages come and go as fast as if every run were redrawn.
        """
        bounds, count = self.runs.bounds, len(self.runs.bounds) - 1
        picked = rng.choice(count, rng.binomial(count, 1 / self.rarity), replace=False, shuffle=False)
        inside = np.flatnonzero(off)
        holding = bounds.searchsorted(inside[self.resting[inside]], side="right") - 1
        chosen = np.union1d(picked[self.resting[bounds[picked]]], holding)
        return self.whole_runs(chosen)._replace(favour=self.rarity)


def _batch(part: Traced | Switch, own: NDArray[np.intp]) -> Batch:
    """A copy of the runs that these misses make up."""
    return Batch(part.runs.select(own), own.astype(np.int32), part.misses[own])


def trace(t: Floats, detected: Bools, missed: Bools, chain: NDArray[np.int8], chains: int) -> Traced:
    """Follow each flag's `chain`, if not -1. A flag that is neither detected nor missed is left out."""
    starts, flag, before, after, misses, weights = _trace(t, detected, missed, chain, chains)
    return Traced(starts, runs_of(flag, before, after), misses, weights)


@njit(cache=True, nogil=True)
def _trace(
    t: Floats, detected: Bools, missed: Bools, chain: NDArray[np.int8], chains: int
) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats, Floats, NDArray[np.int32], Floats]:
    entry, place = np.zeros(chains + 1, dtype=np.intp), np.zeros(chains + 1, dtype=np.intp)
    for i in range(len(t)):
        if chain[i] >= 0:
            entry[chain[i] + 1] += detected[i] or missed[i]
            place[chain[i] + 1] += missed[i]
    for k in range(chains):
        entry[k + 1] += entry[k] + 1
        place[k + 1] += place[k]
    starts, n, count = entry.copy(), place[-1], 0
    flag, misses = np.empty(n, dtype=np.intp), np.empty(n, dtype=np.int32)
    before, after, weights = np.empty(n), np.empty(n), np.zeros((4, len(NODES)))
    last, in_run = np.empty(chains), np.zeros(chains, dtype=np.bool_)
    for i in range(len(t)):
        k = chain[i]
        if k >= 0 and (detected[i] or missed[i]):
            dt = t[i] - last[k] if entry[k] > starts[k] else FAR
            tally(weights, np.intp(0), dt, 1.0)
            if in_run[k]:
                after[place[k] - 1] = dt
            if missed[i]:
                flag[place[k]], misses[place[k]], before[place[k]], after[place[k]] = entry[k], count, dt, FAR
                place[k] += 1
            last[k], in_run[k], entry[k] = t[i], missed[i], entry[k] + 1
        count += missed[i]
    return starts, flag, before, after, misses, weights


def arrange_layer(
    layer: Layer, traced: Traced, chance: NDArray[np.floating], typical: tuple[float, float]
) -> Switch:
    """From a guess at the `chance` of each of the survey's misses while it is on, and at its q and r."""
    starts, runs, misses, weights = traced
    rota = share_out(layer, runs, chance[misses], typical)
    summed, always = (_batch(traced, np.flatnonzero(part)) for part in rota[:2])
    turns = [_batch(traced, np.flatnonzero(rota.turn == k)) for k in range(rota.turn.max(initial=-1) + 1)]
    around = np.concatenate([summed.runs.before, summed.runs.after[summed.runs.bounds[1:] - 1]])
    return Switch(
        layer=layer,
        starts=starts,
        runs=runs,
        misses=misses,
        is_summed=rota.summed,
        weights=weights - observing_weights(around),
        summed=summed,
        layout=lay_out(summed.runs) if layer == GAPS else None,
        always=always,
        turns=turns,
        resting=~rota.always & (rota.turn < 0),
        rarity=rota.rarity,
    )
