"""What is known about whether each transit gave a detection, and on what basis.

With a calibration, the fit's probability is taken from the bins that `faint_bins` chooses, and multiplied by
the star's share.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numba import njit

from gaiastate.models.catalogue.fields import field_draws
from gaiastate.models.catalogue.share import draw_shares
from gaiastate.models.catalogue.sky import source_density
from gaiastate.models.flags import Flags, site_index
from gaiastate.products.positions import Columns
from gaiastate.products.transits.dead_times import DeadTimes
from gaiastate.products.transits.faint_bins import base_bin, lower_to_fainter_bins
from gaiastate.spacecraft.focal_plane import MEASURED, Geometry
from gaiastate.spacecraft.magnitude_bins import magnitude_bin
from gaiastate.spacecraft.transits import Transits
from gaiastate.state.calibration import Calibration
from gaiastate.state.file import X_STEP
from gaiastate.state.fitted import ALL_DRAWS, State
from gaiastate.state.forecast import WholeMission

BASES = np.array([b"fit", b"proxy", b"gap list", b"no mag", b"bad mag", b"no fit", b"forecast", b"faint"])
FIT, PROXY, LISTED, NO_MAG, BAD_MAG, NO_FIT, FORECAST, FAINT = range(len(BASES))
UNLISTED_GAPS = (b"Science Alerts", b"fitted")
DETECTION_LIMIT = 22.0  # Gaia's on-board limit is G = 20.7 with a scatter; no fainter star is detected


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


class Chances:
    """A fit and its forecast, if there is one, with a calibration and lists of dead times on top.

    Args:
        proxy: The fit is of another release than the one asked about.
    """

    def __init__(
        self, state: State | None, dead_times: DeadTimes, proxy: bool, calibration: Calibration | None = None
    ) -> None:
        self._state = None if state is None else _whole_mission(state)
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
                _lower(
                    state,
                    flags,
                    stars.mag,
                    list(values[:3]),
                    lambda f, i: state.summary(f, observing=observing[i]),
                )
                share = self._calibration.share(stars.mag, stars.density).T.astype(np.float32, order="C")
                multiply_intervals(values[:3], share.take(flags.star, axis=1))
            unusable = np.flatnonzero(inside & ~known)
            basis[known] = self._fitted
            basis[known & state.is_forecast(flags.t)] = FORECAST
            basis[unusable] = np.where(np.isnan(stars.mag[flags.star[unusable]]), NO_MAG, BAD_MAG)
        faint = _too_faint(flags, stars.mag)
        values[:3, faint], basis[faint] = 0, FAINT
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
            _lower(state, flags, mag, [result], lambda fainter, _: [state.probability(fainter)])
        result[self._dead_times.find(flags.t, flags.site) > 0] = 0
        result[_too_faint(flags, mag)] = 0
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
        return self.unshared_draws(flags, stars.mag), self.share_weights(stars)

    def unshared_draws(self, flags: Flags, mag: np.ndarray, which: slice = ALL_DRAWS) -> np.ndarray:
        """`draws` at a share of one, or some of them."""
        state, calibration = self._state, self._calibration
        n_draws = len(range(state.n_draws)[which]) if state else 1
        result = np.full((len(flags.t), n_draws), np.nan, dtype=np.float32)
        if state is not None:
            flags = flags if calibration is None else _in_base_bins(flags, mag)
            known = np.flatnonzero(state.knows(flags))
            known = known[np.argsort(flags.t[known])]  # reads the curves in order
            result[known] = state.draws(flags.select(known), which).T
        if state is not None and calibration is not None:
            values: list[np.ndarray] = [state.probability(flags), result.T]
            _lower(state, flags, mag, values, lambda f, _: [state.probability(f), state.draws(f, which)])
        result[self._dead_times.find(flags.t, flags.site) > 0] = 0
        result[_too_faint(flags, mag)] = 0
        return result

    def share_weights(self, stars: Subjects) -> np.ndarray | None:
        """With a calibration, the probability (star, draw, node) of each share."""
        if self._state is None or self._calibration is None:
            return None
        field = field_draws(stars.ra, stars.dec, 1, self._state.n_draws)[..., 0]
        return self._calibration.shares.weights(np.nan_to_num(stars.mag), stars.density, field)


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


def _lower(
    state: WholeMission,
    flags: Flags,
    mag: np.ndarray,
    values: Sequence[np.ndarray],
    of: Callable[[Flags, np.ndarray], Sequence[np.ndarray]],
) -> None:
    """Apply the rule for faint bins to `values`, which `of` gives for some of the flags and their indices."""

    def in_bin(mag_bin: int, index: np.ndarray) -> Sequence[np.ndarray]:
        return of(flags.select(index)._replace(mag_bin=np.full(len(index), mag_bin, np.int8)), index)

    lower_to_fainter_bins(values, in_bin, mag, flags.star, state.constrained)


def _too_faint(flags: Flags, mag: np.ndarray) -> np.ndarray:
    """The indices of the flags of stars beyond the `DETECTION_LIMIT`."""
    faint = mag > DETECTION_LIMIT
    return np.flatnonzero(faint[flags.star] if faint.any() else [])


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


def _whole_mission(state: State) -> WholeMission:
    """One for each fit, so that its tables and each bin's curves (at their stored precision) are reused."""

    @cache
    def packed(mag_bin: int) -> np.ndarray:
        return np.rint(state.curve_draws(mag_bin) / X_STEP).clip(-127, 127).astype(np.int8)

    made = WholeMission(replace(state, curves=packed, curve_unit=X_STEP))
    return state.derived.setdefault("whole mission", made)
