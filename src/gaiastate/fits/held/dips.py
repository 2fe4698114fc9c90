"""Calibrate the shared dips, by a hidden Markov model on half-hour cells.

A dip takes a share of all bins, or of all from some magnitude on, as when Gaia deletes packets of low
priority. Its factor is the posterior mean. A sparse cell's own flags count little towards that, since the
sampler is still to judge whether they lie in a gap.

That model knows nothing of the bins' own curves or of outages of single rows, and takes many of them for
dips. So it only proposes. A dip is kept if more than two bins support it, and if they lost more at once than
independent bins would by chance; see `dip_evidence`.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from gaiastate.fits.held.dip_evidence import Coincidences, follows_detection
from gaiastate.fits.held.profile import clear_of_outages
from gaiastate.models.efficiency.dips import Dips, slots
from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import Profile
from gaiastate.models.gaps.runs import stretches_of
from gaiastate.models.options import CELL_DAYS, ModelOptions
from gaiastate.parallel import map_threads
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]

# The share kept in each bin: in no dip, in each kind of dip, and in a gap, which is the sampler's to explain.
# So is a mild loss of faint stars alone.
_KINDS = np.array(
    [np.ones(N_BINS)]
    + [np.full(N_BINS, kept) for kept in (0.85, 0.75, 0.65, 0.55, 0.45, 0.3, 0.15)]
    + [np.where(np.arange(N_BINS) < first, 1, k) for first in (2, 5, 7, 9, 12) for k in (0.55, 0.35, 0.15)]
    + [np.ones(N_BINS)]
)
# The chances in a cell that each kind but the first begins and ends: a dip of a day and a gap of two hours,
# each every 20 days.
_DIPS = len(_KINDS) - 2
_BEGIN = CELL_DAYS / np.array([20.0 * _DIPS] * _DIPS + [20.0])
_END = CELL_DAYS / np.array([1.0] * _DIPS + [0.08])
# The chance that a gap takes some of a cell, and the shares that it may leave; the first is a whole cell's.
_GAP_CHANCE, _GAP_SHARES = 0.004, np.array([1e-6, 0.1, 0.3, 0.5, 0.7, 0.9])
_TYPICAL_DIP = 0.5  # outages that show even at this share of the efficiency are set aside
_USUAL_DAYS, _USUAL_FLAGS = 8, 100  # the sd of the window for a bin's usual rate; imagined flags in it
_DEPTH_CELLS, _DEPTH_FLAGS = 6, 10  # the same for a dip's depth in one bin
_SPARSE = 20  # flags in a cell whose evidence counts half
_SHARED, _BEST = 2.0, 2  # the log-likelihood that a dip must gain outside so many of its best bins
# The evidence that a survey's clearest dip needs, which chance gives in a few simulated surveys of a hundred.
# Once a survey is known to have dips, another is likelier, and needs less.
_FIRST_EVIDENCE, _FURTHER_EVIDENCE = 9.0, 5.0
_LEAST_SURVIVAL, _NEGLIGIBLE, _ROUNDS, _BATCH = 0.7, 0.02, 3, 1 << 20


def fit_dips(flags: Flags, options: ModelOptions, profile: Profile) -> Dips:
    """From flags in order of time."""
    clear = clear_of_outages(flags, options, _TYPICAL_DIP)
    first, last = (flags.t[[0, -1]] / CELL_DAYS).astype(int).tolist()
    hits, tries, exposure, *unbroken = _counts(flags, profile, clear, first, last - first + 1)
    kept = np.ones_like(hits)
    for _ in range(_ROUNDS):
        rate = _usual_rate(hits, exposure * kept, kept > 0.95)
        chance = np.minimum(rate * exposure / np.maximum(tries, 1), 0.99)
        belief = _belief(hits, tries - hits, chance)
        kept = belief @ _KINDS
    variance = np.maximum(belief @ _KINDS**2 - kept**2, 0)
    hits, tries, *unbroken = (part * (1 - belief[:, -1:]) for part in (hits, tries, *unbroken))

    # No kind suits every bin, and a curve could hardly fill a dip in, so each bin's own flags mend its depth.
    seen, expected = (
        _window(part * (kept < 1 - _NEGLIGIBLE), _DEPTH_CELLS) + _DEPTH_FLAGS * kept
        for part in (hits, tries * chance * kept)
    )
    kept = np.clip(kept * seen / expected, _NEGLIGIBLE, 1)
    variance += kept**2 * (1 - kept) / expected

    dipped, coincidences = kept < 1 - _NEGLIGIBLE, Coincidences(unbroken[0], unbroken[1], chance)
    gain, unbroken_gain = (_gain(k, n - k, chance, kept) for k, n in ((hits, tries), unbroken))
    proposed = stretches_of(dipped.any(axis=1))
    evidence = [
        coincidences.evidence(start, end, unbroken_gain[start:end].sum(axis=0))
        if np.sort(gain[start:end].sum(axis=0))[:-_BEST].sum() > _SHARED
        else -math.inf
        for start, end in proposed
    ]
    has_dips = max(evidence, default=0) > _FIRST_EVIDENCE
    for (start, end), own in zip(proposed, evidence, strict=True):
        dipped[start:end] &= has_dips and own > _FURTHER_EVIDENCE
    return Dips(
        first,
        np.where(dipped, kept.round(2), 1).astype(np.float32),
        np.where(dipped, np.sqrt(variance).round(2), 0).astype(np.float32),
    )


def _counts(flags: Flags, profile: Profile, clear: NDArray[np.bool_], first: int, cells: int) -> Floats:
    """Sums over the flags away from the CCDs' edges, (5, cell, bin).

    They count detections, flags and the profile's factors; then the detections and flags that follow a
    detection in their row.
    """

    def count(start: int) -> list[Floats]:
        part = flags.select(slice(start, start + _BATCH))
        survival = profile.survival(part)
        used = clear[start : start + _BATCH] & (survival > _LEAST_SURVIVAL)
        slot, unbroken = slots(part, first), used & follows_detection(part)
        weights = used & part.detected, used, used * survival, unbroken & part.detected, unbroken
        return [np.bincount(slot, w, cells * N_BINS) for w in weights]

    counts = np.zeros((5, cells * N_BINS))
    for part in map_threads(count, range(0, len(clear), _BATCH)):
        counts += part
    return counts.reshape(5, cells, N_BINS)


def _window(counts: Floats, sd: float) -> Floats:
    """Sums along time, with Gaussian weights that peak at 1."""
    return gaussian_filter1d(counts, sd, axis=0, mode="constant") * (sd * math.sqrt(2 * math.pi))


def _usual_rate(hits: Floats, exposure: Floats, calm: NDArray[np.bool_]) -> Floats:
    """The slowly changing efficiency, from the `calm` cells."""
    per_day = round(1 / CELL_DAYS)
    seen, tried = (
        np.add.reduceat(part * calm, np.arange(0, len(hits), per_day)) for part in (hits, exposure)
    )
    overall = (seen.sum(axis=0) + 0.9) / (tried.sum(axis=0) + 1)
    rate = (_window(seen, _USUAL_DAYS) + _USUAL_FLAGS * overall) / (
        _window(tried, _USUAL_DAYS) + _USUAL_FLAGS
    )
    return rate.repeat(per_day, axis=0)[: len(hits)]


def _gain(hits: Floats | int, misses: Floats, chance: Floats, kept: Floats) -> Floats:
    """The log-likelihood of keeping a share of the detections, less that of keeping all."""
    return hits * np.log(kept) + misses * np.log((1 - kept * chance) / (1 - chance))


def _belief(hits: Floats, misses: Floats, chance: Floats) -> Floats:
    """The probability of each kind, (cell, kind)."""
    cell, mag_bin = np.nonzero(misses)
    shares = np.vstack([_KINDS[:-1], np.repeat(_GAP_SHARES[:, None], N_BINS, axis=1)])
    lost = misses[cell, mag_bin]
    gains, usual = hits @ np.log(shares).T, chance[cell, mag_bin]
    for kind, kept in enumerate(shares):
        gains[:, kind] += np.bincount(cell, _gain(0, lost, usual, kept[mag_bin]), len(hits))
    likelihood = np.exp(gains - gains.max(axis=1, keepdims=True))
    of_dips, of_gaps = np.split(likelihood, [len(_KINDS) - 1], axis=1)
    likelihood = (
        np.hstack([of_dips, of_gaps[:, :1]]) + _GAP_CHANCE * of_gaps.mean(axis=1, keepdims=True) + 1e-12
    )

    prior = np.append(1, _BEGIN / _END)
    count = (hits + misses).sum(axis=1, keepdims=True)
    belief = _foresee(likelihood, prior) * _foresee(likelihood[::-1].copy(), prior)[::-1] / prior
    belief *= likelihood ** (count / (count + _SPARSE))
    return belief / belief.sum(axis=1, keepdims=True)


@njit(cache=True, nogil=True)
def _foresee(likelihood: Floats, prior: Floats) -> Floats:
    """The weight of each kind in each cell, given the cells before it."""
    result, kinds, now = np.empty_like(likelihood), len(prior), prior.copy()
    for cell in range(len(likelihood)):
        total = 0.0
        for kind in range(kinds):
            result[cell, kind] = now[kind]
            now[kind] *= likelihood[cell, kind]
            total += now[kind]
        calm = now[0] = now[0] / total
        for kind in range(1, kinds):
            flow = now[kind] / total * _END[kind - 1] - calm * _BEGIN[kind - 1]
            now[0], now[kind] = now[0] + flow, now[kind] / total - flow
    return result
