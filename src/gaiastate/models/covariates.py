"""Covariates: numbers of a star or of a transit that multiply the probability of a detection by

    f = Π_k min(1, exp(β_k (z_k − a_k)))

β is the variable `effect`. The anchor a_k lies on the side of z_k that is detected more often: if β_k > 0 it
is the mean of the fitted values above their mean, and otherwise that of those below. So 0 < f ≤ 1, β = 0
gives the plain model, and for a covariate of 0 or 1, exp(β) is the ratio of the two groups' probabilities.
The flags at or beyond the anchor lose nothing whatever β is, and they fix the level. An anchor at the most
extreme value would leave that to one star, and a factor centred on 1 would let probabilities exceed 1.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gaiastate.models.flags import N_ROWS, Flags
from gaiastate.spacecraft.focal_plane import MEASURED

type Floats = NDArray[np.float64]

# The columns of flags.parquet that any transit has, be it observed or predicted.
OF_TRANSIT: dict[str, Callable[[Flags], Any]] = {
    "t_gaia": lambda flags: flags.t,
    "fov": lambda flags: flags.site // N_ROWS,
    "ccd_row": lambda flags: flags.site % N_ROWS + 1,
    "zeta": lambda flags: MEASURED.zeta(
        flags.site // N_ROWS, flags.site % N_ROWS + 1, MEASURED.pixel(flags.offset)
    ),
    "row_offset": lambda flags: flags.offset,
    "zeta_error": lambda flags: flags.offset_error,
}


@dataclass(frozen=True, eq=False)
class Covariates:
    """A model's covariates, and what is known of their values among the fitted flags."""

    names: tuple[str, ...]
    source_id: NDArray[np.int64]  # (star,) sorted
    by_star: Mapping[str, Floats]  # each (star,); for the names that are not in OF_TRANSIT
    anchors: Floats  # (2, covariate): the means of the values below and above their mean
    extent: Floats  # (2, covariate): the least and the greatest value

    @classmethod
    def of(
        cls, flags: Flags, names: Sequence[str], source_id: NDArray[np.int64], by_star: Mapping[str, Floats]
    ) -> "Covariates":
        """For a model of these flags, whose stars must all be listed."""
        bare = cls(tuple(names), source_id, by_star, *np.zeros((2, 2, len(names))))
        z = bare.values(bare.look_up(flags))
        extent = np.array([z.min(axis=0), z.max(axis=0)])
        middle = z.mean(axis=0).clip(*extent)
        anchors = np.array([z.mean(axis=0, where=side) for side in (z <= middle, z >= middle)])
        return replace(bare, anchors=anchors, extent=extent)

    def look_up(self, flags: Flags) -> Flags:
        """Flags whose `star` is a source_id, with their stars' values; NaN for a star that is not listed."""
        if not self.by_star:
            return flags
        row = np.searchsorted(self.source_id, flags.star).clip(max=len(self.source_id) - 1)
        listed = self.source_id[row] == flags.star
        return flags._replace(
            covariates={name: np.where(listed, z[row], np.nan) for name, z in self.by_star.items()}
        )

    def values(self, flags: Flags) -> Floats:
        """z, (flag, covariate); NaN where the flags carry none."""
        z = np.empty((len(flags.t), len(self.names)))
        for k, name in enumerate(self.names):
            z[:, k] = OF_TRANSIT[name](flags) if name in OF_TRANSIT else flags.covariates.get(name, np.nan)
        return z

    def distances(self, z: Floats) -> Floats:
        """(2 × covariate, flag): how far z lies above each low anchor, and then below each high one."""
        low, high = self.anchors[..., None]
        return np.concatenate([z.T - low, high - z.T]).clip(min=0)


def loss_rates(effect: Any, xp: Any = np) -> Any:
    """From β, (..., covariate), the rates for which log f = −rates @ distances.

    Args:
        xp: NumPy, or `pytensor.tensor`.
    """
    return xp.maximum(xp.concatenate([-effect, effect], axis=-1), 0)
