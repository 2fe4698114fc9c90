"""Draws of the times when a two-state chain is off."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from numpy.typing import NDArray

type Floats = NDArray[np.float64]

_PADDING = 3  # endless steps after each chain, as a look-up reads ahead before any branch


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
    """Several chains' steps, laid end to end so that one pass serves transits that have different chains.

    Each chain's span is cut into as many equal slots as it has steps, which makes a look-up all but direct.
    """

    def __init__(self, chains: Sequence[Intervals]) -> None:
        times, values, firsts, done = [np.empty(0)], [np.empty(0)], [np.empty(0, np.int32)], 0
        # Of each chain's slots: when they begin, their number a day, the last, and their place in `_first`.
        self._slots = np.zeros((len(chains), 4))
        for chain, (own, value) in enumerate(part.steps for part in chains):
            origin, span = (own[0], own[-1] - own[0] + 1) if len(own) else (0.0, 1.0)
            density = (len(own) + 1) / span
            counts = np.bincount(((own - origin) * density).astype(np.intp), minlength=len(own) + 1)
            self._slots[chain] = origin, density, len(own), sum(map(len, firsts))
            firsts.append((done + np.append(0, np.cumsum(counts))).astype(np.int32))
            times.append(np.append(own, np.full(_PADDING, np.inf)))
            values.append(np.append(value, np.zeros(_PADDING - 1)))
            done += len(own) + _PADDING
        self._steps = np.column_stack([np.concatenate(times), np.concatenate(values)])
        self._first = np.concatenate(firsts)  # the first step that is not before each slot

    def off(self, t: Floats, kind: NDArray[np.integer], acting: NDArray[np.intp]) -> Floats:
        """The probability that any of its chains is off at each time.

        Args:
            kind: For each time, a row of `acting`.
            acting: (kind, place), indices of chains; −1 in unused places.
        """
        t = np.require(t, float, ["C", "W"])
        return _any_off(t, kind.astype(np.uint8), acting, self._steps, self._first, self._slots)


@njit(cache=True, nogil=True)
def _any_off(
    t: Floats,
    kind: NDArray[np.uint8],
    acting: NDArray[np.intp],
    steps: Floats,
    first: NDArray[np.int32],
    slots: Floats,
) -> Floats:
    result, at = np.zeros(len(t)), np.empty(len(t), np.uint32)
    for place in range(acting.shape[1]):
        chains = acting[:, place].copy()
        own, used = slots[np.maximum(chains, 0)].ravel(), (chains >= 0) * 1.0
        for i in range(len(t)):  # short loops, so that their waits for memory overlap
            k = 4 * np.intp(kind[i])
            at[i] = np.uint32(min(max((t[i] - own[k]) * own[k + 1], 0.0), own[k + 2]) + own[k + 3])
        for i in range(len(t)):
            at[i] = first[at[i]]
        for i in range(len(t)):
            at[i] += steps[at[i], 0] <= t[i]
        for i in range(len(t)):
            step = np.intp(at[i])
            step += np.intp(steps[step, 0] <= t[i]) + np.intp(steps[step + 1, 0] <= t[i])
            while steps[np.uint32(step), 0] <= t[i]:
                step += 1
            result[i] += (1 - result[i]) * steps[np.uint32(step), 1] * used[kind[i]]
    return result
