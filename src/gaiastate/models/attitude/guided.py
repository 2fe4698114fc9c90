"""The guided model: the attitude is the commanded law, plus a trend, plus a departure that dies away.

Each field is followed on its own, along and across scan. The two across-scan series give the turns about x
and y. The along-scan ones share the turn about z, and differ by the change of the basic angle, about 0.3″.
The correlation of a star's position errors along and across scan is left out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gaiastate.models.attitude import departure
from gaiastate.models.attitude.interface import (
    DELTA_C,
    DELTA_P,
    SIGMA_MEKF,
    SIGMA_P,
    Likelihood,
    Parameter,
    Schedule,
    Smoothed,
    merge_times,
)
from gaiastate.models.attitude.observations import Observations
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.focal_plane import ACROSS_PER_TILT, ARCSEC, PIXEL_WIDTH
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.scanning_law import JUMPS, SPIN_RATE

ALONG, ACROSS = 0, 1
_UNKNOWN_LEVEL = 10.0**2  # a day's likelihood starts this unsure of the level, so that days are independent
_FOREVER = 1e6  # days
_TILT = np.linalg.inv(ACROSS_PER_TILT)  # the turns about x and y (rows) per unit offset of each field


class Process(NamedTuple):
    """What all days share, in one direction: standard deviations in arcseconds, and time scales in days."""

    level: float
    tilt: float
    tilt_time: float
    wobble_time: float


@dataclass(frozen=True)
class Trend:
    """The steady part of the departure, in arcseconds.

    Attributes:
        across: (2) how far each field lies from its place in the measured geometry.
        phases: The offset along scan at `epoch`, for each stretch between jumps of the law.
        drift: The change of that offset per day, which is a drift of the clock.
        rows: (direction, field, CCD row) what each CCD adds, beyond δ_c.
    """

    across: np.ndarray = field(default_factory=lambda: np.zeros(2))
    phases: np.ndarray = field(default_factory=lambda: np.zeros(len(JUMPS) + 1))
    drift: float = 0.0
    epoch: float = 0.0
    rows: np.ndarray = field(default_factory=lambda: np.zeros((2, 2, 7)))

    def at(self, direction: int, fov: int, t: np.ndarray) -> np.ndarray:
        """The trend of one field."""
        if direction == ACROSS:
            return np.full(len(t), self.across[fov])
        return self.phases[np.searchsorted(JUMPS, t, side="right")] + self.drift * (t - self.epoch)


class Series(NamedTuple):
    """One field's measurements in one direction.

    Attributes:
        columns: (4, n) the value less the trend, the star's variance, and the change per unit δ_c and δ_p.
    """

    t: np.ndarray
    columns: np.ndarray

    def measurements(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and noise variances, with one row of settings or with one for each."""
        y, variance, per_c, per_p = self.columns
        return y - per_c * settings[:, 2] - per_p * settings[:, 3], variance + settings[:, 1]


@dataclass(frozen=True)
class GuidedModel:
    """See `AttitudeModel`. `processes` is indexed by direction."""

    trend: Trend = field(default_factory=Trend)
    processes: tuple[Process, Process] = (Process(0.5, 0.1, 5.0, 0.01), Process(1.0, 1.5, 5.0, 0.01))

    parameters = (
        SIGMA_MEKF._replace(guess=np.log(0.03)),
        SIGMA_P,
        DELTA_C,
        DELTA_P,
        Parameter("sigma_mekf_along", "σ_MEKF along", "mas s^-1.5", True, np.log(0.01), 2.0),
        Parameter("sigma_eta", "σ_η", "mas", True, np.log(60.0), 1.5),
    )

    groups = ((4, 5), (0, 1, 2, 3))  # by direction

    def likelihood(self, seen: Observations) -> Likelihood:
        """The sum of the four series' log-likelihoods."""
        terms = [
            direction_likelihood(
                d, self.processes[d], [self.series(seen, d, f) for f in (0, 1)], _UNKNOWN_LEVEL
            )
            for d in (ALONG, ACROSS)
        ]
        return lambda points, only: sum(
            (term(points) for term, group in zip(terms, self.groups, strict=True) if only in (None, *group)),
            np.zeros(len(points)),
        )

    def smooth(self, seen: Observations, t: np.ndarray, schedule: Schedule) -> Smoothed:
        """The four smoothed series, and the rotation that they amount to."""
        moments = np.empty((5, 2, len(t), 2))  # those of `departure.backward`, by direction, time and field
        for direction in (ALONG, ACROSS):
            for fov in (0, 1):
                part = self.series(seen, direction, fov)
                times, measured = merge_times(part.t, t)
                y, noise = np.zeros(len(times)), np.full(len(times), np.inf)
                settings = _settings(direction, self.processes[direction], schedule(times))
                y[measured], noise[measured] = part.measurements(settings[measured])
                moments[:, direction, :, fov] = self._smooth(direction, times, y, noise, settings)[
                    ~measured
                ].T
                moments[0, direction, :, fov] += self.trend.at(direction, fov, t)
        moments[2, ALONG] += self.trend.drift
        mean, variance = moments[:2]
        covariance = np.zeros((len(t), 3, 3))
        covariance[:, :2, :2] = np.einsum("if,nf,jf->nij", _TILT, variance[ACROSS], _TILT)
        covariance[:, 2, 2] = variance[ALONG].mean(axis=1)  # an upper bound: the two series' errors are alike
        return Smoothed(_turns(mean), covariance, mean[ALONG], mean[ACROSS], *_angular_velocity(t, moments))

    def calibration(self, seen: Observations, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offsets of single CCDs, and δ_c and δ_p."""
        along, across = self.trend.rows[:, seen.fov, seen.ccd_row - 1]
        per_c, per_p = seen.levers()
        return along, across + per_c * coordinates[:, 2] + per_p * coordinates[:, 3]

    def left_out(self, seen: Observations, used: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Each observation's residual from what the other `used` ones predict, and its variance.

        The result is (2, direction, n). The variance leaves out the star's own position error.
        """
        out = np.empty((2, 2, len(seen)), np.float32)
        for direction in (ALONG, ACROSS):
            for fov in (0, 1):
                part, mine = self.series(seen, direction, fov), seen.fov == fov
                settings = _settings(direction, self.processes[direction], coordinates[None])
                y, noise = part.measurements(settings)
                counted = np.where(used[mine], noise, np.inf)
                mean, variance = self._smooth(direction, part.t, y, counted, settings).T[:2]
                inflation = 1 / np.maximum(1 - variance / counted, 1e-9)
                out[0, direction, mine] = (y - mean) * inflation
                out[1, direction, mine] = variance * inflation + noise - part.columns[1]
        return out

    def series(self, seen: Observations, direction: int, fov: int) -> Series:
        """The measurements of one field in one direction."""
        mine = np.flatnonzero(seen.fov == fov)
        t, raw = seen.t[mine], (seen.across if direction == ACROSS else seen.along)[mine]
        y = raw - self.trend.at(direction, fov, t) - self.trend.rows[direction, fov][seen.ccd_row[mine] - 1]
        variance = seen.covariance[mine, 2 * direction]
        return Series(t, np.array([y, variance, *(lever[mine] for lever in seen.levers())]))

    def _smooth(
        self, direction: int, t: np.ndarray, y: np.ndarray, noise: np.ndarray, settings: np.ndarray
    ) -> np.ndarray:
        process = self.processes[direction]
        moves, record = _moves(t, process), np.empty((len(t), departure.RECORD))
        variances = (process.level**2, process.tilt**2, 0.0)
        slope = departure.slope_of(process.wobble_time, process.tilt_time)
        departure.forward(moves, y, noise, settings[:, 0].copy(), variances, record, slope)
        return departure.backward(moves, y, noise, record, slope, variances)


def _turns(offsets: np.ndarray) -> np.ndarray:
    """The turns (n, 3) about the body axes that move the fields by offsets (direction, n, field)."""
    return np.column_stack([offsets[ACROSS] @ _TILT.T, offsets[ALONG].mean(axis=1)])


def _angular_velocity(t: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ω = ω₀ + ω₀ × θ + dθ/dt and its error, in arcseconds a second, for a small turn θ from the law's ω₀."""
    mean, variance, rate, rate_variance, both = moments
    steady = commanded().body_rate(t)
    swept = SPIN_RATE * np.array([-_TILT[1], _TILT[0]])  # ω₀ × θ per unit offset of each field, for the error
    across = rate_variance[ACROSS] @ (_TILT**2).T + variance[ACROSS] @ (swept**2).T
    across += 2 * both[ACROSS] @ (_TILT * swept).T
    error = np.sqrt(np.column_stack([across, rate_variance[ALONG].mean(axis=1)]).clip(0)) / DAY
    return steady + np.cross(steady, _turns(mean) * ARCSEC) + _turns(rate) / DAY, error


def direction_likelihood(
    direction: int, process: Process, parts: Sequence[Series], unknown: float = 0.0
) -> Callable[[np.ndarray], np.ndarray]:
    """The log-likelihood of series at points (k, parameters). Levels start with `unknown` more variance."""
    prepared = [(_moves(part.t, process), part.columns) for part in parts]
    variances = (process.level**2, process.tilt**2, unknown)

    def evaluate(points: np.ndarray) -> np.ndarray:
        settings = _settings(direction, process, points)
        return sum(
            (departure.log_likelihoods(*part, settings, variances) for part in prepared),
            np.zeros(len(points)),
        )

    return evaluate


def _settings(direction: int, process: Process, points: np.ndarray) -> np.ndarray:
    """Rows of the wobble's variance, the noise's, δ_c and δ_p.

    Accelerations of spectral density σ², damped on the time scale ℓ, give a wobble of variance σ² ℓ³ / 4.
    """
    out, own = np.zeros((len(points), 4)), points[:, GuidedModel.groups[direction]]
    out[:, :2] = np.exp(2 * own[:, :2]) * 1e-6
    out[:, 0] *= (process.wobble_time * DAY) ** 3 / 4
    if direction == ACROSS:
        out[:, 1] += (PIXEL_WIDTH + own[:, 3] * 1e-6) ** 2 / 12
        out[:, 2:] = own[:, 2:]
    return out


def _moves(t: np.ndarray, process: Process) -> np.ndarray:
    fresh = np.diff(np.searchsorted(JUMPS, t, side="right"), prepend=-1) != 0
    elapsed = np.where(fresh, _FOREVER, np.diff(t, prepend=0.0))
    return departure.transitions(elapsed, process.wobble_time, process.tilt_time)
