"""The published sources around some places, from rows of `gaia_source` whose footprint is not known.

A file may hold one cone, a box, or a small cone around each star. So the area that a place's nearest sources
fill is taken as their convex hull, and only those inside it are counted. That is unbiased at an edge as in
the middle (Baldin & Reiß 2016). Sources beyond a void, as those of another cone are, are left out.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from gaiastate.models.catalogue.losses import EDGES, shipped_losses
from gaiastate.spacecraft.directions import local_triad, unit_vectors
from gaiastate.spacecraft.focal_plane import ARCSEC

N_NEAREST, N_CLOSE, LEAST_SOURCES = 50, 5, 6
SAME_PLACE, SAME_MAG = 0.4, 1.0  # arcseconds and magnitudes, within which a row is the star's own

_VOID = 25  # an empty ring that should hold this many sources is outside the footprint


class Nearby(NamedTuple):
    """What the rows show around each place, its own row apart.

    Attributes:
        separation, mag: (place, `N_CLOSE`), in arcseconds: the nearest source, then those likeliest to hide a
            faint star. The separation is infinite where there are no more.
        counts, area: The sources (place, bin of `EDGES`) in so many square arcminutes.
        covered: Whether there are enough sources, and the place is amid them or is itself a row.
    """

    separation: np.ndarray
    mag: np.ndarray
    counts: np.ndarray
    area: np.ndarray
    covered: np.ndarray


class Neighbours:
    """Rows of `gaia_source`, ready to be searched from any thread. A row that is repeated counts once.

    Args:
        ra, dec, mag: ICRS degrees and G. Rows that have no G are left out.
        name: What outputs call these rows.
        epoch: Of the positions, as a Julian year; NaN if it is not known.

    Attributes:
        limit: The G at which the rows were evidently cut, or infinity.
    """

    def __init__(
        self, ra: np.ndarray, dec: np.ndarray, mag: np.ndarray, name: str = "a table", epoch: float = np.nan
    ) -> None:
        from scipy.spatial import KDTree

        ra, dec, mag = (np.asarray(part, float)[np.isfinite(mag)] for part in (ra, dec, mag))
        once = np.unique(ra + 1j * dec, return_index=True)[1]
        self._tree, self._mag = KDTree(unit_vectors(ra[once], dec[once]), balanced_tree=False), mag[once]
        self.name, self.epoch, self.limit = name, epoch, _cut_at(self._mag)

    def __len__(self) -> int:
        return len(self._mag)

    def around(self, ra: np.ndarray, dec: np.ndarray, mag: np.ndarray, expected: np.ndarray) -> Nearby:
        """The sources near some stars.

        Args:
            mag: Helps to recognise a star's own row; with NaN, the place alone decides.
            expected: Sources for each square arcminute, by which a void can be told.
        """
        east, north, towards = local_triad(ra, dec)
        chord, index = self._tree.query(towards, N_NEAREST + 1, distance_upper_bound=np.radians(1))
        index = np.minimum(index, len(self) - 1)
        own = (chord[:, 0] < SAME_PLACE * ARCSEC) & ~(np.abs(mag - self._mag[index[:, 0]]) > SAME_MAG)
        chord, index = (np.where(own[:, None], part[:, 1:], part[:, :-1]) for part in (chord, index))
        separation, mags = chord / ARCSEC, self._mag[index]
        x, y = np.moveaxis(self._tree.data[index] @ np.stack([east, north], axis=-1) / (60 * ARCSEC), -1, 0)

        used = _before_a_void(separation / 60, expected)
        order = np.argsort(np.where(used, x, np.inf), axis=1)
        x, y = (np.take_along_axis(part, order, axis=1) for part in (x, y))
        n_used, (area, n_inside, amid) = used.sum(axis=1), _hulls(x, y, used.sum(axis=1))
        n_bins = len(EDGES) - 1
        cell = np.searchsorted(EDGES[1:-1], mags) + n_bins * np.arange(len(ra))[:, None]
        counts = np.bincount(cell[used], minlength=n_bins * len(ra)).reshape(-1, n_bins)
        counts = counts * (n_inside / np.maximum(n_used, 1))[:, None]

        reach = separation / shipped_losses().radius(20 - mags)
        reach[:, 0] = 0
        close = np.argsort(reach, axis=1)[:, :N_CLOSE]
        separation, mags = (np.take_along_axis(part, close, axis=1) for part in (separation, mags))
        return Nearby(separation, mags, counts, area, (n_used >= LEAST_SOURCES) & (amid | own))


def _cut_at(mag: np.ndarray) -> float:
    """Gaia's own counts tail off over half a magnitude or more. Those of a query's cut end at their peak."""
    faintest = np.sort(mag)[-max(len(mag) // 20, 5) :]
    return faintest[-1] if len(faintest) >= 5 and np.ptp(faintest) < 0.2 and faintest[-1] < 20.7 else np.inf


def _before_a_void(radius: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Whether each source (place, rank) comes before the first ring that is far emptier than those within."""
    within = np.pi * np.minimum(radius, 1e3) ** 2
    rings = np.diff(within, axis=1, prepend=0)
    usual = (within - rings + 1 / expected[:, None]) / np.arange(1, radius.shape[1] + 1)
    return np.logical_and.accumulate(np.isfinite(radius) & (rings < _VOID * usual), axis=1)


@njit(cache=True, nogil=True)
def _hulls(x: np.ndarray, y: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The convex hull of each row's first points, which are in order of x, by Andrew's monotone chain.

    Returns:
        Its area, the number of points inside it, and whether it holds the origin.
    """
    area, inside, amid = np.zeros(len(x)), count.copy(), count > 2
    chain = np.empty(x.shape[1], np.int64)
    for row in range(len(x)):
        u, v, n = x[row], y[row], count[row]
        for upper in range(2 if n else 0):
            size = 0
            for step in range(n):
                c = n - 1 - step if upper else step
                while size > 1:
                    a, b = chain[size - 2], chain[size - 1]
                    if (u[b] - u[a]) * (v[c] - v[a]) > (v[b] - v[a]) * (u[c] - u[a]):
                        break
                    size -= 1
                chain[size] = c
                size += 1
            inside[row] -= size - 1
            for k in range(size - 1):
                triangle = (u[chain[k]] * v[chain[k + 1]] - u[chain[k + 1]] * v[chain[k]]) / 2
                area[row] += triangle
                amid[row] &= triangle > 0
    return area, inside, amid
