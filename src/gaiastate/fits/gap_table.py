"""The list of gaps, from draws of the gap path."""

import numpy as np
from astropy import units
from astropy.table import Table

from gaiastate.spacecraft import clocks
from gaiastate.state.intervals import Intervals

FORMAT_VERSION = 1

_LISTED = 0.5  # the probability that a gap must reach
_JOINED = 0.1  # the probability below which two gaps are separate

_DESCRIPTIONS = {
    "start_rev": "posterior median of the start, in on-board revolutions",
    "end_rev": "posterior median of the end",
    "probability": "highest probability of a gap within it",
    "start_rev_low": "5% quantile of the start, given the gap",
    "start_rev_high": "95% quantile of the start",
    "end_rev_low": "5% quantile of the end",
    "end_rev_high": "95% quantile of the end",
    "start": "JD(TCB) - 2455197.5 at Gaia",
    "end": "JD(TCB) - 2455197.5 at Gaia",
    "start_utc": "UTC",
    "end_utc": "UTC",
}


def gap_table(gaps: Intervals) -> Table:
    """One row for each stretch of time in which a gap is more likely than not."""
    times, shares = gaps.steps
    changes = np.flatnonzero(np.diff(shares >= _JOINED))
    rows = []
    for rise, fall in changes.reshape(-1, 2):
        inside = shares[rise + 1 : fall + 1]
        likely = rise + np.flatnonzero(inside >= _LISTED)
        if len(likely):
            # A draw's edges are the outermost ones of its gaps that reach into the likely part.
            reach = np.flatnonzero((gaps.start < times[likely[-1] + 1]) & (gaps.end >= times[likely[0]]))
            firsts = np.flatnonzero(np.diff(gaps.draw[reach], prepend=-1))
            edges = gaps.start[reach[firsts]], gaps.end[reach[np.append(firsts[1:], len(reach)) - 1]]
            rows.append([inside.max(), *np.quantile(edges, [0.5, 0.05, 0.95], axis=1).T.ravel()])
    probability, *edge_times = np.reshape(rows, (-1, 7)).T
    start, start_low, start_high, end, end_low, end_high = edge_times
    revolutions = [
        clocks.t_to_rev(t).round(6) for t in (start, end, start_low, start_high, end_low, end_high)
    ]
    dates = [np.datetime_as_string(clocks.t_to_utc(t), unit="s").astype("U19") for t in (start, end)]
    days = [t.round(7) * units.day for t in (start, end)]
    return Table(
        [*revolutions[:2], probability.round(3), *revolutions[2:], *days, *dates],
        names=list(_DESCRIPTIONS),
        descriptions=_DESCRIPTIONS,
        meta={"format_version": FORMAT_VERSION},
    )
