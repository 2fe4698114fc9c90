"""Gaia's `transit_id`, which packs when and where a star was seen on the CCD strip AF1.

From the top bit down: on-board time in ticks of 204,800 ns, field (2 bits), CCD row (3), pixel (12).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gaiastate.errors import InputError
from gaiastate.spacecraft.clocks import NANOSECONDS_PER_REV, rev_to_t, t_to_rev

_TICKS_PER_REV = NANOSECONDS_PER_REV / 204_800


class TransitFields(NamedTuple):
    """The time at Gaia (days), field (0 preceding, 1 following), CCD row (1 to 7) and across-scan pixel."""

    t_gaia: np.ndarray
    fov: np.ndarray
    ccd_row: np.ndarray
    pixel: np.ndarray


def decode(transit_id: ArrayLike) -> TransitFields:
    """Unpack ids. Floats are refused, since they cannot hold an id's lowest bits."""
    ids = np.asarray(transit_id)
    if ids.size and ids.dtype.kind not in "iu":
        raise InputError(f"transit_id must be a 64-bit integer, not {ids.dtype}")
    ids = ids.astype(np.int64, copy=False)
    return TransitFields(
        rev_to_t((ids >> 17) / _TICKS_PER_REV),
        ((ids >> 15) & 3).astype(np.int8),
        ((ids >> 12) & 7).astype(np.int8),
        (ids & 4095).astype(np.int16),
    )


def encode(t_gaia: ArrayLike, fov: ArrayLike, ccd_row: ArrayLike, pixel: ArrayLike) -> np.ndarray:
    """Pack ids, rounding to the nearest tick and pixel."""
    ids = np.rint(t_to_rev(t_gaia) * _TICKS_PER_REV).astype(np.int64)
    for name, values, bits in (("fov", fov, 2), ("ccd_row", ccd_row, 3), ("pixel", pixel, 12)):
        whole = np.rint(np.asarray(values, dtype=float))
        if not np.all((whole >= 0) & (whole < 2**bits)):
            raise InputError(f"a transit_id holds a {name} from 0 to {2**bits - 1} only")
        ids = (ids << bits) | whole.astype(np.int64)
    return ids
