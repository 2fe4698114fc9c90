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
    cleaned_only: bool = False

    def covers(self, flags: Flags) -> NDArray[np.bool_]:
        """Whether it acts on each flag."""
        chosen = flags.cleaned if self.cleaned_only else np.ones(len(flags.t), dtype=bool)
        return chosen & (flags.site % N_ROWS == self.ccd_row - 1) if self.ccd_row else chosen


SCOPES = (
    Scope(""),
    *(Scope("row_", row) for row in range(1, N_ROWS + 1)),
    Scope("cleaned_", cleaned_only=True),
    *(Scope("cleaned_row_", row, cleaned_only=True) for row in range(1, N_ROWS + 1)),
)


def active_chains(options: ModelOptions, flags: Flags) -> list[int]:
    """Indices into `SCOPES`. Cleaning can be told from Gaia's own losses only beside uncleaned stars."""
    mixed = options.samples and flags.cleaned.any() and not flags.cleaned.all()
    return [
        index
        for index, scope in enumerate(SCOPES)
        if (options.row_dips or not scope.ccd_row) and (mixed or not scope.cleaned_only)
    ]
