"""Split flags into folds of whole stars or whole blocks of time, and keep a fold out of the attitude."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from gaiastate.fits.attitude.data import read_observations, screen
from gaiastate.fits.attitude.fit import output_times, smooth
from gaiastate.fits.attitude.results import safe_angles
from gaiastate.models.flags import N_ROWS, Flags, site_index
from gaiastate.spacecraft.focal_plane import MEASURED
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.storage.attitude import run_pointing
from gaiastate.storage.run_folder import RunFolder

SCHEMES = ("stars", "time")
BLOCK_DAYS = 0.25  # one revolution


class Folds(NamedTuple):
    """Each cluster of flags, a star or a block of time, belongs to one fold."""

    scheme: str
    keys: NDArray[np.int64]  # (cluster,) sorted
    fold: NDArray[np.intp]  # (cluster,)

    def cluster(self, star: NDArray[np.int64], t: NDArray[np.float64]) -> NDArray[np.intp]:
        """The cluster of each transit."""
        return np.searchsorted(self.keys, _key(self.scheme, star, t)).clip(max=len(self.keys) - 1)


type Repoint = Callable[[Folds, int], Callable[[Flags], Flags]]


def _key(scheme: str, star: NDArray[np.int64], t: NDArray[np.float64]) -> NDArray[np.int64]:
    return star if scheme == "stars" else (t / BLOCK_DAYS).astype(np.int64)


def split(flags: Flags, scheme: str, count: int, seed: int) -> Folds:
    """Deal the clusters at random into `count` folds of equal size."""
    keys = np.unique(_key(scheme, flags.star, flags.t))
    return Folds(scheme, keys, np.random.default_rng(seed).permutation(len(keys)) % count)


def attitude_refitter(folder: RunFolder) -> Repoint | None:
    """If the flags rest on an inferred attitude, a function that moves them to one fitted without a fold.

    That attitude is the guided smoother's, with one set of hyperparameters for all days.
    """
    if set(folder.stages()["flags"]["after"]) <= {"detections"}:
        return None
    used, _ = run_pointing(folder)
    seen, source_ids = read_observations(folder)

    def repoint(folds: Folds, fold: int) -> Callable[[Flags], Flags]:
        with threadpool_limits(1):
            data = screen(
                seen[folds.fold[folds.cluster(source_ids[seen.star], seen.t)] != fold], str(folder.path)
            )
            t = output_times(data.seen)
            smoothed = smooth(data.model, data.seen, t, np.zeros(1), data.coordinates[None])
        return partial(_moved, used, commanded().turned(t, safe_angles(data, smoothed, t), "refitted"))

    return repoint


def _moved(used: Pointing, refitted: Pointing, flags: Flags) -> Flags:
    site, offset = flags.site.copy(), flags.offset.copy()
    for first in range(0, len(flags.t), 1 << 18):
        part = slice(first, first + (1 << 18))
        fov, row = np.divmod(site[part], N_ROWS)
        zeta = MEASURED.zeta(fov, row + 1, MEASURED.pixel(offset[part]))
        _, zeta = refitted.field_angles(flags.t[part], used.direction(flags.t[part], fov, zeta), fov)
        row, offset[part] = MEASURED.locate(fov, zeta)
        site[part] = site_index(fov, row)
    return flags._replace(site=site, offset=offset)
