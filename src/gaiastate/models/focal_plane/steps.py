"""A quantity of the commanded law, worked out once for each two-minute step at which it is wanted."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_BATCH, _STEPS_PER_DAY, _DAYS = 1 << 16, 720, 5500


class StepTable:
    """Of a `function` that gives `width` whole numbers from 1 to 255 for each time."""

    def __init__(self, function: Callable[[NDArray[np.float64]], np.ndarray], width: int = 1) -> None:
        self._function = function
        self._known = np.zeros((_DAYS * _STEPS_PER_DAY, width), dtype=np.uint8)  # 0 if not yet worked out

    def __call__(
        self, t: NDArray[np.float64], column: NDArray[np.integer] | np.integer | int = 0
    ) -> NDArray[np.uint8]:
        """The value in the middle of each time's step."""
        known, width = self._known, self._known.shape[1]
        at = width * (t * _STEPS_PER_DAY).astype(np.intp).clip(0, len(known) - 1) + column
        stored = known.take(at)
        if stored.all():
            return stored
        for first in range(0, len(t), _BATCH):
            part = at[first : first + _BATCH]
            new = np.unique(part[known.take(part) == 0] // width)
            known[new] = self._function((new + 0.5) / _STEPS_PER_DAY).reshape(len(new), width)
        return known.take(at)
