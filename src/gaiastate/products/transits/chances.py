"""What is known about whether each transit gave a detection, and on what basis.

With a calibration, the fit's probability is multiplied by the star's share. The fit's faint bins are noisy,
and hold only well-observed sources. So from G = 19 on, a transit starts from the bin of G = 19.5, and moves
by degrees to two fainter bins if they are lower. Its probability can then only fall with magnitude.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numba import njit

from gaiastate.models.catalogue.share import draw_shares
from gaiastate.models.catalogue.sky import patch_of, source_density
from gaiastate.models.flags import Flags, site_index
from gaiastate.products.positions import Columns
from gaiastate.products.transits.dead_times import DeadTimes
from gaiastate.spacecraft.focal_plane import MEASURED, Geometry
from gaiastate.spacecraft.magnitude_bins import magnitude_bin
from gaiastate.spacecraft.transits import Transits
from gaiastate.state.calibration import Calibration, covers
from gaiastate.state.file import X_STEP
from gaiastate.state.fitted import State
from gaiastate.state.forecast import WholeMission

BASES = np.array([b"fit", b"proxy", b"gap list", b"no mag", b"bad mag", b"no fit", b"forecast"])
FIT, PROXY, LISTED, NO_MAG, BAD_MAG, NO_FIT, FORECAST = range(len(BASES))
UNLISTED_GAPS = (b"Science Alerts", b"fitted")
# Each fainter bin, and the magnitudes over which the move to it is made.
FAINTER = {int(magnitude_bin(20.15)): (19.9, 20.3), int(magnitude_bin(20.45)): (20.4, 20.8)}


@dataclass(frozen=True)
class Subjects:
    """The stars that some flags belong to: G, and ICRS degrees."""

    mag: np.ndarray
    ra: np.ndarray
    dec: np.ndarray

    @cached_property
    def density(self) -> np.ndarray:
        """Of sources around each star, as the catalogue model measures it."""
        return source_density(self.ra, self.dec)


def as_flags(
    transits: Transits, mag: np.ndarray, geometry: Geometry, offset_error: np.ndarray | None = None
) -> Flags:
    """Transits of stars with magnitudes `mag`, placed where they really fall whatever geometry lists them.

    Args:
        offset_error: Of each transit's place across scan, in arcseconds; it blurs the edges of the CCDs.
    """
    row, offset = transits.ccd_row, transits.offset
    if geometry != MEASURED:
        row, offset = MEASURED.locate(transits.fov, transits.zeta)
    no = np.zeros(len(row), dtype=bool)
    return Flags(
        t=transits.t_gaia,
        mag_bin=magnitude_bin(mag)[transits.star],
        detected=no,
        star=transits.star,
        site=site_index(transits.fov, row),
        offset=offset.astype(np.float32),
        offset_error=np.zeros(len(row), np.float32) if offset_error is None else offset_error,
        cleaned=no,
    )


def base_bin(mag: np.ndarray) -> np.ndarray:
    """The fit's bin from which a calibration starts, or −1 for none."""
    return magnitude_bin(np.where(covers(mag), np.where(mag >= 19, 19.5, np.maximum(mag, 6)), np.nan))


class Chances:
    """A fit and its forecast, if there is one, with a calibration and lists of dead times on top.

    Args:
        proxy: The fit is of another release than the one asked about.
    """

    def __init__(
        self, state: State | None, dead_times: DeadTimes, proxy: bool, calibration: Calibration | None = None
    ) -> None:
        self._state = None if state is None else WholeMission(_remembering_curves(state))
        self._calibration = calibration
        self._dead_times, self._fitted = dead_times, PROXY if proxy else FIT
        self._names = np.append(dead_times.names, UNLISTED_GAPS)

    def columns(self, flags: Flags, stars: Subjects) -> Columns:
        """`p_detect` and its 90% interval, `p_observing`, `basis` and `gap`. Unknown values are NaN."""
        state, values = self._state, np.full((4, len(flags.t)), np.nan, dtype=np.float32)
        basis = np.full(len(flags.t), NO_FIT, dtype=np.int8)
        if state is not None:
            flags = flags if self._calibration is None else _in_base_bins(flags, stars.mag)
            inside, known = (flags.t >= state.start) & (flags.t <= state.end), state.knows(flags)
            observing = state.observing(flags)
            np.copyto(values[3], observing, where=_mask(inside))
            if known.any():
                for column, part in zip(values, state.summary(flags, observing=observing), strict=False):
                    np.copyto(column, part, where=_mask(known))
            if self._calibration is not None:
                for index, fainter, weight in _fainter(state, flags, stars.mag):
                    lower = state.summary(fainter, observing=observing[index])
                    weight *= lower[0] < values[0, index]
                    for column, part in zip(values, lower, strict=False):
                        column[index] += weight * (part - column[index])
                share = self._calibration.share(stars.mag, stars.density).T.astype(np.float32, order="C")
                multiply_intervals(values[:3], share.take(flags.star, axis=1))
            unusable = np.flatnonzero(inside & ~known)
            basis[known] = self._fitted
            basis[known & state.is_forecast(flags.t)] = FORECAST
            basis[unusable] = np.where(np.isnan(stars.mag[flags.star[unusable]]), NO_MAG, BAD_MAG)
        gap = self._dead_times.find(flags.t, flags.site)
        listed = np.flatnonzero(gap)
        if state is not None:
            dead = np.flatnonzero((values[3] < 0.5) & (gap == 0))
            gap[dead] = len(self._names) - 1 - state.is_forecast(flags.t[dead])
        values[:, listed], basis[listed] = 0, LISTED
        columns = dict(zip(("p_detect", "p_detect_low", "p_detect_high", "p_observing"), values, strict=True))
        return columns | {"basis": _texts(BASES, basis), "gap": _texts(self._names, gap)}

    def unshared(self, flags: Flags, mag: np.ndarray) -> np.ndarray:
        """The mean probability that a calibration multiplies by the share; NaN where it is unknown."""
        state, flags = self._state, _in_base_bins(flags, mag)
        result = np.full(len(flags.t), np.nan)
        if state is not None and (known := state.knows(flags)).any():
            np.copyto(result, state.probability(flags), where=known)
            for index, fainter, weight in _fainter(state, flags, mag):
                result[index] += weight * np.minimum(state.probability(fainter) - result[index], 0)
        result[self._dead_times.find(flags.t, flags.site) > 0] = 0
        return result

    def draws(self, flags: Flags, stars: Subjects) -> np.ndarray:
        """Joint draws of the probability of a detection, (flag, draw); NaN where it is unknown."""
        result, weights = self.draws_and_shares(flags, stars)
        if weights is not None:
            key = np.rint(np.nan_to_num(stars.ra * 1e7 + stars.dec * 3.3e6)).astype(np.int64)
            result *= draw_shares(weights, key)[flags.star]
        return result

    def draws_and_shares(self, flags: Flags, stars: Subjects) -> tuple[np.ndarray, np.ndarray | None]:
        """`draws` at a share of one; and, with a calibration, each share's weight (star, draw, node)."""
        state, calibration, weights = self._state, self._calibration, None
        result = np.full((len(flags.t), state.n_draws if state else 1), np.nan, dtype=np.float32)
        if state is not None:
            flags = flags if calibration is None else _in_base_bins(flags, stars.mag)
            known = np.flatnonzero(state.knows(flags))
            known = known[np.argsort(flags.t[known])]  # reads the curves in order
            result[known] = state.draws(flags.select(known)).T
        if state is not None and calibration is not None:
            mean = state.probability(flags)
            for index, fainter, weight in _fainter(state, flags, stars.mag):
                change = state.probability(fainter) - mean[index]
                weight *= change < 0
                mean[index] += weight * change
                result[index] += weight[:, None].astype(np.float32) * (state.draws(fainter).T - result[index])
            mag, patch = np.nan_to_num(stars.mag), patch_of(stars.ra, stars.dec)
            weights = calibration.shares.weights(mag, stars.density, patch, state.n_draws)
        result[self._dead_times.find(flags.t, flags.site) > 0] = 0
        return result, weights


def _mask(chosen: np.ndarray) -> np.ndarray | bool:
    """For NumPy's `where`, which is much quicker without an array."""
    return True if chosen.all() else chosen


def _texts(names: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`names[index]`, where most are the first."""
    texts, others = np.zeros(len(index), names.dtype), np.flatnonzero(index != 0)
    if names[0]:
        texts[:] = names[0]
    texts[others] = names[index[others]]
    return texts


def _in_base_bins(flags: Flags, mag: np.ndarray) -> Flags:
    return flags._replace(mag_bin=base_bin(mag)[flags.star])


def _fainter(
    state: WholeMission, flags: Flags, mag: np.ndarray
) -> Iterator[tuple[np.ndarray, Flags, np.ndarray]]:
    """For each of `FAINTER`, the flags that may move to it: their indices, themselves there, and how far."""
    for mag_bin, span in FAINTER.items():
        index = np.flatnonzero(((mag > span[0]) & covers(mag))[flags.star])
        if len(index) and state.constrained[mag_bin]:
            fainter = flags.select(index)._replace(mag_bin=np.full(len(index), mag_bin, np.int8))
            yield index, fainter, np.interp(mag, span, [0, 1])[fainter.star]


@njit(cache=True, nogil=True)
def multiply_intervals(p: np.ndarray, share: np.ndarray) -> None:
    """Multiply a mean and interval (3, n) by another, in place. Distances to the ends add in quadrature."""
    for end in (1, 2):
        for i in range(p.shape[1]):
            first, second = (p[end, i] - p[0, i]) * share[0, i], p[0, i] * (share[end, i] - share[0, i])
            square = first * abs(first) + second * abs(second)
            bound = p[0, i] * share[0, i] + np.copysign(np.sqrt(abs(square)), square)
            p[end, i] = min(max(bound, p[end, i] * share[1, i]), p[end, i] * share[2, i])
    for i in range(p.shape[1]):
        p[0, i] *= share[0, i]


def _remembering_curves(state: State) -> State:
    """The same state, reading or making each bin's curves once and holding them at their stored precision."""

    @cache
    def packed(mag_bin: int) -> np.ndarray:
        return np.rint(state.curve_draws(mag_bin) / X_STEP).clip(-127, 127).astype(np.int8)

    return replace(state, curves=lambda mag_bin: packed(mag_bin) * np.float32(X_STEP))
