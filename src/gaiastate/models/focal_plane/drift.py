"""How fast stars drift across scan in each field, from the commanded law.

The spin axis precesses, so the drift swings between ±0.18″/s in each revolution. It smears images across
scan, and carries stars off the edge of a CCD.
"""

import numpy as np
from numpy.typing import NDArray

from gaiastate.models.focal_plane.steps import StepTable
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.focal_plane import ARCSEC, FIELD_ANGLE
from gaiastate.spacecraft.pointing import commanded

_UNIT, _MOST, _ZERO = np.float32(0.002), 100, 128  # arcsec/s
_table = StepTable(lambda t: _ZERO + np.rint(_rates(t) / _UNIT).clip(-_MOST, _MOST), width=2)


def drift_rate(t: NDArray[np.float64], fov: NDArray[np.integer] | np.integer) -> NDArray[np.float32]:
    """dζ/dt in arcsec/s."""
    return (_table(t, fov) - np.float32(_ZERO)) * _UNIT


def _rates(t: NDArray[np.float64]) -> NDArray[np.float64]:
    law, seconds = commanded(), 10.0
    t = np.clip(t, law.start, law.end - seconds / DAY)
    tilt = np.einsum("nij,nj->ni", law.axes(t)[:, :2], law.axes(t + seconds / DAY)[:, 2]) / (seconds * ARCSEC)
    return np.cos(FIELD_ANGLE) * tilt[:, :1] + np.sin(FIELD_ANGLE) * tilt[:, 1:] * [1, -1]
