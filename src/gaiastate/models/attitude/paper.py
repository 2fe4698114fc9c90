"""The paper's model: a body that spins freely under random torques, with four hyperparameters.

It knows the commanded law only where it starts afresh: at the start of the data, after a jump of the law, and
after three hours without a detection. Between detections it does not precess, so it wanders off in gaps.
"""

from dataclasses import dataclass

import numpy as np

from gaiastate.models.attitude import mekf
from gaiastate.models.attitude.interface import (
    DELTA_C,
    DELTA_P,
    SIGMA_MEKF,
    SIGMA_P,
    Likelihood,
    Schedule,
    Smoothed,
    merge_times,
)
from gaiastate.models.attitude.observations import Observations
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.focal_plane import ACROSS_PER_TILT, ARCSEC, MEASURED, field_azimuth
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.scanning_law import JUMPS

LONGEST_COAST = 3 / 24  # days; by then the filter is half a degree out, too far for a linear update


@dataclass(frozen=True)
class PaperModel:
    """See `AttitudeModel`."""

    parameters = (SIGMA_MEKF, SIGMA_P, DELTA_C, DELTA_P)
    groups = ((0, 1, 2, 3),)

    def likelihood(self, seen: Observations) -> Likelihood:
        """The MEKF's log-likelihood."""
        steps, starts = filter_steps(seen, seen.t, np.ones(len(seen), bool))
        return lambda points, _: mekf.log_likelihoods(steps, starts, _values(points))

    def smooth(self, seen: Observations, t: np.ndarray, schedule: Schedule) -> Smoothed:
        """The smoothed MEKF, with the times inserted as steps that have no measurement."""
        times, measured = merge_times(seen.t, t)
        means, covariances = mekf.smooth(*filter_steps(seen, times, measured), _values(schedule(times)))
        turn = quat.multiply(quat.inverse(commanded().quaternions(t)), means[~measured, :4])
        angles = quat.to_rotation_vector(turn) / ARCSEC
        along = np.repeat(angles[:, 2:], 2, axis=1)
        across, covariances = angles[:, :2] @ ACROSS_PER_TILT.T, covariances[~measured]
        rate_error = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)[:, 3:].clip(0))
        return Smoothed(
            angles, covariances[:, :3, :3].copy(), along, across, means[~measured, 4:], rate_error
        )

    def calibration(self, seen: Observations, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only δ_c and δ_p."""
        per_c, per_p = seen.levers()
        return np.zeros(len(seen)), per_c * coordinates[:, 2] + per_p * coordinates[:, 3]


def filter_steps(seen: Observations, t: np.ndarray, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `steps` and `starts` of the MEKF at times `t`, of which those marked are the observations."""
    fresh = np.diff(np.searchsorted(JUMPS, t, side="right"), prepend=-1) != 0
    fresh[measured] |= np.diff(seen.t, prepend=-np.inf) > LONGEST_COAST
    steps = np.full((len(t), mekf.COLUMNS), np.nan)
    steps[:, mekf.ELAPSED], steps[:, mekf.FRESH] = np.diff(t, prepend=t[0]) * DAY, fresh
    azimuth, zeta = field_azimuth(seen.fov), MEASURED.zeta(seen.fov, seen.ccd_row, seen.pixel)
    steps[measured, mekf.DIRECTION :] = np.column_stack(
        [seen.direction, seen.covariance, np.sin(azimuth), np.cos(azimuth), zeta, *seen.levers()]
    )
    return steps, np.column_stack([commanded().quaternions(t[fresh]), commanded().body_rate(t[fresh])])


def _values(coordinates: np.ndarray) -> np.ndarray:
    values = np.array(coordinates, dtype=float, order="C")
    values[..., :2] = np.exp(values[..., :2])
    return values
