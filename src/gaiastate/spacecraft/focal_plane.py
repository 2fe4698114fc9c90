"""The focal plane across scan. Angles are in arcseconds unless marked.

    ζ = (centre of the field) − (row pitch)(row − 4) + (pixel width)(pixel − 996.5)

The last term is the *offset* from the centre of a CCD row. A dead strip lies between neighbouring rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gaiastate.errors import InputError

ARCSEC = np.pi / 648_000  # radians
FIELD_ANGLE = np.radians(53.25)  # azimuth of AF1 in the preceding field, and minus that in the following one
FIELD_CENTRE_LAG = np.radians(0.5)  # a star reaches the centre of a field this far after AF1
# How far each field (rows) moves across scan per unit turn about the body's x and y axes (columns).
ACROSS_PER_TILT = np.array([[np.sin(side * FIELD_ANGLE), -np.cos(FIELD_ANGLE)] for side in (1, -1)])
ROW_PITCH = 356.5435
PIXEL_WIDTH = 0.1768
CENTRAL_PIXEL = 996.5
CCD_HALF_WIDTH = 1966 * PIXEL_WIDTH / 2
FIELD_HALF_WIDTH = 3 * ROW_PITCH + CCD_HALF_WIDTH


class Geometry(NamedTuple):
    """Where the two fields lie: `centres` holds ζ at the middle of the preceding and the following one."""

    name: str
    centres: tuple[float, float]

    def centre(self, fov: ArrayLike) -> np.ndarray:
        """ζ at the middle of a field."""
        return np.where(np.asarray(fov) == 0, *self.centres)

    def zeta(self, fov: ArrayLike, ccd_row: ArrayLike, pixel: ArrayLike) -> np.ndarray:
        """ζ of a pixel, with row and pixel as a `transit_id` counts them."""
        row, column = np.asarray(ccd_row, dtype=float), np.asarray(pixel, dtype=float)
        return self.centre(fov) - ROW_PITCH * (row - 4) + PIXEL_WIDTH * (column - CENTRAL_PIXEL)

    def locate(self, fov: ArrayLike, zeta: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The nearest CCD row (1 to 7), and the offset of ζ from its centre."""
        across = np.asarray(zeta, dtype=float) - self.centre(fov)
        rows_up = np.clip(np.rint(across / ROW_PITCH), -3, 3)
        return (4 - rows_up).astype(np.int8), across - ROW_PITCH * rows_up

    def pixel(self, offset: ArrayLike) -> np.ndarray:
        """The pixel, not rounded, at an offset from a row's centre."""
        return CENTRAL_PIXEL + np.asarray(offset, dtype=float) / PIXEL_WIDTH


NOMINAL = Geometry("nominal", (-220.9979, 220.9979))  # as in ESA's forecast tool, GOST
MEASURED = Geometry("measured", (-220.9979 - 13.2, 220.9979 + 10.9))  # where DR3's transits fall


def get_geometry(name: str) -> Geometry:
    """The geometry called measured or nominal."""
    for geometry in (MEASURED, NOMINAL):
        if geometry.name == str(name).strip().lower():
            return geometry
    raise InputError(f"unknown geometry {name!r}; choose measured or nominal")


def on_ccd(offset: ArrayLike) -> np.ndarray:
    """Whether an offset from a row's centre falls on the CCD and not in a dead strip."""
    return np.abs(offset) <= CCD_HALF_WIDTH


def field_azimuth(fov: ArrayLike) -> np.ndarray:
    """The azimuth of AF1 about the spin axis, in radians from the body's x axis."""
    return np.where(np.asarray(fov) == 0, FIELD_ANGLE, -FIELD_ANGLE)
