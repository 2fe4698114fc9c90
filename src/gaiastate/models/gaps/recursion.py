"""The gap chain, flag by flag (Section 4.2 of the paper): likelihood, smoother and most likely path.

The hidden state is 1 while Gaia observes and 0 in a gap. A flag is a detection with probability
`efficiency` in state 1, and never in state 0. Over an interval dt the state switches with probability

    P(1 -> 0) = w0 (1 - exp(-k0 dt))        P(0 -> 1) = w1 (1 - exp(-k1 dt))

and `rates` holds (w0, k0, w1, k1). These are the plain scalar loops that faster code is compared with.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Rates = tuple[Any, Any, Any, Any]


def switching_rates(q: Any, r: Any, continuous: bool) -> Rates:
    """(w0, k0, w1, k1) from the time scales of observing, q, and of gaps, r; numbers or tensors.

    The paper's form tends to 1/2 either way, and is no Markov process in continuous time unless q = r.
    In the continuous form q and r are the mean lengths of the two states.
    """
    if not continuous:
        return 0.5, 1 / q, 0.5, 1 / r
    rate = 1 / q + 1 / r
    return r / (q + r), rate, q / (q + r), rate


@njit(cache=True, nogil=True, inline="always")
def _switch(dt: float, rates: Rates) -> tuple[float, float]:
    return -rates[0] * math.expm1(-rates[1] * dt), -rates[2] * math.expm1(-rates[3] * dt)


@njit(cache=True, nogil=True)
def gap_log_likelihood(t: Floats, detected: NDArray[np.bool_], efficiency: Floats, rates: Rates) -> float:
    """log P(flags), with the states summed out. Times are sorted; the first is in a gap with chance w0."""
    total, gap = 0.0, rates[0]
    for i in range(len(t)):
        if i > 0:
            begin, finish = _switch(t[i] - t[i - 1], rates)
            gap = gap * (1 - finish) + (1 - gap) * begin
        if detected[i]:
            chance, gap = (1 - gap) * efficiency[i], 0.0
        else:
            chance = gap + (1 - gap) * (1 - efficiency[i])
            gap /= chance
        total += np.log(chance)
    return total


@njit(cache=True, nogil=True)
def smooth_gaps(t: Floats, detected: NDArray[np.bool_], efficiency: Floats, rates: Rates) -> Floats:
    """P(state i is a gap | all flags)."""
    gap = np.zeros(len(t))
    ahead = rates[0]
    for i in range(len(t)):
        if i > 0:
            begin, finish = _switch(t[i] - t[i - 1], rates)
            ahead = gap[i - 1] * (1 - finish) + (1 - gap[i - 1]) * begin
        if not detected[i]:
            gap[i] = ahead / (ahead + (1 - ahead) * (1 - efficiency[i]))
    for i in range(len(t) - 2, -1, -1):
        if gap[i] > 0:
            begin, finish = _switch(t[i + 1] - t[i], rates)
            stay, leave = gap[i] * (1 - finish), gap[i] * finish
            before_gap = stay / (stay + (1 - gap[i]) * begin)
            before_open = leave / (leave + (1 - gap[i]) * (1 - begin)) if leave > 0 else 0.0
            gap[i] = gap[i + 1] * before_gap + (1 - gap[i + 1]) * before_open
    return gap


@njit(cache=True, nogil=True)
def viterbi(t: Floats, detected: NDArray[np.bool_], efficiency: Floats, rates: Rates) -> NDArray[np.bool_]:
    """Whether each flag lies in a gap, on the single most probable path."""
    n = len(t)
    came_from_gap = np.zeros((n, 2), dtype=np.bool_)
    gap, observing = rates[0], 1 - rates[0]
    for i in range(n):
        if i > 0 and not (detected[i - 1] and detected[i]):  # between detections there is no choice
            begin, finish = _switch(t[i] - t[i - 1], rates)
            to_gap, to_open = (gap * (1 - finish), observing * begin), (gap * finish, observing * (1 - begin))
            came_from_gap[i, 0], came_from_gap[i, 1] = to_gap[0] > to_gap[1], to_open[0] > to_open[1]
            gap, observing = max(to_gap), max(to_open)
        if detected[i]:
            gap, observing = 0.0, 1.0
        else:
            observing *= 1 - efficiency[i]
            best = max(gap, observing)
            gap, observing = gap / best, max(observing / best, 1e-300)
    path = np.zeros(n, dtype=np.bool_)
    state = gap > observing
    for i in range(n - 1, -1, -1):
        path[i] = state
        state = came_from_gap[i, 0 if state else 1]
    return path
