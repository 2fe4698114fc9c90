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
        flat = np.ravel(t)
        return self._alone.off(flat, np.zeros(len(flat), np.int8), np.zeros((1, 1), np.intp)).reshape(
            np.shape(t)
        )

    @cached_property
    def _alone(self) -> "Chains":
        return Chains([self])

    def covers(self, draw: int, t: Floats) -> NDArray[np.bool_]:
        """Whether one draw is off at each time."""
        part = slice(*np.searchsorted(self.draw, [draw, draw + 1]))
        return np.searchsorted(self.start[part], t, side="right") > np.searchsorted(self.end[part], t)


class Chains:
    """Several chains' steps, laid end to end so that one pass serves transits that have different chains."""

    def __init__(self, chains: Sequence[Intervals]) -> None:
        padded = [np.column_stack([np.append(part.steps[0], np.inf), part.steps[1]]) for part in chains]
        self._steps = np.concatenate([np.empty((0, 2)), *padded])
        self._origin = min((part[0, 0] for part in padded if len(part) > 1), default=0.0)
        slots = [((part[:-1, 0] - self._origin) * _SLOTS_PER_DAY).astype(np.intp) for part in padded]
        size, done = 1 + max((part[-1] for part in slots if len(part)), default=0), 0
        self._first = np.empty((len(chains), size + 1), np.int32)  # the first step that is not before a slot
        for chain, own in enumerate(slots):
            self._first[chain] = done + np.append(0, np.cumsum(np.bincount(own, minlength=size)))
            done += len(own) + 1

    def off(self, t: Floats, kind: NDArray[np.integer], acting: NDArray[np.intp]) -> Floats:
        """The probability that any of its chains is off at each time.

        Args:
            kind: For each time, a row of `acting`.
            acting: (kind, place), indices of chains; −1 in unused places.
        """
        t = np.require(t, float, ["C", "W"])
        return _any_off(t, kind.astype(np.int8), acting, self._steps, self._first, self._origin)


@njit(cache=True, nogil=True)
def _any_off(
    t: Floats,
    kind: NDArray[np.int8],
    acting: NDArray[np.intp],
    steps: Floats,
    first: NDArray[np.int32],
    origin: float,
) -> Floats:
    result = np.zeros(len(t))
    for place in range(acting.shape[1]):
        for i in range(len(t)):
            chain = acting[kind[i], place]
            if chain >= 0:
                step = first[chain, int(min(max((t[i] - origin) * _SLOTS_PER_DAY, 0), first.shape[1] - 1))]
                while steps[step, 0] <= t[i]:
                    step += 1
                result[i] += (1 - result[i]) * steps[step, 1]
    return result
