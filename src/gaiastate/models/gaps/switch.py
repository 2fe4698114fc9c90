"""The flags of one layer of chains, arranged once for the sampler."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from gaiastate.models.flags import Flags
from gaiastate.models.gaps.known import observing_weights
from gaiastate.models.gaps.runs import FAR, MissRuns, find_runs, intervals
from gaiastate.models.gaps.scan import ScanLayout, lay_out
from gaiastate.models.gaps.scopes import CLEANED, GAPS, Layer

type Floats = NDArray[np.float64]
type Bools = NDArray[np.bool_]

# How many misses are summed out when time scales are drawn. The other runs are held at their drawn states,
# which is as exact and keeps the cost constant. It mixes as well if they seldom change, so the runs that are
# summed out are those whose state is most in doubt.
MOST_SCANNED, MOST_SUMMED, _LONGEST_SUMMED = 2048, 20_000, 31
# Outside the scan more are summed, up to a limit, until the doubt in the rest is this share of all outages.
_HELD_DOUBT, _MOST_NEEDED = 0.01, 160_000
# Runs in doubt are redrawn in every sweep, up to a number of misses, and the rest take turns.
_LEAST_ODDS, _MOST_ALWAYS, _FEW_MISSES = 1e-4, 40_000, 3000
_PER_TURN, _MOST_TURNS, _MOST_GAP_TURNS = 3000, 16, 6
_LIKELY = 3.0  # log-odds
_UNINFORMATIVE = 0.5  # a run that is this likely without any outage, in -log, says next to nothing


class Batch(NamedTuple):
    """Some of a layer's runs, copied side by side."""

    runs: MissRuns
    own: NDArray[np.int32]  # (miss,) its index among the layer's
    misses: NDArray[np.int32]  # (miss,) its index among the survey's


class Switch(NamedTuple):
    """A layer's chains laid end to end, with an imagined detection between each and the next."""

    layer: Layer
    t: Floats  # (entry,)
    starts: NDArray[np.intp]  # (chain + 1,) chain i has the entries from starts[i] to starts[i + 1] - 2
    runs: MissRuns
    misses: NDArray[np.int32]  # (miss,) its index among the survey's
    is_summed: Bools  # (miss,)
    weights: Floats  # of the intervals that touch no summed run, with no chain ever off; see `known`
    summed: Batch
    layout: ScanLayout | None  # of the summed runs, for the gaps
    always: Batch  # the runs that every sweep redraws, the summed ones among them
    turns: list[Batch]  # the others


def plainly_off(flags: Flags) -> Bools:
    """Whether each miss lies in a run so long that it is a gap, or for cleaned stars a cleaned period."""
    plain = np.zeros(len(flags.t), dtype=bool)
    for scope in (slice(None), np.flatnonzero(flags.cleaned)):
        missed = ~flags.detected[scope]
        lengths = np.diff(np.flatnonzero(np.diff(missed, prepend=False, append=False)))[::2]
        own = np.zeros(len(missed), dtype=bool)
        own[missed] = np.repeat(lengths > 2 * _LONGEST_SUMMED, lengths)
        plain[scope] |= own
    return plain[~flags.detected]


def arrange_layer(layer: Layer, flags: Flags, chance: Floats, typical: tuple[float, float]) -> Switch:
    """Arrange a layer, from a guess at the `chance` of each miss while it is on, and at its q and r."""
    if layer.size == 1 and layer != CLEANED:
        t, detected, starts = flags.t, flags.detected, np.array([0, len(flags.t) + 1])
        misses, dt = np.arange(len(chance), dtype=np.int32), intervals(t)
    else:
        chain = layer.chain(flags)
        order = np.argsort(chain, kind="stable")[np.count_nonzero(chain < 0) :]
        ends = np.searchsorted(chain[order], np.arange(layer.size, dtype=np.int8), side="right")
        t, detected = np.insert(flags.t[order], ends, 0), flags.detected[order]
        misses = np.searchsorted(np.flatnonzero(~flags.detected), order[~detected]).astype(np.int32)
        del order
        starts, detected = np.append(0, ends + 1 + np.arange(layer.size)), np.insert(detected, ends, True)
        dt = intervals(t)
        dt[starts[:-1]] = dt[starts[1:] - 1] = FAR
        dt[-1] = 0
    runs = find_runs(dt, detected)
    is_summed, turn = _share_out(layer, runs, chance[misses], typical)
    dt[runs.flag[is_summed]] = dt[runs.flag[is_summed] + 1] = 0
    # The imagined detection that closes each chain is no evidence.
    weights = observing_weights(dt) - observing_weights(np.array([FAR])) * layer.size

    def batch(chosen: Bools) -> Batch:
        own = np.flatnonzero(chosen)
        return Batch(runs.select(own), own.astype(np.int32), misses[own])

    summed, turns = batch(is_summed), [batch(turn == k) for k in range(turn.max(initial=0) + 1)]
    layout = lay_out(summed.runs) if layer == GAPS else None
    return Switch(layer, t, starts, runs, misses, is_summed, weights, summed, layout, batch(turn < 0), turns)


def _share_out(
    layer: Layer, runs: MissRuns, chance: Floats, typical: tuple[float, float]
) -> tuple[Bools, NDArray[np.int8]]:
    """Whether to sum out each miss, and its turn or -1 for always, by how doubtful its run looks."""
    starts, lengths = runs.bounds[:-1], np.diff(runs.bounds)
    if not len(starts):
        return np.zeros(0, dtype=bool), np.zeros(0, dtype=np.int8)
    q, r = typical
    before, after = (np.clip(dt, 1e-9, r) for dt in (runs.before[starts], runs.after[runs.bounds[1:] - 1]))
    surprise = -np.add.reduceat(np.log(chance), starts)
    log_odds = np.log(before * after / (q * r)) + surprise
    # A run that looks like a sure outage may yet be a dip in x, or another layer's. Only a plain gap is sure.
    doubted = np.minimum(log_odds, _LIKELY + log_odds / 1000) if layer not in (GAPS, CLEANED) else log_odds
    certainty = np.abs(np.where(lengths > _LONGEST_SUMMED, doubted, np.minimum(doubted, _LIKELY)))
    certainty += 20 * (surprise < _UNINFORMATIVE)
    order = np.flatnonzero((certainty < -np.log(_LEAST_ODDS)) | (len(chance) <= _FEW_MISSES))
    order = order[np.argsort(certainty[order], kind="stable")]
    short = order[lengths[order] <= _LONGEST_SUMMED]
    summed, always = np.zeros((2, len(lengths)), dtype=bool)
    outages = expit(log_odds)
    held = np.cumsum((outages * (1 - outages))[order][::-1])[
        ::-1
    ]  # the variance of their number from here on
    needed = min(lengths[order][held > 2 + _HELD_DOUBT * outages.sum()].sum(), _MOST_NEEDED)
    most = MOST_SCANNED if layer == GAPS else max(MOST_SUMMED, needed)
    summed[short[np.cumsum(lengths[short]) <= most]] = True
    always[order[np.cumsum(lengths[order]) <= max(_MOST_ALWAYS, most)]] = True
    count = min(
        1 + int(lengths[~always].sum()) // _PER_TURN, _MOST_GAP_TURNS if layer == GAPS else _MOST_TURNS
    )
    turn = np.where(summed | always, -1, np.arange(len(starts)) // 64 % count).astype(np.int8)
    return np.repeat(summed, lengths), np.repeat(turn, lengths)
