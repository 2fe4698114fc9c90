"""The 19 magnitude bins of Gaia's star packets (Table 1 of the paper)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

BIN_EDGES = np.array(
    [5, 13, 16, 16.3, 17, 17.2, 18, 18.1, 19, 19.05, 19.95, 20, 20.3, 20.4, 20.5, 20.6, 20.7, 20.8, 20.9, 21]
)
N_BINS = len(BIN_EDGES) - 1


def magnitude_bin(mag: ArrayLike) -> NDArray[np.int8]:
    """The bin (low, high] of each G magnitude, from 0; -1 outside (5, 21] and for NaN."""
    index = np.searchsorted(BIN_EDGES, np.asarray(mag, dtype=float), side="left") - 1
    return np.where(index < N_BINS, index, -1).astype(np.int8)


def mean_of_others(star: NDArray[np.intp], mag: NDArray[np.floating]) -> NDArray[np.float64]:
    """For each transit, the magnitude of the mean flux of its star's other transits; NaN if there are none.

    A bin taken from this is the same whether or not the transit itself was detected.

    Args:
        star: The index of each transit's star.
        mag: NaN for a transit that gave none.
    """
    measured = np.isfinite(mag)
    flux = np.where(measured, 10 ** (-0.4 * (mag.astype(float) - 15)), 0)
    total, count = np.bincount(star, flux)[star] - flux, np.bincount(star, measured)[star] - measured
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(count > 0, 15 - 2.5 * np.log10(total / count), np.nan)
