"""The evidence that a loss is shared by several bins, and is no coincidence of their own curves.

It is the log of a likelihood ratio, of a dip in all bins to each bin dipping by itself with a chance π:

    Σ_bins g − log(1 − π + π exp g)

Here g is the log-likelihood that the bin gains by the dip. A bin can add at most −log π, however much it
lost. π is the share of the survey's windows of that length in which the bin's loss, z = (expected − detected)
/ √(variance + ½), is at least half as large. So a bin with a wild curve, or with many bursts, counts little.

A gap or an outage of a row also takes from all bins, but as one run of misses in each row. So only flags that
follow a detection in their row are counted. That leaves the rate in a dip as it is, and such a run with one
miss.
"""

import numpy as np
from numpy.typing import NDArray

from gaiastate.models.flags import N_ROWS, Flags

type Floats = NDArray[np.float64]

_OVERLAP = 8  # windows that begin within the length of one


def follows_detection(flags: Flags) -> NDArray[np.bool_]:
    """Whether the flag before each, in its CCD row, is a detection."""
    order = np.argsort(flags.site % np.int8(N_ROWS), kind="stable")
    follows = np.ones(len(order), dtype=bool)
    follows[order[1:]] = flags.detected[order[:-1]]
    return follows


class Coincidences:
    """For counts of detections and flags, and the usual chance of a detection; each (cell, bin)."""

    def __init__(self, hits: Floats, tries: Floats, chance: Floats) -> None:
        terms = np.stack([tries * chance - hits, tries * chance * (1 - chance)])
        self._sums = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))

    def evidence(self, start: int, end: int, gain: Floats) -> float:
        """For a dip in these cells, by which each bin would `gain` so much log-likelihood."""
        length, cells = end - start, self._sums.shape[1] - 1
        others = np.arange(0, cells - length + 1, step := max(1, length // _OVERLAP))
        starts = np.append(start, others[np.abs(others - start) >= length])
        lost, variance = self._sums[:, starts + length] - self._sums[:, starts]
        z = lost / np.sqrt(variance + 0.5)
        # Overlapping windows count as fractions of one, and the dip's own as half a case.
        weight = step / length
        alone = (0.5 + weight * (z[1:] >= z[0] / 2).sum(axis=0)) / (1 + weight * (len(starts) - 1))
        return float(np.sum(gain - np.logaddexp(np.log1p(-alone), np.log(alone) + gain)))
