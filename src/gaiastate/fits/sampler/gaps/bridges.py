"""The path of a two-state chain between its flags, in continuous time."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.models.gaps.recursion import Rates

type Floats = NDArray[np.float64]


def draw_gaps(t: Floats, edges: NDArray[np.intp], rates: Rates, rng: np.random.Generator) -> Floats:
    """The starts and ends of gaps, (gap, 2), given the `edges` of the stretches of flags that lie in one.

    The paper's chain has no law between flags, so it borrows the process with its short-time rates.
    """
    bounds = np.concatenate([[0], edges, [len(t)]])
    return _draw_switches(t, bounds, rates[0] * rates[1], rates[2] * rates[3], rng).reshape(-1, 2)


@njit(cache=True, nogil=True)
def _draw_switches(
    t: Floats, bounds: NDArray[np.intp], begin: float, finish: float, rng: np.random.Generator
) -> Floats:
    """The times of all switches, where `bounds` cuts the flags into stretches out of and in gaps by turns.

    Within a stretch the chain runs freely. An excursion is kept if it is over by the next flag; if not, that
    interval is redrawn as a bridge, which makes this a rejection sampler.
    """
    switches = [0.0][:0]
    for stretch in range(len(bounds) - 1):
        first, end, state = bounds[stretch], bounds[stretch + 1], stretch % 2 == 1
        if first == end:
            continue
        if first > 0:
            _bridge(switches, t[first - 1], t[first], not state, state, begin, finish, rng)
        elif state:
            switches.append(t[0])
        leave, come_back = (finish, begin) if state else (begin, finish)
        now = t[first] + rng.standard_exponential() / leave
        while now < t[end - 1]:
            following, kept, away = np.searchsorted(t, now, side="right"), len(switches), False
            while now < t[following]:
                switches.append(now)
                away = not away
                now += rng.standard_exponential() / (come_back if away else leave)
            if away:
                while len(switches) > kept:
                    switches.pop()
                _bridge(switches, t[following - 1], t[following], state, state, begin, finish, rng)
                now = t[following] + rng.standard_exponential() / leave
    if len(switches) % 2:
        switches.append(t[-1])
    return np.array(switches)


@njit(cache=True, nogil=True)
def _bridge(
    switches: list[float],
    start: float,
    end: float,
    first: bool,
    last: bool,
    begin: float,
    finish: float,
    rng: np.random.Generator,
) -> None:
    """Add the switches between two known states (true in a gap).

    The chain is redrawn from its stationary law at the events of a Poisson process. Unless there is no
    event, the last one must give the final state, and the ones before it are free.
    """
    rate = begin + finish
    none = math.exp(-rate * (end - start))
    if first == last and rng.random() * (none + (1 - none) * (begin if last else finish) / rate) < none:
        return
    final = end + math.log1p(-rng.random() * (1 - none)) / rate
    state = first
    now = start + rng.standard_exponential() / (finish if state else begin)
    while now < final:
        switches.append(now)
        state = not state
        now += rng.standard_exponential() / (finish if state else begin)
    if state != last:
        switches.append(final)


def union(first: Floats, second: Floats) -> Floats:
    """The stretches that either of two lists of (start, end) covers, in order."""
    both = np.concatenate([first, second])
    start, end = both[np.argsort(both[:, 0])].T
    reach = np.maximum.accumulate(end)
    opens = np.flatnonzero(start > np.append(-np.inf, reach[:-1]))
    return np.column_stack([start[opens], np.append(reach[opens[1:] - 1], reach[-1:])])
