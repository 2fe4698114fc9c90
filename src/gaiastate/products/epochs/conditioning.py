"""What a star's other epochs say about each of its crossings.

Two things are hidden. The star's luck u (see `transits.luck`) is the same at all crossings. Whether Gaia was
in a gap is a Markov chain along them, with the fit's probabilities at each crossing and each next pair.

    P(detection at i | u, no gap) = share(G_i, u) · q_i / P(no gap at i)

where q_i is the fit's probability at a share of one. The forward–backward algorithm, with crossing i's own
outcome left out, gives P(u, no gap at i | all other crossings) ∝ P(u) α_i(u) β_i(u). Other losses are taken
as independent between crossings, since they seldom last from one to the next.
"""

import numpy as np
from scipy.special import ndtr

from gaiastate.models.catalogue.share import DISTURBANCE, N_NODES
from gaiastate.models.catalogue.sky import MAG_KNOTS
from gaiastate.products.transits.chances import Chances, Subjects
from gaiastate.products.transits.luck import shares_by_luck

CLASSES = np.diff(ndtr(np.linspace(-4, 3, 36)), prepend=0, append=1)  # of luck; narrow in both tails
MAGS = np.union1d(MAG_KNOTS, np.arange(201, 216) / 10)  # at which shares are tabulated
_DISTURBED = 0.03  # with no calibration, the fraction of stars that lose a uniform share of their own
_SURPRISE = 1e-4  # the least probability of an outcome, so that an impossible one does not void the rest


def share_table(chances: Chances, ra: float, dec: float) -> np.ndarray:
    """The share (G, class) at the `MAGS` of a star at some place, over the posterior and the fields."""
    weights = chances.share_weights(Subjects(MAGS, np.full(len(MAGS), ra), np.full(len(MAGS), dec)))
    if weights is None:
        plain = (1 - _DISTURBED) * np.eye(N_NODES)[-1] + _DISTURBED * DISTURBANCE[-1]
        weights = np.tile(plain.astype(np.float32), (len(MAGS), 1, 1))
    return shares_by_luck(weights.mean(axis=1, keepdims=True), CLASSES[None].astype(np.float32))[:, 0]


def shares_at(table: np.ndarray, mag: np.ndarray) -> np.ndarray:
    """One star's share (crossing, class), from its `share_table`."""
    place = np.interp(np.nan_to_num(mag), MAGS, np.arange(len(MAGS)))
    below = np.minimum(place.astype(int), len(MAGS) - 2)
    return table[below] + (place - below)[:, None] * (table[below + 1] - table[below])


def given_others(detected: np.ndarray, p: np.ndarray, gap: np.ndarray, both: np.ndarray) -> np.ndarray:
    """P(class of luck, and no gap | the other crossings' outcomes), as (crossing, class), for one star.

    Args:
        p: (crossing, class), the probability of a detection outside gaps. Where it is NaN, a detection still
            shows that there was no gap, and a miss shows nothing.
        gap, both: The probability of a gap at each crossing, and at both it and the next.
    """
    seen, p = detected[:, None], p.clip(_SURPRISE, 1 - _SURPRISE)
    outside = np.nan_to_num(np.where(seen, p, 1 - p), nan=1)
    likelihood = np.stack([outside, np.broadcast_to(np.where(seen, _SURPRISE, 1.0), p.shape)], axis=-1)
    now, later, both = gap[:-1], gap[1:], both[:-1]
    joint = (
        np.array([[1 - now - later + both, later - both], [now - both, both]]).transpose(2, 0, 1).clip(1e-12)
    )
    steps = joint / joint.sum(axis=2, keepdims=True)

    forward, backward = np.empty_like(likelihood), np.ones_like(likelihood)
    forward[0] = CLASSES[:, None] * [1 - gap[0], gap[0]]
    for i, step in enumerate(steps):
        ahead = (forward[i] * likelihood[i]) @ step
        forward[i + 1] = ahead / ahead.sum()
    for i in range(len(steps) - 1, -1, -1):
        behind = (backward[i + 1] * likelihood[i + 1]) @ steps[i].T
        backward[i] = behind / behind.sum()
    posterior = forward * backward
    return posterior[..., 0] / posterior.sum(axis=(1, 2))[:, None]


def from_neighbours(t: np.ndarray, mag: np.ndarray, hold: bool) -> np.ndarray:
    """G at each crossing, interpolated between the nearest others that have one.

    Args:
        hold: Beyond the first and last of them, keep their values. Otherwise G is unknown there.
    """
    known, rows = np.flatnonzero(~np.isnan(mag)), np.arange(len(t))
    before, after = known.searchsorted(rows), known.searchsorted(rows, "right") + 1
    times, mags = (np.pad(values[known], 1, constant_values=np.nan) for values in (t, mag))
    between = mags[before] + (mags[after] - mags[before]) * (t - times[before]) / (
        times[after] - times[before]
    )
    return np.where(np.isnan(between) & hold, np.fmax(mags[before], mags[after]), between)


def half_way(p: np.ndarray) -> np.ndarray:
    """The faintest G at which p (G, crossing) falls through ½; NaN if it never does."""
    above = p >= 0.5
    last = np.minimum(len(MAGS) - 1 - above[::-1].argmax(axis=0), len(MAGS) - 2)
    high, low = (p[row, np.arange(p.shape[1])] for row in (last, last + 1))
    falls = (high >= 0.5) & (low < 0.5)
    part = np.divide(high - 0.5, high - low, out=np.full(len(last), np.nan), where=falls)
    return MAGS[last] + part * np.diff(MAGS)[last]
