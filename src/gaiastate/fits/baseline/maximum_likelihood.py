"""The paper's baseline (Section 4.4): Nelder-Mead on the efficiencies and on the gaps in turn.

It starts from q = r = l = 1 day, ε² = 1 and no gaps. Each half is held at its best estimate while the other
is optimised: the smoothed efficiency for the gaps, and the Viterbi path for the efficiencies.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import ndtr

from gaiastate.models.efficiency.recursion import efficiency_log_likelihood, smooth_efficiency
from gaiastate.models.flags import Flags
from gaiastate.models.gaps.recursion import gap_log_likelihood, switching_rates, viterbi
from gaiastate.parallel import core_count, map_threads
from gaiastate.progress import progress_bar
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]

_LOG_BOUNDS = [(-9.0, 9.0)] * 2  # a bin of nothing but detections has no finite optimum
_TOLERANCE = 0.01  # in each part's log-likelihood between alternations


class PointEstimate(NamedTuple):
    """The baseline's result. Bins with no flag outside a gap have NaN parameters."""

    q: float
    r: float
    timescale: Floats  # (bin,)
    variance: Floats  # (bin,)
    in_gap: NDArray[np.bool_]  # (flag,)
    efficiency: Floats  # (flag,)
    alternations: int
    converged: bool


def _maximise(function: Callable[[float, float], float], start: Floats) -> tuple[Floats, float]:
    """Nelder-Mead on the logs of two positive parameters."""
    simplex = np.log(start) + np.array([[0, 0], [0.2, 0], [0, 0.2]])
    result = minimize(
        lambda logs: -function(*np.exp(logs)),
        np.log(start),
        method="Nelder-Mead",
        bounds=_LOG_BOUNDS,
        options={"initial_simplex": simplex},
    )
    return np.exp(result.x), -result.fun


def _fit_gaps(flags: Flags, efficiency: Floats, start: Floats) -> tuple[Floats, float]:
    """Optimise q and r. The likelihood factorises at detections, so each core takes one stretch."""
    detections = np.flatnonzero(flags.detected)
    cuts = [share[0] for share in np.array_split(detections, core_count())[1:] if len(share)]
    parts = [slice(a, b + 1) for a, b in pairwise([0, *cuts, len(flags.t) - 1])]
    twice = [slice(cut, cut + 1) for cut in cuts]

    def log_likelihood(q: float, r: float) -> float:
        rates = switching_rates(q, r, continuous=False)

        def stretch(part: slice) -> float:
            return gap_log_likelihood(flags.t[part], flags.detected[part], efficiency[part], rates)

        return sum(map_threads(stretch, parts)) - sum(map(stretch, twice))

    return _maximise(log_likelihood, start)


def fit_point_estimate(
    flags: Flags, alternations: int = 20, on_settled: Callable[[], None] | None = None
) -> PointEstimate:
    """Alternate until the gaps and every log-likelihood stop changing, or `alternations` times.

    Args:
        on_settled: Call this when they do, and carry on as the paper's own analysis did.
    """
    members = [np.flatnonzero(flags.mag_bin == b) for b in range(N_BINS)]
    largest_first = sorted(range(N_BINS), key=lambda b: -len(members[b]))
    parameters, scores = np.ones((N_BINS + 1, 2)), np.zeros(N_BINS + 1)  # the last row is for the gaps
    in_gap, efficiency = np.zeros(len(flags.t), dtype=bool), np.empty(len(flags.t))

    def fit_bin(b: int) -> None:
        data = flags.t[members[b]], flags.detected[members[b]], in_gap[members[b]]
        if not data[2].all():
            parameters[b], scores[b] = _maximise(
                lambda *p: efficiency_log_likelihood(*data, *p), parameters[b]
            )
        mean, variance = smooth_efficiency(*data, *parameters[b])
        efficiency[members[b]] = np.clip(ndtr(mean / np.sqrt(1 + variance)), 1e-12, 1 - 1e-12)

    done, converged = 0, False
    with progress_bar("Maximum likelihood", alternations) as advance:
        while done < alternations and (on_settled or not converged):
            old_gaps, old_scores = in_gap, scores.copy()
            list(map_threads(fit_bin, largest_first))
            parameters[-1], scores[-1] = _fit_gaps(flags, efficiency, parameters[-1])
            rates = switching_rates(parameters[-1, 0], parameters[-1, 1], continuous=False)
            in_gap = viterbi(flags.t, flags.detected, efficiency, rates)
            converged = np.array_equal(in_gap, old_gaps) and bool(
                np.abs(scores - old_scores).max() < _TOLERANCE
            )
            if converged and on_settled:
                on_settled()
            done += 1
            advance(1)
    parameters[[b for b in range(N_BINS) if in_gap[members[b]].all()]] = np.nan
    q, r = parameters[-1]
    return PointEstimate(q, r, parameters[:-1, 0], parameters[:-1, 1], in_gap, efficiency, done, converged)
