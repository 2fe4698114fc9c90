"""Flags drawn from the model as it is defined, in continuous time and with no code of the package's."""

import numpy as np
from scipy.special import ndtr

from gaiastate.models.flags import Flags

START = 1800.0


def plain_flags(t, mag_bin, detected, rng=None):
    """Flags in the middle of a CCD, on random rows and stars."""
    n, rng = len(t), rng or np.random.default_rng(0)
    return Flags(
        t=np.asarray(t, dtype=float),
        mag_bin=np.broadcast_to(mag_bin, n).astype(np.int8),
        detected=np.broadcast_to(detected, n).astype(bool),
        star=rng.integers(0, 1 + n // 20, n),
        site=rng.integers(0, 14, n).astype(np.int8),
        offset=np.zeros(n, dtype=np.float32),
        offset_error=np.zeros(n, dtype=np.float32),
        cleaned=np.zeros(n, dtype=bool),
    )


def off_at(rng, t, q, r):
    """Whether a two-state chain with mean lengths q (on) and r (off) is off at each sorted time."""
    first_off = rng.random() < r / (q + r)
    pairs = int(20 + 3 * (t[-1] - t[0]) / (q + r))
    edges = t[0] + np.cumsum(rng.exponential([r, q] if first_off else [q, r], (pairs, 2)))
    return (np.searchsorted(edges, t) % 2 == 1) != first_off


def ornstein_uhlenbeck(rng, t, mean, sd, timescale):
    """The process at sorted times, starting from its stationary law."""
    x = rng.normal(0, sd, len(t))
    for i, decay in enumerate(np.exp(-np.diff(t) / timescale), start=1):
        x[i] = decay * x[i - 1] + np.sqrt(1 - decay**2) * x[i]
    return mean + x


def draw_flags(rng, counts, days, q, r, level, sd, timescale):
    """Flags with `counts[b]` of them in bin b; also the true efficiency and gap state of each."""
    mag_bin = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    t, efficiency = np.sort(rng.uniform(START, START + days, len(mag_bin))), np.empty(len(mag_bin))
    for b, (eta, epsilon, length) in enumerate(
        zip(*np.broadcast_arrays(counts, level, sd, timescale)[1:], strict=True)
    ):
        x = ornstein_uhlenbeck(rng, t[mag_bin == b], eta * np.hypot(1, epsilon), epsilon, length)
        efficiency[mag_bin == b] = ndtr(x)
    in_gap = off_at(rng, t, q, r)
    return plain_flags(t, mag_bin, ~in_gap & (rng.random(len(t)) < efficiency), rng), efficiency, in_gap
