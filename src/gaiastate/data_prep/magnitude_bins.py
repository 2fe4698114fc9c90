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
