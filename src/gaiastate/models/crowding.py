"""A loss by magnitude and by how near the two fields point to the Galactic plane and centre."""

import numpy as np

from gaiastate.data_prep.magnitude_bins import N_BINS
from gaiastate.models.flags import Flags
from gaiastate.models.profile import Profile
from gaiastate.spacecraft.pointing import commanded

_CENTRE, _POLE = np.array([-0.0548756, -0.8734371, -0.483835]), np.array([-0.8676661, -0.1980764, 0.4559838])


def _group(flags: Flags) -> np.ndarray:
    fields = (
        commanded().direction(flags.t, np.full(len(flags.t), f), np.zeros(len(flags.t))) for f in (0, 1)
    )
    density = sum(np.exp(1.5 * (u @ _CENTRE - 1) - np.abs(u @ _POLE) / 0.1) for u in fields)
    return np.clip(3 * np.log10(density + 1e-9) + 6.5, 0, 6).astype(int) * N_BINS + flags.mag_bin


def crowding_table(flags: Flags, expected: np.ndarray, use: np.ndarray) -> np.ndarray:
    """The share that survives in each class of crowding and bin, relative to the emptiest fields."""
    group = _group(flags)[use]
    seen, mean = (
        np.bincount(group, w[use], 7 * N_BINS).reshape(7, -1) + 200 for w in (flags.detected, expected)
    )
    return np.minimum(seen / mean / (seen / mean)[0], 1).ravel()


class Crowded(Profile):
    """A profile with the loss to crowding."""

    def with_table(self, table: np.ndarray) -> "Crowded":
        self.table = table
        return self

    def survival(self, flags: Flags) -> np.ndarray:
        return super().survival(flags) * self.table[_group(flags)]
