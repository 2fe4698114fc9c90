"""Which of a layer's runs are summed out, and how often each is redrawn: by how doubtful it looks.

A run that is held at its drawn states is as exact as one that is summed out, and costs nothing. The chain
mixes as well if such runs seldom change.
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
# Runs in doubt are redrawn in every sweep, up to a number of misses. The next take turns.
_LEAST_ODDS, _MOST_ALWAYS, _FEW_MISSES = 1e-4, 40_000, 3000
_PER_TURN, _MOST_TURNS, _MOST_GAP_TURNS = 3000, 16, 6
_IN_TURNS, _SPOT_CHECKS = 48_000, 1500  # misses that take turns; runs that a sweep picks from all after them
_LIKELY = 3.0  # log-odds
_UNINFORMATIVE = 0.5  # a run that is this likely without any outage, in -log, says next to nothing


class Rota(NamedTuple):
    """For each miss, how its run is treated."""

    summed: Bools
    always: Bools  # the summed runs among them
    turn: NDArray[np.int8]  # -1 for none
    rarity: float  # a spot check picks one in this many of the runs left out; 0 if there are none


def share_out(
    layer: Layer, runs: MissRuns, chance: NDArray[np.floating], typical: tuple[float, float]
) -> Rota:
    """From a guess at the `chance` of each miss while the layer is on, and at its q and r."""
    starts, lengths, (q, r) = runs.bounds[:-1], np.diff(runs.bounds), typical
    before, after = (np.clip(dt, 1e-9, r) for dt in (runs.before[starts], runs.after[runs.bounds[1:] - 1]))
    evidence = surprise(chance, runs.bounds)
    log_odds = np.log(before * after / (q * r)) + evidence
    # A run that looks like a sure outage may yet be a dip in x, or another layer's. Only a plain gap is sure.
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
    waiting = leading(rest, _IN_TURNS)
    left = len(rest) - waiting.sum()
    count = min(1 + lengths[waiting].sum() // _PER_TURN, _MOST_GAP_TURNS if layer == GAPS else _MOST_TURNS)
    turn = np.where(waiting, np.arange(len(starts)) // 64 % count, -1).astype(np.int8)
    rarity = max(left / _SPOT_CHECKS, 1.0) if left else 0.0
    return Rota(summed.repeat(lengths), always.repeat(lengths), turn.repeat(lengths), rarity)
