"""The share of transits that survive their place in the focal plane: a factor of the detection probability.

    site(field, row, bin) · column(field, row, offset) · crowding(t, bin) · sharp · edge · cleaned

    sharp = 1 − depth(field, row, bin) exp(−(drift − centre)² / 2 width²)
    edge  = floor + (1 − floor) Φ((edge(field, row, side) − retreat(drift) − |offset|) / blur)

Some CCDs lose the images that the drift across scan does not smear. An edge retreats in proportion to that
drift, since a star must stay on the CCD for some seconds; it is also blurred by the star's position error.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.models.flags import N_ROWS, N_SITES, Flags, site_index
from gaiastate.models.focal_plane.crowding import N_CLASSES, crowding_class
from gaiastate.models.focal_plane.drift import drift_rate
from gaiastate.spacecraft.focal_plane import FIELD_HALF_WIDTH, MEASURED, ROW_PITCH
from gaiastate.spacecraft.magnitude_bins import N_BINS

type Floats = NDArray[np.float64]

COLUMN_WIDTH, N_COLUMNS = 3.0, 120  # arcsec; together they span a row
_ROOM = 0.6  # an sd is at most this share of the way to 0 or 1, so that 90% intervals stay between them
INTERIOR = 162.0  # arcsec from the row's centre, clear of the edges
UNCERTAIN = ("site", "column", "crowding", "depth", "edge", "floor", "sharp")


class Profile(NamedTuple):
    """The fitted factors."""

    site: Floats  # (site, bin)
    column: Floats  # (site, N_COLUMNS)
    edge: Floats  # (site, 2) arcsec from the row's centre to its low and high edge
    blur: float  # arcsec
    floor: float  # the share that survives beyond an edge
    cleaned: float  # the share that survives cleaning
    crowding: Floats  # (class, bin)
    depth: Floats = np.zeros((N_SITES, N_BINS))
    sharp: Floats = np.array([0.0, 0.04])  # centre and width, arcsec/s
    retreat: Floats = np.zeros(2)  # seconds, for a drift outwards and inwards
    sd: Mapping[str, Any] = {}  # of each of the UNCERTAIN, in its shape; empty if unknown

    def survival(self, flags: Flags) -> Floats:
        """The factor for each flag."""
        return self.moments(flags)[0]

    def moments(self, flags: Flags, conditions: tuple[Any, Any] | None = None) -> tuple[Floats, Floats]:
        """The factor and its standard deviation.

        Args:
            conditions: The result of that method, if it is at hand.
        """
        means = tuple(np.asarray(getattr(self, name), dtype=float).ravel() for name in UNCERTAIN)
        sds = tuple(
            np.asarray(self.sd.get(name, np.zeros(mean.size)), dtype=float).ravel()
            for name, mean in zip(UNCERTAIN, means, strict=True)
        )
        constants = tuple(map(float, (self.blur, self.cleaned, *self.retreat)))
        places = (
            np.require(flags[flags._fields.index(name)], kind, ["C", "W"]) for name, kind in _COLUMNS.items()
        )
        return _moments(*places, *(conditions or self.conditions(flags)), means, sds, constants)

    def conditions(self, flags: Flags) -> tuple[NDArray[np.int8], NDArray[np.float32]]:
        """The crowding class and the drift of each flag; zeros where they have no effect."""
        crowded, drifting = self.crowding.min() < 1, self.depth.any() or self.retreat.any()
        return (
            crowding_class(flags.t) if crowded else np.zeros(len(flags.t), dtype=np.int8),
            drift_rate(flags.t, flags.site // N_ROWS)
            if drifting
            else np.zeros(len(flags.t), dtype=np.float32),
        )

    def across_the_fields(self, t: Floats) -> Floats:
        """(time, bin): the factor averaged across both fields, dead strips included."""
        across = np.linspace(-FIELD_HALF_WIDTH, FIELD_HALF_WIDTH, 5001)
        drifts, total = np.linspace(-0.2, 0.2, 21), np.zeros((len(t), N_BINS))
        for fov in (0, 1):
            field, zero = np.full(len(across), fov), np.zeros(len(across), dtype=np.int8)
            row, offset = MEASURED.locate(field, MEASURED.centre(field) + across)
            flags = Flags(
                zero.astype(float),
                zero,
                zero > 0,
                field,
                site_index(field, row),
                offset,
                zero * np.float32(0),
                zero > 0,
            )
            uncrowded, drift = (
                self._replace(crowding=np.ones_like(self.crowding)),
                drift_rate(t, np.int8(fov)),
            )
            for b in range(N_BINS):
                means = [
                    uncrowded.moments(flags._replace(mag_bin=zero + b), (zero, zero + np.float32(d)))[
                        0
                    ].mean()
                    for d in drifts
                ]
                total[:, b] += np.interp(drift, drifts, means) / 2
        return total * self.crowding[crowding_class(t)]


_COLUMNS = {"site": "i1", "mag_bin": "i1", "offset": "f4", "offset_error": "f4", "cleaned": "?"}


@njit(cache=True, nogil=True, error_model="numpy")
def _moments(
    sites: NDArray[np.int8],
    bins: NDArray[np.int8],
    offsets: NDArray[np.float32],
    errors: NDArray[np.float32],
    cleaned: NDArray[np.bool_],
    classes: NDArray[np.int8],
    drifts: NDArray[np.float32],
    means: tuple[Floats, ...],
    sds: tuple[Floats, ...],
    constants: tuple[float, ...],
) -> tuple[Floats, Floats]:
    site, column, crowding, depth, edge, floor, (centre, width) = means
    site_sd, column_sd, crowding_sd, depth_sd, edge_sd, floor_sd, (centre_sd, width_sd) = sds
    blur, cleaned_share, outwards, inwards = constants
    mean, sd = np.empty(len(sites)), np.empty(len(sites))
    for i in range(len(sites)):
        b, offset = max(bins[i], 0), offsets[i]
        own, busy = np.uint32(sites[i] * N_BINS + b), np.uint32(classes[i] * N_BINS + b)
        across = int(min(max(offset / COLUMN_WIDTH + N_COLUMNS / 2, 0), N_COLUMNS - 1))
        strip = np.uint32(sites[i] * N_COLUMNS + across)
        share = site[own] * column[strip] * crowding[busy] * (cleaned_share if cleaned[i] else 1.0)
        variance = site_sd[own] ** 2 + column_sd[strip] ** 2 + crowding_sd[busy] ** 2
        z = (drifts[i] - centre) / width
        if (depth[own] > 0) & (abs(z) < 4):
            sharpness = math.exp(-0.5 * z * z)
            shift = depth[own] * z / width
            variance += sharpness**2 * (depth_sd[own] ** 2 + shift**2 * (centre_sd**2 + (z * width_sd) ** 2))
            share *= 1 - depth[own] * sharpness
        side, leaving = np.uint32(2 * sites[i] + (offset > 0)), drifts[i] * (2.0 * (offset > 0) - 1)
        inside = edge[side] - (outwards * max(leaving, 0.0) - inwards * min(leaving, 0.0)) - abs(offset)
        if inside < 6 * (blur + errors[i]):
            spread = math.sqrt(blur**2 + errors[i] ** 2)
            step = 0.5 * math.erfc(-inside / (spread * math.sqrt(2)))
            slope = math.exp(-0.5 * (inside / spread) ** 2) / (spread * math.sqrt(2 * math.pi))
            if sites[i] % N_ROWS != (
                0 if offset > 0 else N_ROWS - 1
            ):  # a poor position may be on the next row
                step += 0.5 * math.erfc((ROW_PITCH - edge[side] - abs(offset)) / (spread * math.sqrt(2)))
            kept = floor[0] + (1 - floor[0]) * step
            variance = variance * kept**2 + share**2 * (
                (slope * edge_sd[side]) ** 2 + ((1 - step) * floor_sd[0]) ** 2
            )
            share *= kept
        mean[i], sd[i] = share, min(math.sqrt(variance), _ROOM * min(share, 1 - share))
    return mean, sd


def column_index(offset: NDArray[np.float32]) -> NDArray[np.intp]:
    """The strip of a row in which each offset lies."""
    return np.clip(offset / COLUMN_WIDTH + N_COLUMNS / 2, 0, N_COLUMNS - 1).astype(np.intp)


def flat_profile() -> Profile:
    """The profile of a model without one: everything survives."""
    ones = np.ones((N_SITES, N_BINS)), np.ones((N_SITES, N_COLUMNS))
    return Profile(*ones, np.full((N_SITES, 2), math.inf), 1.0, 1.0, 1.0, np.ones((N_CLASSES, N_BINS)))
