"""How fast stars drift across scan in each field, from the commanded law.

The spin axis precesses, so the drift swings between ±0.18″/s in each revolution. It smears images across
scan, and carries stars off the edge of a CCD.
"""

import numpy as np
from numpy.typing import NDArray

from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.focal_plane import ARCSEC, FIELD_ANGLE
from gaiastate.spacecraft.pointing import commanded

_BATCH, _STEPS_PER_DAY = 1 << 16, 720
_UNIT, _MOST, _ZERO = np.float32(0.002), 100, 128  # arcsec/s
_known = np.zeros((5500 * _STEPS_PER_DAY, 2), dtype=np.uint8)  # in units from _ZERO; 0 if not yet worked out


def drift_rate(t: NDArray[np.float64], fov: NDArray[np.integer] | np.integer) -> NDArray[np.float32]:
    """dζ/dt in arcsec/s, at the middle of each time's two-minute step."""
    at = 2 * (t * _STEPS_PER_DAY).astype(np.intp).clip(0, len(_known) - 1) + fov
    stored = _known.take(at)
    if not stored.all():
        for first in range(0, len(t), _BATCH):
            part = at[first : first + _BATCH]
            new = np.unique(part[_known.take(part) == 0] // 2)
            _known[new] = _ZERO + np.rint(_rates((new + 0.5) / _STEPS_PER_DAY) / _UNIT).clip(-_MOST, _MOST)
        stored = _known.take(at)
    return (stored - np.float32(_ZERO)) * _UNIT


def _rates(t: NDArray[np.float64]) -> NDArray[np.float64]:
    law, seconds = commanded(), 10.0
    t = np.clip(t, law.start, law.end - seconds / DAY)
    tilt = np.einsum("nij,nj->ni", law.axes(t)[:, :2], law.axes(t + seconds / DAY)[:, 2]) / (seconds * ARCSEC)
    return np.cos(FIELD_ANGLE) * tilt[:, :1] + np.sin(FIELD_ANGLE) * tilt[:, 1:] * [1, -1]
