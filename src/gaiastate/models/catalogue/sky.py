"""The real density of sources, patches of sky, and functions of magnitude and density.

Density is always log10 of the number of DR3 sources per square degree down to G = 19. At that depth the
catalogue is still nearly complete, so the measure does not depend on the losses that it has to explain.
"""

from functools import cache
from pathlib import Path

import numpy as np

from gaiastate.spacecraft.directions import unit_vectors

DENSITY_FILE = Path(__file__).parent / "data" / "density.npy"
DENSITY_STEP = 0.025  # the file holds whole multiples of this, at every whole degree of dec and ra
MAG_KNOTS = np.array(
    [1.7, 4, 6, 8, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 19.5, 20, 20.25, 20.5, 20.7, 20.85, 21, 21.3, 22]
)
DENSITY_KNOTS = np.array([2.9, 4.0, 4.6, 5.2, 5.9])
TYPICAL_DENSITY = 4.3
MAG_CLASSES = np.array([1.7, 3, 5, 8, 13, 16, 18, 19, 20, 20.5, 20.75, 21, 21.3, 22])
DENSITY_CLASSES = np.array([2.9, 3.5, 4.0, 4.5, 5.0, 5.4, 5.9])
LEAST_ROWS = 5  # a class of magnitude and density with fewer has only its neighbours' answer

_PATCH = 3.0  # degrees


def source_density(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """The density at ICRS positions in degrees, smoothed over about 2°."""
    axes = np.arange(-90.0, 91), np.arange(361.0)
    return DENSITY_STEP * interpolate(_density_map(), dec, ra % 360, axes)


def patch_of(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """The number of the patch, about 3° square, whose stars count as one field."""
    ring = np.rint(dec / _PATCH)
    cells = np.maximum(np.rint(360 / _PATCH * np.cos(np.radians(ring * _PATCH))), 1)
    return (1000 * (ring + 90 / _PATCH) + np.rint(ra / 360 * cells) % cells).astype(np.int64)


def covers(mag: np.ndarray) -> np.ndarray:
    """Whether each magnitude is one for which the catalogue model gives an answer."""
    return (mag >= MAG_KNOTS[0]) & (mag <= MAG_KNOTS[-1])


def class_of(mag: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Flat indices into the table of `count_by_class`."""
    row = np.searchsorted(MAG_CLASSES[1:-1], mag)
    return row * (len(DENSITY_CLASSES) - 1) + np.searchsorted(DENSITY_CLASSES[1:-1], density)


def count_by_class(mag: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The number of stars in each class of magnitude and density."""
    shape = len(MAG_CLASSES) - 1, len(DENSITY_CLASSES) - 1
    return np.bincount(class_of(mag, density), minlength=np.prod(shape)).reshape(shape)


def degrees_apart(ra: np.ndarray, dec: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The angles (star, place) to some places, whose first columns are ra and dec."""
    cosine = unit_vectors(ra, dec) @ unit_vectors(places[:, 0], places[:, 1]).T
    return np.degrees(np.arccos(cosine.clip(-1, 1)))


def circle_around(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """The ra, dec and radius, in degrees, of the circle about some places' mean that just holds them."""
    x, y, z = unit_vectors(ra, dec).sum(axis=0)
    middle = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
    return np.append(middle, degrees_apart(ra, dec, middle[None]).max())


def interpolate(
    table: np.ndarray, x: np.ndarray, y: np.ndarray, axes: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """Bilinear values (point, ...) of a table (x knot, y knot, ...), held constant beyond its edges.

    Args:
        axes: The knots; by default those of magnitude and density.
    """
    (i, u), (j, v) = map(bracket, (x, y), axes or (MAG_KNOTS, DENSITY_KNOTS))
    u, v = (part.reshape(-1, *[1] * (table.ndim - 2)) for part in (u, v))
    low, high = ((1 - v) * table[k, j] + v * table[k, j + 1] for k in (i, i + 1))
    return (1 - u) * low + u * high


def hats(x: np.ndarray, knots: np.ndarray | list[float]) -> np.ndarray:
    """The weights (point, knot) of linear interpolation, held constant beyond the ends."""
    return np.column_stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))])


def bracket(x: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The interval of the knots that holds each x, and how far along it x lies; held at the ends."""
    place = np.interp(x, knots, np.arange(len(knots)))
    index = np.fmin(place, len(knots) - 2).astype(np.intp)
    return index, place - index


@cache
def _density_map() -> np.ndarray:
    return np.load(DENSITY_FILE)
