"""Which gaps the posterior, the baseline and ESA's list share, counted in gaps and in transits."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gaiastate.models.flags import Flags
from gaiastate.spacecraft.esa_gaps import gap_rows

type Spans = NDArray[np.float64]  # (span, 2) times at Gaia

FEWEST_TO_FIND = 10  # predicted transits in a gap


class Tally(NamedTuple):
    """The flags in each of the pieces into which the edges of some spans cut time."""

    edges: NDArray[np.float64]  # piece i ends at edge i; the last has no end
    transits: NDArray[np.int64]
    detections: NDArray[np.int64]

    def covered(self, spans: Spans) -> NDArray[np.bool_]:
        """Whether each piece lies in any of the spans."""
        opened, closed = (np.bincount(i, minlength=len(self.transits)) for i in self._pieces(spans))
        return np.cumsum(opened - closed) > 0

    def within(self, spans: Spans, counts: NDArray[np.int64]) -> NDArray[np.int64]:
        """The sum over each span of a count per piece."""
        first, last = self._pieces(spans)
        total = np.append(0, np.cumsum(counts))
        return total[last] - total[first]

    def _pieces(self, spans: Spans) -> NDArray[np.intp]:
        return np.searchsorted(self.edges, spans.T, side="right")


class EsaScore(NamedTuple):
    """One fit against ESA's list."""

    empty: int  # ESA's periods with enough predicted transits and no detection
    found: int  # those of them that have most of their transits in the fit's gaps
    listed: float | None  # the share of the transits in the fit's gaps that lie in ESA's periods


def esa_spans(release: str, start: float, end: float) -> tuple[Spans, list[str]] | None:
    """ESA's photometry periods that reach into a span, and their descriptions; None if there is no list."""
    if release not in ("dr2", "dr3"):
        return None
    rows = [row for row in gap_rows(release) if row.end > start and row.start < end]
    return np.reshape([(row.start, row.end) for row in rows], (-1, 2)), [row.description for row in rows]


def tally(batches: Iterable[Flags], lists: Iterable[Spans]) -> Tally:
    """Count flags so that any question about these lists of spans has an exact answer."""
    edges = np.unique(np.concatenate([spans.ravel() for spans in lists]))
    counts = np.zeros((2, len(edges) + 1), dtype=np.int64)
    for flags in batches:
        piece = np.searchsorted(edges, flags.t, side="right")
        counts += [np.bincount(part, minlength=len(edges) + 1) for part in (piece, piece[flags.detected])]
    return Tally(edges, *counts)


def overlaps(spans: Spans, others: Spans) -> NDArray[np.float64]:
    """The time that each span shares with each of the others."""
    shared = np.minimum.outer(spans[:, 1], others[:, 1]) - np.maximum.outer(spans[:, 0], others[:, 0])
    return np.maximum(shared, 0)


def esa_score(counts: Tally, gaps: Spans, esa: Spans) -> EsaScore:
    """Score a list of gaps against ESA's."""
    transits, in_gaps = counts.within(esa, counts.transits), counts.transits * counts.covered(gaps)
    empty = (transits >= FEWEST_TO_FIND) & (counts.within(esa, counts.detections) == 0)
    found = empty & (2 * counts.within(esa, in_gaps) > transits)
    listed = float(in_gaps[counts.covered(esa)].sum() / in_gaps.sum()) if in_gaps.any() else None
    return EsaScore(int(empty.sum()), int(found.sum()), listed)


def agreement_table(counts: Tally, fits: Mapping[str, Spans], esa: Spans | None) -> pd.DataFrame:
    """Gaps by the fits that found them; gaps of two fits that overlap count as one.

    The columns are `gaps`, `days`, `transits` and, with ESA's list, `listed`: the gaps that overlap it.
    """
    merged = _merge(np.concatenate(list(fits.values())))
    by = np.array([overlaps(merged, spans).any(axis=1) for spans in fits.values()])
    kinds = {
        f"{name} only" if len(fits) > 1 else name: own & (by.sum(axis=0) == 1)
        for name, own in zip(fits, by, strict=True)
    }
    if len(fits) > 1:
        kinds = {"both": by.all(axis=0)} | kinds
    columns = {
        "gaps": np.ones(len(merged), dtype=int),
        "days": merged[:, 1] - merged[:, 0],
        "transits": counts.within(merged, counts.transits),
    }
    if esa is not None:
        columns["listed"] = overlaps(merged, esa).any(axis=1)
    rows = {kind: [values[own].sum() for values in columns.values()] for kind, own in kinds.items()}
    if esa is not None:
        alone = esa[~overlaps(esa, merged).any(axis=1)]
        days, transits = np.diff(_merge(alone)).sum(), counts.transits[counts.covered(alone)].sum()
        rows["ESA only"] = [len(alone), days, transits, len(alone)]
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(columns))


def _merge(spans: Spans) -> Spans:
    if not len(spans):
        return spans
    start, end = spans[np.argsort(spans[:, 0])].T
    reach = np.maximum.accumulate(end)
    apart = start[1:] >= reach[:-1]
    return np.column_stack([start[np.append(True, apart)], reach[np.append(apart, True)]])
