"""The forward algorithm of the gap chain as a `pytensor.scan`, which sums out the path.

`GapChain` runs it down all flags. The sampler runs it down runs of misses, which are independent: those are
laid end to end in columns, each followed by its detection, and one scan steps down all columns at once.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray

from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.runs import MissRuns

type Floats = NDArray[np.float64]


def _step(
    begin: Any, finish: Any, if_gap: Any, if_observing: Any, gap: Any, observing: Any
) -> tuple[Any, ...]:
    """One flag: P(gap) and P(observing) given the flags so far, and the probability of this flag."""
    gap, observing = (
        if_gap * (gap * (1 - finish) + observing * begin),
        if_observing * (observing * (1 - begin) + gap * finish),
    )
    chance = gap + observing
    return gap / chance, observing / chance, chance


def switching(rates: Rates, dt: Any) -> tuple[Any, Any]:
    """The probabilities that a gap has begun, and that one has finished, after each interval."""
    return -rates[0] * pt.expm1(-rates[1] * dt), -rates[2] * pt.expm1(-rates[3] * dt)


def forward(rates: Rates, dt: Any, if_gap: Any, if_observing: Any) -> Any:
    """log P(flag | the flags before it), along the first axis, starting outside a gap.

    Args:
        dt: Days since the flag before.
        if_gap: The probability of the flag in a gap: 0 for a detection, 1 for a miss.
        if_observing: Its probability outside one.
    """
    begin, finish = switching(rates, dt)
    start = pt.zeros_like((begin * if_observing)[0], dtype="float64")
    *_, chances = pytensor.scan(
        _step,
        sequences=[begin, finish, if_gap, if_observing],
        outputs_info=[start, start + 1, None],
        return_updates=False,
    )
    return pt.log(chances)


class ScanLayout(NamedTuple):
    """Where runs of misses sit in the scan."""

    dt: Floats  # (step, column) days since the entry above; 0 in padding
    if_gap: Floats  # (step, column) 0 at a detection, else 1
    place: NDArray[np.intp]  # (miss,) its index in the flattened (step, column)

    def if_observing(self, chance: NDArray[np.float32]) -> Floats:
        """The table that holds the `chance` of each miss outside a gap. A detection's is left out."""
        table = np.ones(self.dt.shape)
        table.flat[self.place] = chance
        return table


def lay_out(runs: MissRuns) -> ScanLayout:
    """Pack the runs into columns of about equal length."""
    sizes = np.diff(runs.bounds) + 1
    offsets = np.cumsum(sizes) - sizes
    column = offsets // sizes.max(initial=16)
    top = offsets - offsets[np.searchsorted(column, column)]
    shape = (int((top + sizes).max(initial=1)), int(column.max(initial=0)) + 1)
    steps = np.arange(sizes.sum()) - np.repeat(offsets - top, sizes)
    place = steps * shape[1] + np.repeat(column, sizes)
    closing = np.zeros(len(place), dtype=bool)
    closing[offsets + sizes - 1] = True
    dt, if_gap = np.zeros(shape), np.ones(shape)
    dt.flat[place[~closing]], dt.flat[place[closing]] = runs.before, runs.after[runs.bounds[1:] - 1]
    if_gap.flat[place[closing]] = 0
    return ScanLayout(dt, if_gap, place[~closing])


def compile_scan() -> Any:
    """(rates, dt, if_gap, if_observing) -> the log-probability of laid-out runs. `rates` has shape (4,)."""
    rates, tables = pt.dvector(), pt.dmatrices(3)
    total = forward((rates[0], rates[1], rates[2], rates[3]), *tables).sum()
    return pytensor.function([rates, *tables], total, trust_input=True)
