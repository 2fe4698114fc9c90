"""The share of transits that survive their place in the focal plane: a factor of the detection probability.

    site(field, row, bin) · column(field, row, offset) · edge(field, row, offset) · crowding(t, bin) · cleaned

The edge is a step at each side of a CCD, blurred by a fitted width and by the star's own position error.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.models.flags import N_SITES, Flags
from gaiastate.models.focal_plane.crowding import N_CLASSES, crowding_class

type Floats = NDArray[np.float64]

COLUMN_WIDTH, N_COLUMNS = 3.0, 120  # arcsec; together they span a row


class Profile(NamedTuple):
    """The fitted factors."""

    site: Floats  # (site, bin)
    column: Floats  # (site, N_COLUMNS)
    edge: Floats  # (site, 2) arcsec from the row's centre to its low and high edge
    blur: float  # arcsec
    floor: float  # the share that survives beyond an edge
    cleaned: float  # the share that survives cleaning
    crowding: Floats  # (class, bin)

    def survival(self, flags: Flags) -> Floats:
        """The factor for each flag."""
        share = self.site[flags.site, flags.mag_bin] * self.column[flags.site, column_index(flags.offset)]
        if self.crowding.min() < 1:
            share *= self.crowding[crowding_class(flags.t), flags.mag_bin]
        near = np.flatnonzero(np.abs(flags.offset) > self.edge.min() - 6 * (self.blur + flags.offset_error))
        offset = flags.offset[near]
        inside = self.edge[flags.site[near], (offset > 0).astype(int)] - np.abs(offset)
        share[near] *= self.floor + (1 - self.floor) * ndtr(
            inside / np.hypot(self.blur, flags.offset_error[near])
        )
        return np.where(flags.cleaned, self.cleaned * share, share)


def column_index(offset: NDArray[np.float32]) -> NDArray[np.intp]:
    """The strip of a row in which each offset lies."""
    return np.clip(offset / COLUMN_WIDTH + N_COLUMNS / 2, 0, N_COLUMNS - 1).astype(np.intp)


def flat_profile() -> Profile:
    """The profile of a model without one: everything survives."""
    ones = np.ones((N_SITES, N_BINS)), np.ones((N_SITES, N_COLUMNS))
    return Profile(*ones, np.full((N_SITES, 2), math.inf), 1.0, 1.0, 1.0, np.ones((N_CLASSES, N_BINS)))
