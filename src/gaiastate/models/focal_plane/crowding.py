"""How crowded Gaia's two fields are at a time, from where the commanded law points them.

Both fields share one focal plane, so a transit in an empty field can be lost to a crowded other one. The
density of stars is a smooth stand-in that falls away from the Galactic plane and centre.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.models.focal_plane.steps import StepTable
from gaiastate.spacecraft.focal_plane import FIELD_ANGLE
from gaiastate.spacecraft.pointing import commanded

N_CLASSES = 7  # a third of a decade of density each; 0 is the emptiest

_CENTRE = np.array([-0.0548756, -0.8734371, -0.4838350])  # ICRS
_POLE = np.array([-0.8676661, -0.1980764, 0.4559838])


def _from_one(t: NDArray[np.float64]) -> NDArray[np.int8]:
    law = commanded()
    return 1 + _classify(law.axes(np.clip(t, law.start, law.end)))


_table = StepTable(_from_one)


def crowding_class(t: NDArray[np.float64]) -> NDArray[np.int8]:
    """The class at each time."""
    return _table(t).view(np.int8) - 1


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
