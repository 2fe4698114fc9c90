"""The distribution of a star's number of detections.

Given one joint draw of Gaia's state, a star's transits are independent, so their number N follows the
Poisson-binomial law. Its mean over the draws is the predictive distribution, and its spread over the draws
gives the interval of P(N >= k). With a calibration, the star's own share is summed out within each draw.
Transits whose probability is unknown are left out, and counted.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from gaiastate.models.catalogue.laws import thin_tails
from gaiastate.products.positions import Columns
from gaiastate.products.transits.luck import draws_by_luck

_INTERVAL = (0.05, 0.95)


class Tails(NamedTuple):
    """P(N >= k) for each star and each k from 0 to its number of known transits.

    Attributes:
        first: (star + 1), the row at which each star's k = 0 lies.
        at_least: (row, draw).
        n_unknown: (star), the transits that were left out.
        silent: (star), whether there are such transits and no others that could give a detection.
    """

    first: np.ndarray
    at_least: np.ndarray
    n_unknown: np.ndarray
    silent: np.ndarray


def count_tails(
    draws: np.ndarray, star: np.ndarray, n_stars: int, shares: np.ndarray | None = None, varying: bool = False
) -> Tails:
    """From draws (transit, draw) of the probabilities of transits that are in order of `star`.

    Args:
        shares: The weights (star, draw, node) of a share that multiplies all of a star's probabilities.
        varying: The weights are (transit, draw, node), since G changes; see `luck`.
    """
    known = ~np.isnan(draws[:, 0])
    n_unknown = np.bincount(star[~known], minlength=n_stars)
    first = np.append(0, np.cumsum(np.bincount(star[known], minlength=n_stars) + 1))
    p = np.ascontiguousarray(draws[known], dtype=np.float32)
    if shares is not None and varying:
        bounds = first[1:-1] - np.arange(1, n_stars)
        at_least = np.vstack([*map(_over_luck, np.split(p, bounds), np.split(shares[known], bounds))])[
            : first[-1]
        ]
    else:
        at_least = _tails(p, first)
        if shares is not None:
            thin_tails(at_least, first, shares)
    possible = np.bincount(star[draws.max(axis=1) > 0], minlength=n_stars) > 0
    return Tails(first, at_least, n_unknown, (n_unknown > 0) & ~possible)


def count_summary(tails: Tails, k: int, draws: bool = False) -> Columns:
    """A row for each star: the mean, sd, median and 90% interval of N, and P(N >= k) with its interval."""
    starts, sizes = tails.first[:-1], np.diff(tails.first)
    tail = tails.at_least.mean(axis=1, dtype=float)
    n = np.arange(len(tail)) - np.repeat(starts, sizes)

    def total(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(n > 0, terms, 0.0), starts)

    mean = total(tail)
    columns = {"n_mean": mean, "n_sd": np.sqrt(np.maximum(total((2 * n - 1) * tail) - mean**2, 0))}
    for name, level in (("n_low", _INTERVAL[0]), ("n_median", 0.5), ("n_high", _INTERVAL[1])):
        columns[name] = total(tail > 1 - level)
    rows = tails.at_least[starts + np.minimum(k, sizes - 1)] * (k < sizes)[:, None]
    columns |= _with_interval(rows) | ({"p_at_least_draw": rows.astype(np.float32)} if draws else {})
    return {"n_unknown": tails.n_unknown} | _blanked(columns, tails.silent)


def count_distribution(tails: Tails) -> tuple[np.ndarray, Columns]:
    """The star of each row, and the columns `n`, `probability` and P(N >= n) with its interval."""
    star = np.repeat(np.arange(len(tails.silent)), np.diff(tails.first))
    n = np.arange(len(star)) - tails.first[star]
    columns = _with_interval(tails.at_least)
    beyond = np.roll(np.where(n > 0, columns["p_at_least"], 0), -1)
    columns = {"probability": np.maximum(columns["p_at_least"] - beyond, 0)} | columns
    return star, {"n_unknown": tails.n_unknown[star], "n": n} | _blanked(columns, tails.silent[star])


def _over_luck(p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """P(N >= k), as (k, draw), for one star whose share changes with its G."""
    tails, possible = np.zeros((len(p) + 1, p.shape[1])), p.any(axis=1)
    if count := int(possible.sum()):
        chances, classes = draws_by_luck(p[possible], weights[possible])
        given = _tails(chances.reshape(count, -1), np.array([0, count + 1]))
        tails[: count + 1] = np.einsum("kdc,dc->kd", given.reshape(-1, *classes.shape), classes).clip(max=1)
    tails[0] = 1
    return tails


def _with_interval(draws: np.ndarray) -> Columns:
    low, high = np.quantile(draws, _INTERVAL, axis=1)
    return {"p_at_least": draws.mean(axis=1, dtype=float), "p_at_least_low": low, "p_at_least_high": high}


def _blanked(columns: Columns, silent: np.ndarray) -> Columns:
    return {name: np.where(silent, np.nan, values.T).T for name, values in columns.items()}


@njit(cache=True, nogil=True)
def _tails(p: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Adding a transit turns P(N >= k) into (1 − p) P(N >= k) + p P(N >= k − 1)."""
    tails = np.zeros((first[-1], p.shape[1]))
    for star in range(len(first) - 1):
        base = first[star]
        tails[base] = 1.0
        for seen in range(first[star + 1] - base - 1):
            chance = p[base - star + seen]
            for k in range(seen + 1, 0, -1):
                here, below = tails[base + k], tails[base + k - 1]
                for draw in range(len(chance)):
                    here[draw] += chance[draw] * (below[draw] - here[draw])
    return tails
