"""The two-state chains that can switch detection off, and the flags on which each acts.

The terms are defined in docs/models.md. A *scope* is the set of flags of one chain. A *layer* is a set of
chains that share two time scales, and whose scopes do not overlap.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.models.flags import N_ROWS, Flags
from gaiastate.models.options import ModelOptions
from gaiastate.spacecraft.magnitude_bins import N_BINS


class Scope(NamedTuple):
    """What one chain acts on."""

    ccd_row: int = 0  # 0 for all
    cleaned: bool | None = None  # None for stars of both kinds
    mag_bin: int | None = None  # None for all

    def covers(self, flags: Flags) -> NDArray[np.bool_]:
        """Whether it acts on each flag."""
        chosen = np.ones(len(flags.t), dtype=bool) if self.cleaned is None else flags.cleaned == self.cleaned
        if self.mag_bin is not None:
            chosen &= flags.mag_bin == self.mag_bin
        return chosen & (flags.site % N_ROWS == self.ccd_row - 1) if self.ccd_row else chosen


# Fits' files refer to these by index, so new ones go at the end.
SCOPES = (
    Scope(),
    *(Scope(row, cleaned=False) for row in range(1, N_ROWS + 1)),
    Scope(cleaned=True),
    *(Scope(row, cleaned=True) for row in range(1, N_ROWS + 1)),
    *(Scope(mag_bin=mag_bin) for mag_bin in range(N_BINS)),
)


class Layer(NamedTuple):
    """Independent chains, one for each of `SCOPES[first : first + size]`."""

    name: str
    family: str  # the prefix of its time scales' names, q and r
    first: int
    size: int

    def chain(self, flags: Flags) -> NDArray[np.int8]:
        """Which of its chains acts on each flag, from 0; -1 for none."""
        scope = SCOPES[self.first]
        if scope.mag_bin is not None:
            return flags.mag_bin
        index = flags.site % np.int8(N_ROWS) if scope.ccd_row else np.zeros(len(flags.t), dtype=np.int8)
        return (
            index if scope.cleaned is None else np.where(flags.cleaned == scope.cleaned, index, np.int8(-1))
        )


GAPS = Layer("gaps", "", 0, 1)
SHORT_GAPS = Layer("short_gaps", "short_", 0, 1)
BRIEF_GAPS = Layer("brief_gaps", "brief_", 0, 1)
LONGER = {SHORT_GAPS: GAPS, BRIEF_GAPS: SHORT_GAPS}  # the layer with which each may exchange gaps
ROWS = Layer("row_outages", "row_", 1, N_ROWS)
# Cleaning takes out many short stretches of single rows. They cannot be told from the rows' true outages
# in the same light curves, so cleaned stars have row chains of their own. It also takes out whole periods.
CLEANED = Layer("cleaned_gaps", "cleaned_", 1 + N_ROWS, 1)
CLEANED_ROWS = Layer("cleaned_row_outages", "cleaned_row_", 2 + N_ROWS, N_ROWS)
BURSTS = Layer("bursts", "burst_", 2 + 2 * N_ROWS, N_BINS)


def distinguish_samples(flags: Flags, options: ModelOptions) -> Flags:
    """The flags with `cleaned` cleared, unless the model tells samples apart and there are both kinds."""
    if options.samples and not flags.cleaned.all():
        return flags
    return flags._replace(cleaned=np.zeros(len(flags.t), dtype=bool))


def active_layers(options: ModelOptions, flags: Flags) -> list[Layer]:
    """A model's layers, the gaps first, for flags from `distinguish_samples`."""
    mixed = bool(flags.cleaned.any())
    wanted = {
        GAPS: True,
        SHORT_GAPS: options.short_gaps,
        BRIEF_GAPS: options.short_gaps,
        CLEANED: mixed,
        ROWS: options.row_dips,
        CLEANED_ROWS: options.row_dips and mixed,
        BURSTS: options.bursts,
    }
    return [layer for layer, active in wanted.items() if active]
