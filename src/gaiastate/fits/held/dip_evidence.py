"""Test whether several bins lost detections at once, more than independent bins would by chance.

In a window of time, a bin's loss is z = (expected − detected) / √(variance + ½). Its p-value is the share of
the survey's windows of that length in which its z is as large. That allows for the bin's own curve and
bursts, however wild they are. Fisher's method joins the k bins: −Σ log p follows Gamma(k) if they are
independent. Bonferroni's factor, the number of such windows in the survey, allows for the search.

A gap or an outage of a row also takes from all bins, but as one run of misses in each row. So the test counts
only flags that follow a detection in their row. That leaves the rate in a dip as it is, and such a run with
one miss.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc

from gaiastate.models.flags import N_ROWS, Flags

type Floats = NDArray[np.float64]

_OVERLAP = 8  # windows that begin within the length of one


def follows_detection(flags: Flags) -> NDArray[np.bool_]:
    """Whether the flag before each, in its CCD row, is a detection."""
    order = np.argsort(flags.site % np.int8(N_ROWS), kind="stable")
    follows = np.ones(len(order), dtype=bool)
    follows[order[1:]] = flags.detected[order[:-1]]
    return follows


class CoincidenceTest:
    """For counts of detections and flags, and the usual chance of a detection; each (cell, bin)."""

    def __init__(self, hits: Floats, tries: Floats, chance: Floats) -> None:
        expected = tries * chance
        terms = np.stack([expected - hits, expected * (1 - chance), expected])
        self._sums = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))

    def p_values(self, start: int, end: int) -> Floats:
        """The chance that independent bins lose as much as in these cells, somewhere in the survey.

        Returns:
            (bin,): for the bins from each one on.
        """
        length, cells = end - start, self._sums.shape[1] - 1
        others = np.arange(0, cells - length + 1, step := max(1, length // _OVERLAP))
        starts = np.append(start, others[np.abs(others - start) >= length])
        lost, variance, expected = self._sums[:, starts + length] - self._sums[:, starts]
        z, used = lost / np.sqrt(variance + 0.5), expected[0] > 1
        # Mid-p ranks, with overlapping windows counted as fractions of one.
        windows = 1 + (len(starts) - 1) * step / length
        p = (0.5 + (z[1:] >= z[0]).sum(axis=0) * step / length) / windows
        count, fisher = (terms[::-1].cumsum()[::-1] for terms in (used, -np.log(p) * used))
        return np.minimum(windows * gammaincc(np.maximum(count, 1), fisher), 1)
