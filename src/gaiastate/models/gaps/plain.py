"""Runs of misses so long that they are plainly gaps."""

import numpy as np
from numpy.typing import NDArray

from gaiastate.models.flags import Flags

type Bools = NDArray[np.bool_]

_PLAIN = 63  # misses
_LONG, _ENDS, _PER_BIN = 256, 32, 8  # misses: in a run that is thinned; kept at each end; kept of each bin
_WIDEST = 0.01  # days; every such step keeps a miss


def _runs(missed: Bools) -> NDArray[np.intp]:
    """The first flag of each run and the flag after it, (run, 2)."""
    return np.flatnonzero(np.diff(missed, prepend=False, append=False)).reshape(-1, 2)


def plainly_off(flags: Flags) -> Bools:
    """Whether each flag lies in a gap, or for cleaned stars in a cleaned period."""
    plain = np.zeros(len(flags.t), dtype=bool)
    for scope in (slice(None), np.flatnonzero(flags.cleaned)):
        missed = ~flags.detected[scope]
        lengths = np.diff(_runs(missed))[:, 0]
        missed[missed] = np.repeat(lengths >= _PLAIN, lengths)
        plain[scope] |= missed
    return plain


def telling_misses(flags: Flags) -> Bools:
    """Whether each flag is a miss that says something new, as most of those deep inside a gap do not.

    A chain in continuous time is as likely to stay off past a few flags as past many. All that is lost is the
    proof that it was not on for a moment between two that are kept.
    """
    missed = ~flags.detected
    runs = _runs(missed)
    for first, end in runs[np.diff(runs)[:, 0] >= _LONG] + np.array([_ENDS, -_ENDS]):
        missed[first:end] = np.diff(np.floor(flags.t[first - 1 : end] / _WIDEST)) > 0
        for mag_bin in np.unique(flags.mag_bin[first:end]):
            own = first + np.flatnonzero(flags.mag_bin[first:end] == mag_bin)
            missed[own[:: max(1, len(own) // _PER_BIN)]] = True
    return missed
