"""How crowded Gaia's two fields are at a time, from where the commanded law points them.

Both fields share one focal plane, so a transit in an empty field can be lost to a crowded other one. The
density of stars is a smooth stand-in that falls away from the Galactic plane and centre.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.spacecraft.focal_plane import FIELD_ANGLE
from gaiastate.spacecraft.pointing import commanded

N_CLASSES = 7  # a third of a decade of density each; 0 is the emptiest

_CENTRE = np.array([-0.0548756, -0.8734371, -0.4838350])  # ICRS
_POLE = np.array([-0.8676661, -0.1980764, 0.4559838])
_BATCH, _STEPS_PER_DAY = 1 << 16, 720
_known = np.zeros(5500 * _STEPS_PER_DAY, dtype=np.int8)  # 1 + the class, for each step worked out so far


def crowding_class(t: NDArray[np.float64]) -> NDArray[np.int8]:
    """The class at each time, from the middle of its two-minute step."""
    step = (t * _STEPS_PER_DAY).astype(np.intp).clip(0, len(_known) - 1)
    stored = _known.take(step)
    if not stored.all():
        law = commanded()
        for first in range(0, len(t), _BATCH):
            part = step[first : first + _BATCH]
            new = np.unique(part[_known.take(part) == 0])
            _known[new] = 1 + _classify(law.axes(np.clip((new + 0.5) / _STEPS_PER_DAY, law.start, law.end)))
        stored = _known.take(step)
    return stored - 1


@njit(cache=True, nogil=True)
def _classify(axes: NDArray[np.float64]) -> NDArray[np.int8]:
    classes = np.empty(len(axes), dtype=np.int8)
    for i in range(len(classes)):
        density = 1e-9
        for side in (-1.0, 1.0):
            towards_centre = height = 0.0
            for k in range(3):
                component = (
                    math.cos(FIELD_ANGLE) * axes[i, 0, k] + side * math.sin(FIELD_ANGLE) * axes[i, 1, k]
                )
                towards_centre += component * _CENTRE[k]
                height += component * _POLE[k]
            density += math.exp(1.5 * (towards_centre - 1) - abs(height) / 0.1)
        classes[i] = int(min(max(3 * math.log10(density) + 6.5, 0), N_CLASSES - 1))
    return classes
