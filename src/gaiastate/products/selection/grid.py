"""A selection function averaged over HEALPix pixels, at some magnitudes, with its uncertainty.

A pixel's mean is taken over the centres of its sub-pixels. Its uncertainty has the form that `loadings` gives
to a star's, with the loadings that reproduce the mean response of the sub-pixels to each nuisance. The fields
partly cancel over a large pixel, so its loadings on them shrink by the root of their mean correlation in it.
"""

from typing import Any, NamedTuple

import numpy as np
from astropy_healpix import HEALPix
from scipy.sparse import csr_array
from scipy.special import ndtr

from gaiastate.errors import InputError
from gaiastate.models.catalogue.clusters import cluster_light
from gaiastate.models.catalogue.crowding import surroundings
from gaiastate.models.catalogue.fields import N_FIELD_NODES, basis
from gaiastate.models.catalogue.sky import MAG_KNOTS, covers
from gaiastate.parallel import map_threads
from gaiastate.products.arguments import as_numbers
from gaiastate.products.selection.clause import OWN_REACH, Clause
from gaiastate.products.selection.emulator import MOST_ANCHORS, Curves, Emulator, Evaluator
from gaiastate.products.selection.loadings import TAIL, Loadings, probit

DEFAULT_MAGS = np.concatenate([np.arange(8, 38) / 2, np.arange(76, 80) / 4, np.arange(200, 216) / 10])

_MOST_CELLS, _MOST_MAGS = 12_000_000, 240
_SAMPLED_NSIDE, _MOST_SPLIT = 128, 8  # a pixel's side is split in 2 to 8, to reach this resolution
_IN_CLUSTER, _IN_CORE = (
    0.005,
    0.1,
)  # `Crowding.cluster` from which a sub-pixel is evaluated, and is split in 16
_POINTS_AT_ONCE = 4096


class Grid(NamedTuple):
    """Arrays (pixel, magnitude), for nested ICRS pixels; the loadings have a last axis of modes.

    Attributes:
        ra, dec: (pixel), of the centres.
        extrapolated: The part of the pixel's area that is.
    """

    nside: int
    mags: np.ndarray
    ra: np.ndarray
    dec: np.ndarray
    p: np.ndarray
    field: np.ndarray
    shared: np.ndarray
    extrapolated: np.ndarray

    def probit_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean a of Φ⁻¹(p) over the nuisances, and its standard deviation."""
        variance = np.vecdot(self.field, self.field) + np.vecdot(self.shared, self.shared)
        return (probit(self.p) * np.sqrt(1 + variance)).astype(np.float32), np.sqrt(variance)

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The 5% and 95% quantiles of p."""
        a, sd = self.probit_moments()
        return ndtr(a - TAIL * sd) * (self.p > 0), ndtr(a + TAIL * sd) * (self.p > 0)


def selection_grid(clause: Clause, nside: int, mags: Any, **truths: float) -> Grid:
    """The grid, for stars of one true `colour` and `parallax`, if those are given."""
    mags = _checked(nside, DEFAULT_MAGS if mags is None else as_numbers(mags, "mags", "mag"))
    evaluator = Evaluator(clause, Loadings(clause), mags, **truths)
    split = int(np.clip(_SAMPLED_NSIDE // nside, 2, _MOST_SPLIT))
    fine, each, n_pixels = nside * split, split**2, 12 * nside**2
    ra, dec = _centres(fine, np.arange(n_pixels * each))
    cluster, near = np.zeros(len(ra)), np.unique(cluster_light(ra, dec)[0])
    cluster[near] = surroundings(ra[near], dec[near]).cluster
    core = np.flatnonzero(cluster > _IN_CORE)
    special = (cluster > _IN_CLUSTER) | (clause.beyond_own_fields(ra, dec) < OWN_REACH)
    exact = np.flatnonzero((special | ((~special).sum() <= MOST_ANCHORS)) & (cluster <= _IN_CORE))
    plain = np.setdiff1d(np.arange(len(ra)), np.append(core, exact))

    emulator = Emulator(evaluator, ra[plain], dec[plain]) if len(plain) else None
    cores = _centres(4 * fine, (16 * core[:, None] + np.arange(16)).ravel())
    places = np.append(ra[exact], cores[0]), np.append(dec[exact], cores[1])
    evaluated = evaluator.exact(*places) if len(places[0]) else None
    loadings = evaluator.loadings  # all the classes have been met by now
    scaled = np.hstack([loadings.field, loadings.shared]) / np.sqrt(1 + loadings.variance())[:, None]
    sums = np.zeros((n_pixels, len(mags), 2 + scaled.shape[1]), np.float32)

    def totals(curves: Curves, pixel: np.ndarray, area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some pixels, and their points' sums of area × (p, the mark, the response to each mode)."""
        responses = scaled.astype(np.float32)[curves.classes] * _density(curves.p)[..., None]
        terms = np.dstack([curves.p.astype(np.float32), curves.extrapolated, responses])
        pixels, row = np.unique(pixel, return_inverse=True)
        adding = csr_array((area.astype(np.float32), (row, np.arange(len(row)))))
        return pixels, (adding @ terms.reshape(len(row), -1)).reshape(len(pixels), *terms.shape[1:])

    if emulator is not None:
        blocks = np.array_split(np.arange(len(plain)), 1 + len(plain) // _POINTS_AT_ONCE)
        parts = map_threads(
            lambda i: totals(emulator(i), plain[i] // each, np.full(len(i), 1 / each)), blocks
        )
        for pixels, part in parts:
            sums[pixels] += part
    if evaluated is not None:
        area = np.append(np.ones(len(exact)), np.full(16 * len(core), 1 / 16)) / each
        pixels, part = totals(evaluated, np.append(exact, core.repeat(16)) // each, area)
        sums[pixels] += part

    p, modes = sums[..., 0].clip(0, 1), sums[..., 2:]
    field, shared = np.split(modes, [loadings.field.shape[1]], axis=-1)
    modes /= _density(p)[..., None]
    field *= _mean_correlation(ra, dec, each)[:, None, None] ** 0.5
    modes /= np.sqrt(np.maximum(1 - np.vecdot(modes, modes), 0.01))[..., None]
    return Grid(nside, mags, *_centres(nside, np.arange(n_pixels)), p, field, shared, sums[..., 1])


def _checked(nside: int, mags: np.ndarray) -> np.ndarray:
    if nside not in [2**level for level in range(9)]:
        raise InputError(f"nside must be a power of two up to 256, not {nside}")
    if not 0 < len(mags) <= _MOST_MAGS or not covers(mags).all() or (np.diff(mags) <= 0).any():
        raise InputError(
            f"mags must be 1 to {_MOST_MAGS} rising values of G, from {MAG_KNOTS[0]:g} to {MAG_KNOTS[-1]:g}"
        )
    if 12 * nside**2 * len(mags) > _MOST_CELLS:
        raise InputError(
            f"a grid of nside {nside} can have {_MOST_CELLS // (12 * nside**2)} magnitudes at most"
        )
    return mags


def _centres(nside: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ra, dec = HEALPix(nside, order="nested").healpix_to_lonlat(pixels)
    return ra.deg, dec.deg


def _density(p: np.ndarray) -> np.ndarray:
    """φ(Φ⁻¹(p)), but for a constant factor."""
    return np.exp(-(probit(p) ** 2) / 2).astype(np.float32)


def _mean_correlation(ra: np.ndarray, dec: np.ndarray, each: int) -> np.ndarray:
    """The variance of a unit field's mean over each run of `each` places."""
    at, pixel = basis(ra, dec), np.arange(len(ra)).repeat(4) // each
    mean = csr_array((at.weights.ravel() / each, (pixel, at.nodes.ravel())), (pixel[-1] + 1, N_FIELD_NODES))
    return mean.power(2).sum(axis=1)
