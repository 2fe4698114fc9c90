"""Draws of the times when a two-state chain is off."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from numpy.typing import NDArray

type Floats = NDArray[np.float64]

_SLOTS_PER_DAY = 32


@dataclass(frozen=True)
class Intervals:
    """Draws of the times when one two-state chain is off, in order of draw and then of time."""

    draw: NDArray[np.integer]
    start: Floats
    end: Floats
    n_draws: int

    @classmethod
    def from_draws(cls, draws: Sequence[Floats]) -> "Intervals":
        """From one array of shape (interval, 2) per draw."""
        start, end = np.concatenate(draws).T
        return cls(np.repeat(np.arange(len(draws)), [len(part) for part in draws]), start, end, len(draws))

    @cached_property
    def steps(self) -> tuple[Floats, Floats]:
        """The times when the probability of being off changes, and its value before each and after all."""
        times = np.concatenate([self.start, np.nextafter(self.end, np.inf)])
        order = np.argsort(times)
        return times[order], np.append(0, np.cumsum(np.where(order < len(self.start), 1, -1))) / self.n_draws

    def probability(self, t: Floats) -> Floats:
        """The share of draws that are off at each time."""
        return _look_up(np.require(t, float, ["C", "W"]).ravel(), *self.steps, self._first).reshape(
            np.shape(t)
        )

    @cached_property
    def _first(self) -> NDArray[np.int32]:
        """For each slot of time from the first step, how many steps came before it."""
        times = self.steps[0]
        slots = ((times - times[:1]) * _SLOTS_PER_DAY).astype(np.intp)
        return np.append(0, np.cumsum(np.bincount(slots))).astype(np.int32)

    def covers(self, draw: int, t: Floats) -> NDArray[np.bool_]:
        """Whether one draw is off at each time."""
        part = slice(*np.searchsorted(self.draw, [draw, draw + 1]))
        return np.searchsorted(self.start[part], t, side="right") > np.searchsorted(self.end[part], t)


@njit(cache=True, nogil=True)
def _look_up(t: Floats, times: Floats, shares: Floats, first: NDArray[np.int32]) -> Floats:
    result = np.zeros(len(t))
    for i in range(len(t) if len(times) else 0):
        if times[0] <= t[i] < times[-1]:
            step = first[int((t[i] - times[0]) * _SLOTS_PER_DAY)]
            while times[step] <= t[i]:
                step += 1
            result[i] = shares[step]
    return result
