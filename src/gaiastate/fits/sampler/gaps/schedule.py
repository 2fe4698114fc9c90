"""Which of a layer's runs of misses are summed out, and how often each is redrawn.

Runs are ranked by how near to even their odds of holding an outage are, at a first guess of the parameters:

    odds = (time before the run / q) (time after it / r) / P(its misses | no outage)

The most doubtful are summed out when q and r are drawn (collapsed Gibbs), and the others stay at their drawn
states. Either way the step is exact, and the chain mixes as well if those others seldom change. The doubtful
runs are redrawn in every sweep, the next in a fixed cycle of sweeps, and the rest by a random scan.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from gaiastate.models.gaps.runs import MissRuns, surprise
from gaiastate.models.gaps.scopes import CLEANED, GAPS, Layer

type Bools = NDArray[np.bool_]

# How many misses are summed out when time scales are drawn: by the scan, by the kernel, and in one run.
MOST_SCANNED, MOST_SUMMED, LONGEST_SUMMED = 2048, 20_000, 31
# Outside the scan more are summed, up to a limit, until the doubt in the rest is this share of all outages.
_HELD_DOUBT, _MOST_NEEDED = 0.01, 160_000
# Runs in doubt are redrawn in every sweep, up to a number of misses. The next are redrawn in a cycle.
_LEAST_ODDS, _MOST_ALWAYS, _FEW_MISSES = 1e-4, 40_000, 3000
_PER_PHASE, _MOST_PHASES, _MOST_GAP_PHASES = 3000, 16, 6
_MOST_CYCLED, _RANDOM_RUNS = 48_000, 1500  # misses in the cycle; runs that the random scan picks in a sweep
_LIKELY = 3.0  # log-odds
_UNINFORMATIVE = 0.5  # a run that is this likely without any outage, in -log, says next to nothing


class Schedule(NamedTuple):
    """For each miss, how its run is treated."""

    summed: Bools
    always: Bools  # redrawn in every sweep, as all summed runs are
    phase: NDArray[np.int8]  # the sweep of the cycle that redraws it; -1 for none
    one_in: float  # the random scan picks one in this many of the remaining runs; 0 if there are none


def schedule_runs(
    layer: Layer, runs: MissRuns, chance: NDArray[np.floating], typical: tuple[float, float]
) -> Schedule:
    """Rank the runs, from a guess at the `chance` of each miss while the layer is on, and at its q and r."""
    starts, lengths, (q, r) = runs.bounds[:-1], np.diff(runs.bounds), typical
    before, after = (np.clip(dt, 1e-9, r) for dt in (runs.before[starts], runs.after[runs.bounds[1:] - 1]))
    evidence = surprise(chance, runs.bounds)
    log_odds = np.log(before * after / (q * r)) + evidence
    # A run that looks like a sure outage may yet be a dip in x, or another layer's. Only a long gap is sure.
    doubted = np.minimum(log_odds, _LIKELY + log_odds / 1000) if layer not in (GAPS, CLEANED) else log_odds
    certainty = np.abs(np.where(lengths > LONGEST_SUMMED, doubted, np.minimum(doubted, _LIKELY)))
    certainty += 20 * (evidence < _UNINFORMATIVE)
    doubtful = np.flatnonzero((certainty < -np.log(_LEAST_ODDS)) | (len(chance) <= _FEW_MISSES))
    doubtful = doubtful[np.argsort(certainty[doubtful], kind="stable")]

    def leading(order: NDArray[np.intp], misses: int) -> Bools:
        chosen = np.zeros(len(lengths), dtype=bool)
        chosen[order[np.cumsum(lengths[order]) <= misses]] = True
        return chosen

    outage = expit(log_odds)
    held = np.cumsum((outage * (1 - outage))[doubtful[::-1]])[::-1]  # the variance of their number
    needed = min(lengths[doubtful][held > 2 + _HELD_DOUBT * outage.sum()].sum(), _MOST_NEEDED)
    most = MOST_SCANNED if layer == GAPS else max(MOST_SUMMED, needed)
    summed = leading(doubtful[lengths[doubtful] <= LONGEST_SUMMED], most)
    always = summed | leading(doubtful, max(_MOST_ALWAYS, most))

    rest = np.flatnonzero(~always)
    urgency = np.where(lengths > LONGEST_SUMMED, 0, log_odds.clip(max=0)).astype(np.int16)[rest]
    rest = rest[np.argsort(-urgency, kind="stable")]
    cycled = leading(rest, _MOST_CYCLED)
    left = len(rest) - cycled.sum()
    count = min(1 + lengths[cycled].sum() // _PER_PHASE, _MOST_GAP_PHASES if layer == GAPS else _MOST_PHASES)
    phase = np.where(cycled, np.arange(len(starts)) // 64 % count, -1).astype(np.int8)
    one_in = max(left / _RANDOM_RUNS, 1.0) if left else 0.0
    return Schedule(summed.repeat(lengths), always.repeat(lengths), phase.repeat(lengths), one_in)
