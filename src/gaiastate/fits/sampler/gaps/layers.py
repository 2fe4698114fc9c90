"""The flags of one layer of chains, arranged once for the sampler."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.fits.sampler.gaps.known import NODES, observing_weights, tally
from gaiastate.fits.sampler.gaps.schedule import schedule_runs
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
    odds_factor: float = 1.0  # multiplies each run's odds of holding an outage


class LayerMisses(NamedTuple):
    """A layer's chains laid end to end, with an imagined detection after each."""

    starts: NDArray[np.intp]  # (chain + 1,) chain i has the entries from starts[i] to starts[i + 1] - 2
    runs: MissRuns
    misses: NDArray[np.int32]  # (miss,) its index among the survey's
    weights: Floats  # of the intervals before the flags, with no chain ever off; see `known`


class ArrangedLayer(NamedTuple):
    """A layer's chains, and which of their runs each sweep redraws."""

    layer: Layer
    starts: NDArray[np.intp]  # this and the next two are those of `LayerMisses`
    runs: MissRuns
    misses: NDArray[np.int32]
    is_summed: Bools  # (miss,) whether its run is summed out when q and r are drawn
    weights: Floats  # of the intervals that touch no summed run
    summed: Batch
    layout: ScanLayout | None  # of the summed runs, for the gaps
    always: Batch  # redrawn in every sweep
    cycle: list[Batch]  # one of these is redrawn in each sweep
    at_random: Bools  # (miss,) in none of those batches, and so left to the random scan
    one_in: float  # see `Schedule`

    def due(self, sweep: int | None, off: Bools, rng: np.random.Generator) -> Iterator[Batch]:
        """The batches to redraw in a sweep, from the states `off`. For None, they cover every run."""
        if sweep is None:
            batches = [Batch(self.runs, np.arange(len(self.misses), dtype=np.int32), self.misses)]
        else:
            batches = [self.always, *self.cycle[sweep % max(len(self.cycle), 1) :][:1]]
        yield from (batch for batch in batches if len(batch.own))
        if self.one_in and sweep is not None:
            yield self._random_scan(off, rng)

    def _random_scan(self, off: Bools, rng: np.random.Generator) -> Batch:
        """Random-scan Gibbs: a run with an outage is always picked, and any other with probability 1/k.

        Given that a run was picked, its odds of an outage are k times higher, and it is redrawn at those
        odds. So the step is exact, and unlikely outages come and go as fast as if every run were redrawn.
        """
        bounds, count = self.runs.bounds, len(self.runs.bounds) - 1
        picked = rng.choice(count, rng.binomial(count, 1 / self.one_in), replace=False, shuffle=False)
        inside = np.flatnonzero(off)
        holding = bounds.searchsorted(inside[self.at_random[inside]], side="right") - 1
        chosen = np.union1d(picked[self.at_random[bounds[picked]]], holding)
        end, lengths = bounds[chosen + 1], bounds[chosen + 1] - bounds[chosen]
        own = np.arange(lengths.sum()) + np.repeat(end - np.cumsum(lengths), lengths)
        return _batch(self, own)._replace(odds_factor=self.one_in)


def _batch(part: LayerMisses | ArrangedLayer, own: NDArray[np.intp]) -> Batch:
    """A copy of the runs that these misses make up."""
    return Batch(part.runs.select(own), own.astype(np.int32), part.misses[own])


def find_misses(
    t: Floats, detected: Bools, missed: Bools, chain: NDArray[np.int8], chains: int
) -> LayerMisses:
    """Follow each flag's `chain`, if not -1. A flag that is neither detected nor missed is left out."""
    starts, flag, before, after, misses, weights = _find_misses(t, detected, missed, chain, chains)
    return LayerMisses(starts, runs_of(flag, before, after), misses, weights)


@njit(cache=True, nogil=True)
def _find_misses(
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
    layer: Layer, found: LayerMisses, chance: NDArray[np.floating], typical: tuple[float, float]
) -> ArrangedLayer:
    """Arrange a layer, from a guess at its q and r and at the `chance` of each miss while it is on."""
    starts, runs, misses, weights = found
    schedule = schedule_runs(layer, runs, chance[misses], typical)
    summed, always = (_batch(found, np.flatnonzero(part)) for part in schedule[:2])
    cycle = [
        _batch(found, np.flatnonzero(schedule.phase == k)) for k in range(schedule.phase.max(initial=-1) + 1)
    ]
    around = np.concatenate([summed.runs.before, summed.runs.after[summed.runs.bounds[1:] - 1]])
    return ArrangedLayer(
        layer=layer,
        starts=starts,
        runs=runs,
        misses=misses,
        is_summed=schedule.summed,
        weights=weights - observing_weights(around),
        summed=summed,
        layout=lay_out(summed.runs) if layer == GAPS else None,
        always=always,
        cycle=cycle,
        at_random=~schedule.always & (schedule.phase < 0),
        one_in=schedule.one_in,
    )
