"""The distributions of a star's counts, at each node of its share and mixed over them.

Transits come in order of star and time: those of star i are `first[i]` to `first[i + 1]`. At share s, one
with chance p is detected with probability s p, independently, so their number is Poisson-binomial.

Losses come in spells, which matters most to the number of visibility periods. For that column alone, a whole
period survives with probability s^c, and each transit in it with p s^(1 − c), where c is the *clustering*.
"""

import numpy as np
from numba import njit

from gaiastate.models.catalogue.share import N_NODES, SHARES

LEAST_TRANSITS = 5  # of the astrometric solution, for a source to be published
PERIOD_GAP = 4.0  # days without a transit that end a visibility period

_LIKELY = 0.3  # a transit with a smaller chance does not join two visibility periods
_kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


@_kernel
def count_likelihood(p: np.ndarray, first: np.ndarray, count: np.ndarray) -> np.ndarray:
    """P(N = count) for each star and node. A count above the number of possible transits is taken as that."""
    result, room = np.empty((len(count), N_NODES)), _room(first)
    for star in range(len(count)):
        law = _count_law(p[first[star] : first[star + 1]], room)
        for node in range(N_NODES):
            result[star, node] = law[min(count[star], len(law) - 1), node]
    return result


@_kernel
def published_laws(p: np.ndarray, first: np.ndarray, weights: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """P(N = n and the star is published). Star i's values start at `first[i] + i`, with n = 0.

    Args:
        weights: (star, node), of the share.
        usable: (star), the fraction of these detections that count towards `LEAST_TRANSITS`.
    """
    result, room = np.zeros(len(p) + len(weights)), _room(first)
    for star in range(len(weights)):
        law = _count_law(p[first[star] : first[star + 1]], room)
        own = result[first[star] + star : first[star] + star + len(law)]
        _mix(law, weights[star], own)
        _publish(own, usable[star])
    return result


@_kernel
def count_column(laws: np.ndarray, first: np.ndarray, kept: np.ndarray, least: int) -> np.ndarray:
    """The mean, 5% and 95% quantiles (3, star) of a count of the catalogue, from `published_laws`.

    Args:
        kept: (star, 2), the beta distribution of the fraction of the detections that the column counts,
            beyond the first `least`. With a second parameter of zero it counts them all.
        least: The smallest count with which the column has a value.
    """
    result = np.empty((3, len(kept)))
    for star in range(len(kept)):
        law = laws[first[star] + star : first[star + 1] + star + 1].copy()
        law[:least] = 0
        if kept[star, 1] != 0 and law.sum() > 0:
            _thin(law[least:], kept[star, 0], kept[star, 1])
        result[0, star], result[1, star], result[2, star] = _summary(law)
    return result


@_kernel
def publication(p: np.ndarray, first: np.ndarray) -> np.ndarray:
    """P(N >= `LEAST_TRANSITS`) for each star and node."""
    result, room = np.empty((len(first) - 1, N_NODES)), _room(first)
    for star in range(len(result)):
        law, spare, shares = room[0], room[1], room[2]
        law[: (LEAST_TRANSITS + 1) * N_NODES] = 0.0
        law[:N_NODES] = spare[:N_NODES] = 1.0
        for one in p[first[star] : first[star + 1]]:
            _step(law, spare, one, shares, LEAST_TRANSITS)
            law, spare = spare, law
        for node in range(N_NODES):
            result[star, node] = law[LEAST_TRANSITS * N_NODES + node]
    return result


@_kernel
def visibility(
    p: np.ndarray, t: np.ndarray, first: np.ndarray, weights: np.ndarray, clustering: float, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """The visibility periods of the astrometric solution, whose transits have chances p at times t in days.

    Returns:
        P(published with at least `least` periods), (star, node); and the mean and quantiles (3, star) of
        their number, given publication and the `weights` of the share.
    """
    enough, result = np.zeros((len(weights), N_NODES)), np.empty((3, len(weights)))
    law, few = _room(first)[0].reshape(-1, N_NODES), np.empty((LEAST_TRANSITS, LEAST_TRANSITS, N_NODES))
    whole, single = np.empty(N_NODES), np.empty(N_NODES)
    for node in range(N_NODES):
        whole[node], single[node] = SHARES[node] ** clustering, SHARES[node] ** (1 - clustering)
    for star in range(len(weights)):
        part = slice(first[star], first[star + 1])
        mixed = np.empty(1 + _period_law(p[part], t[part], whole, single, law, few))
        for periods in range(len(mixed)):
            for node in range(N_NODES):
                for transits in range(periods, LEAST_TRANSITS):
                    law[periods, node] -= few[transits, periods, node]
                law[periods, node] *= law[periods, node] > 1e-14
                enough[star, node] += law[periods, node] * (periods >= least)
        _mix(law, weights[star], mixed)
        result[0, star], result[1, star], result[2, star] = _summary(mixed)
    return enough, result


def thin_tails(at_least: np.ndarray, first: np.ndarray, weights: np.ndarray) -> None:
    """Turn P(N >= k) at a share of one, (row, draw), into its mean over `weights` (star, draw, node).

    A star's rows start at `first`, with k = 0. Given m detections at a share of one, N is binomial.
    """
    for star, by_draw in enumerate(weights):
        tails = at_least[first[star] : first[star + 1]]
        chance = tails.copy()
        chance[:-1] -= tails[1:]
        likely = np.flatnonzero(chance.max(axis=1) > 1e-7)
        binomial = _binomial_tails(likely[0], likely[-1], len(tails))
        mixed = chance[likely[0] : likely[-1] + 1, None] * by_draw.T.astype(float, order="C")
        tails[1:] = np.minimum(binomial[1:] @ mixed.reshape(-1, len(by_draw)), 1)


@_kernel
def _binomial_tails(least: int, most: int, size: int) -> np.ndarray:
    """P(k or more of m trials) at each share, as (k, m × node), for k < size and least ≤ m ≤ most."""
    result, tails = np.zeros((size, (most + 1 - least) * N_NODES)), np.zeros((size + 1, N_NODES))
    tails[0], shares = 1.0, SHARES.copy()
    for m in range(most + 1):
        for k in range(m + 1 if m >= least else 0):
            for node in range(N_NODES):
                result[k, (m - least) * N_NODES + node] = tails[k, node]
        _shift(tails, m + 1, shares)
        tails[0] = 1.0
    return result


@_kernel
def _room(first: np.ndarray) -> np.ndarray:
    """Two laws (count × node) large enough for any of the stars, then the shares in the same layout."""
    most = LEAST_TRANSITS
    for star in range(len(first) - 1):
        most = max(most, first[star + 1] - first[star])
    room = np.zeros((3, (most + 2) * N_NODES))
    for i in range(room.shape[1]):
        room[2, i] = SHARES[i % N_NODES]
    return room


@_kernel
def _count_law(p: np.ndarray, room: np.ndarray) -> np.ndarray:
    """P(N = n) as (n, node), up to the largest possible count. It is a view of `room`."""
    n, law, spare, shares = 0, room[0], room[1], room[2]
    law[:N_NODES] = 1.0
    for one in p:
        if one > 0:
            n += 1
            for node in range(N_NODES):
                law[n * N_NODES + node], spare[node] = 0.0, law[node] * (1 - one * shares[node])
            _step(law, spare, one, shares, n)
            law, spare = spare, law
    return law[: (n + 1) * N_NODES].reshape(n + 1, N_NODES)


@_kernel
def _step(law: np.ndarray, after: np.ndarray, p: float, shares: np.ndarray, top: int) -> None:
    """Add a transit to the rows 1 to `top` of a flat law. One long loop lets the compiler use vectors."""
    for i in range(top * N_NODES):
        after[i + N_NODES] = law[i + N_NODES] + p * shares[i] * (law[i] - law[i + N_NODES])


@_kernel
def _shift(law: np.ndarray, top: int, chance: np.ndarray) -> None:
    """Add an event with this chance at each node to the probabilities of the counts from 0 to `top`."""
    for k in range(top, 0, -1):
        for node in range(N_NODES):
            law[k, node] += chance[node] * (law[k - 1, node] - law[k, node])
    for node in range(N_NODES):
        law[0, node] *= 1 - chance[node]


@_kernel
def _period_law(
    p: np.ndarray, t: np.ndarray, whole: np.ndarray, single: np.ndarray, law: np.ndarray, few: np.ndarray
) -> int:
    """Fill `law` (periods, node) and, for the unpublished, `few` (transits, periods, node); give the most."""
    n, last, seen = 0, -np.inf, np.empty(N_NODES)
    within = np.empty((LEAST_TRANSITS, N_NODES))  # P(so many detections in the present period)
    law[0], few[:] = 1.0, 0.0
    few[0, 0] = 1.0
    for i in range(len(p) + 1):
        if i < len(p) and not p[i] > 0:
            continue
        if last > -np.inf and (i == len(p) or t[i] - last > PERIOD_GAP):
            for node in range(N_NODES):
                seen[node] = whole[node] * (1 - within[0, node])
            law[n + 1] = 0.0
            _shift(law, n + 1, seen)
            _add_period(few, within, whole, seen)
            n, last = n + 1, -np.inf
        if i == len(p):
            break
        if last == -np.inf:
            within[:] = 0.0
            within[0] = 1.0
        last, one = t[i] if p[i] > _LIKELY or last == -np.inf else last, p[i]
        for node in range(N_NODES):
            seen[node] = one * single[node]
        _shift(within, LEAST_TRANSITS - 1, seen)
    return n


@_kernel
def _add_period(few: np.ndarray, within: np.ndarray, whole: np.ndarray, seen: np.ndarray) -> None:
    for transits in range(LEAST_TRANSITS - 1, -1, -1):
        for periods in range(transits + 1):
            here = few[transits, periods]
            for node in range(N_NODES):
                here[node] *= 1 - seen[node]
            for new in range(1, transits - periods + 2 if periods else 0):
                before, chance = few[transits - new, periods - 1], within[new]
                for node in range(N_NODES):
                    here[node] += whole[node] * chance[node] * before[node]


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _mix(law: np.ndarray, weights: np.ndarray, mixed: np.ndarray) -> None:
    for n in range(len(mixed)):
        total = 0.0
        for node in range(N_NODES):
            total += law[n, node] * weights[node]
        mixed[n] = total


@_kernel
def _publish(law: np.ndarray, usable: float) -> None:
    """Multiply P(N = n) by the binomial probability that `LEAST_TRANSITS` of n detections are usable."""
    at_least = np.zeros(LEAST_TRANSITS + 1)
    at_least[0] = 1.0
    for n in range(len(law)):
        law[n] *= at_least[LEAST_TRANSITS]
        for k in range(LEAST_TRANSITS, 0, -1):
            at_least[k] += usable * (at_least[k - 1] - at_least[k])


@_kernel
def _thin(law: np.ndarray, a: float, b: float) -> None:
    """Turn the law of a number of trials into that of their beta-binomial successes, by Pólya's urn."""
    urn, after, count = np.zeros(len(law) + 2), np.zeros(len(law) + 2), np.arange(len(law) + 2.0)
    urn[1] = 1.0  # urn[k + 1] is the probability of k successes in n trials
    for n in range(len(law)):
        chance, scale, law[n] = law[n], 1 / (a + b + n), 0.0
        for k in range(n + 1):
            law[k] += chance * urn[k + 1]
        for k in range(n + 2):
            after[k + 1] = (urn[k + 1] * (b + n - count[k]) + urn[k] * (a - 1 + count[k])) * scale
        urn, after = after, urn


@_kernel
def _summary(law: np.ndarray) -> tuple[float, float, float]:
    """The mean and the 90% interval of a law that need not sum to one; NaN if it is empty."""
    total = law.sum()
    if not total > 0:
        return np.nan, np.nan, np.nan
    mean = below = low = high = 0.0
    for n in range(len(law)):
        mean += n * law[n]
        below += law[n]
        low += below < 0.05 * total
        high += below < 0.95 * total
    return mean / total, low, high
