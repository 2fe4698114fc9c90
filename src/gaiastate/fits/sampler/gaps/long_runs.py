"""Runs of misses so long that they are certainly gaps, and their thinning."""

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.sampler.gaps.schedule import LONGEST_SUMMED
from gaiastate.models.flags import Flags
from gaiastate.models.gaps.runs import stretches_of

type Bools = NDArray[np.bool_]

_CERTAIN = 2 * LONGEST_SUMMED + 1  # misses
_LONG, _ENDS, _PER_BIN = 256, 32, 8  # misses: in a run that is thinned; kept at each end; kept of each bin
_WIDEST = 0.01  # days; every such step keeps a miss


def certainly_off(flags: Flags) -> Bools:
    """Whether each flag lies in a gap, or for cleaned stars in a cleaned period."""
    certain = np.zeros(len(flags.t), dtype=bool)
    for scope in (slice(None), np.flatnonzero(flags.cleaned)):
        missed = ~flags.detected[scope]
        lengths = np.diff(stretches_of(missed))[:, 0]
        missed[missed] = np.repeat(lengths >= _CERTAIN, lengths)
        certain[scope] |= missed
    return certain


def thinned_misses(flags: Flags) -> Bools:
    """Whether each flag is a miss that the sampler keeps. Most of those deep inside a gap are left out.

    A chain in continuous time is as likely to stay off past a few flags as past many. All that is lost is the
    proof that it was not on for a moment between two that are kept.
    """
    missed = ~flags.detected
    runs = stretches_of(missed)
    for first, end in runs[np.diff(runs)[:, 0] >= _LONG] + np.array([_ENDS, -_ENDS]):
        missed[first:end] = np.diff(np.floor(flags.t[first - 1 : end] / _WIDEST)) > 0
        for mag_bin in np.unique(flags.mag_bin[first:end]):
            own = first + np.flatnonzero(flags.mag_bin[first:end] == mag_bin)
            missed[own[:: max(1, len(own) // _PER_BIN)]] = True
    return missed
