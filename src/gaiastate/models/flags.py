"""Detection flags as the models take them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

N_ROWS = 7
N_SITES = 2 * N_ROWS


class Flags(NamedTuple):
    """Predicted transits, each a detection or a miss. A fit needs them in order of time."""

    t: NDArray[np.float64]
    mag_bin: NDArray[np.int8]
    detected: NDArray[np.bool_]
    star: NDArray[np.int64]
    site: NDArray[np.int8]  # see `site_index`
    offset: NDArray[np.float32]  # arcsec from the centre of the row
    offset_error: NDArray[np.float32]
    cleaned: NDArray[np.bool_]  # the star's light curve lacks its rejected epochs
    covariates: Mapping[str, NDArray[np.float64]] = {}  # by name, the values of each flag's star

    def select(self, keep: NDArray[np.bool_] | NDArray[np.intp] | slice) -> "Flags":
        """The flags that `keep` indexes."""
        covariates = {name: column[keep] for name, column in self.covariates.items()}
        return Flags._make([*(np.asarray(column)[keep] for column in self[:-1]), covariates])


def site_index(fov: NDArray[np.integer], ccd_row: NDArray[np.integer]) -> NDArray[np.int8]:
    """One number for a field (0, 1) and a CCD row (1 to 7)."""
    return (fov * N_ROWS + ccd_row - 1).astype(np.int8)
