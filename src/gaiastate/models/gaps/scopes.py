"""The two-state chains that can switch detection off, and the flags on which each acts.

Chain 0 is the gaps, which act on everything. The others come in families that share two time scales.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.models.flags import N_ROWS, Flags
from gaiastate.models.options import ModelOptions


class Scope(NamedTuple):
    """What one chain acts on."""

    family: str  # the prefix of its time scales' names
    ccd_row: int = 0  # 0 for all
    cleaned: bool | None = None  # None for stars of both kinds

    def covers(self, flags: Flags) -> NDArray[np.bool_]:
        """Whether it acts on each flag."""
        chosen = np.ones(len(flags.t), dtype=bool) if self.cleaned is None else flags.cleaned == self.cleaned
        return chosen & (flags.site % N_ROWS == self.ccd_row - 1) if self.ccd_row else chosen


# Cleaning takes out many short stretches of single rows. They cannot be told from the rows' true outages
# in the same light curves, so cleaned stars have row chains of their own. Their all-row chain shares the
# time scales of the gaps, since an outage that only cleaned stars saw could be either.
SCOPES = (
    Scope(""),
    *(Scope("row_", row, cleaned=False) for row in range(1, N_ROWS + 1)),
    Scope("", cleaned=True),
    *(Scope("cleaned_row_", row, cleaned=True) for row in range(1, N_ROWS + 1)),
)


def distinguish_samples(flags: Flags, options: ModelOptions) -> Flags:
    """The flags with `cleaned` cleared, unless the model tells samples apart and there are both kinds."""
    if options.samples and not flags.cleaned.all():
        return flags
    return flags._replace(cleaned=np.zeros(len(flags.t), dtype=bool))


def active_chains(options: ModelOptions, flags: Flags) -> list[int]:
    """Indices into `SCOPES`, for flags from `distinguish_samples`."""
    mixed = flags.cleaned.any()
    return [
        index
        for index, scope in enumerate(SCOPES)
        if (options.row_dips or not scope.ccd_row) and (mixed or not scope.cleaned)
    ]
