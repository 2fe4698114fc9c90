"""What is known about whether each transit gave a detection, and on what basis."""

from dataclasses import replace
from functools import cache

import numpy as np

from gaiastate.data_prep.magnitude_bins import magnitude_bin
from gaiastate.fits.state import State
from gaiastate.fits.state_file import X_STEP
from gaiastate.models.flags import Flags, site_index
from gaiastate.products.dead_times import DeadTimes
from gaiastate.products.positions import Columns
from gaiastate.spacecraft.focal_plane import MEASURED, Geometry
from gaiastate.spacecraft.transits import Transits

BASES = np.array([b"fit", b"proxy", b"gap list", b"no mag", b"bad mag", b"no fit"])
FIT, PROXY, LISTED, NO_MAG, BAD_MAG, NO_FIT = range(len(BASES))
FITTED_GAP = b"fitted"


def as_flags(transits: Transits, mag: np.ndarray, geometry: Geometry) -> Flags:
    """Transits of stars with magnitudes `mag`, placed where they really fall whatever geometry lists them."""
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
        offset_error=np.zeros(len(row), dtype=np.float32),
        cleaned=no,
    )


class Chances:
    """A fit, if there is one, with lists of dead times on top.

    Args:
        proxy: The fit is of another release than the one asked about.
    """

    def __init__(self, state: State | None, dead_times: DeadTimes, proxy: bool) -> None:
        self._state = state and _remembering_curves(state)
        self._dead_times, self._fitted = dead_times, PROXY if proxy else FIT
        self._names = np.append(dead_times.names, FITTED_GAP)

    def columns(self, flags: Flags, mag: np.ndarray) -> Columns:
        """`p_detect` and its 90% interval, `p_observing`, `basis` and `gap`. Unknown values are NaN."""
        state, values = self._state, np.full((4, len(flags.t)), np.nan, dtype=np.float32)
        basis = np.full(len(flags.t), NO_FIT, dtype=np.int8)
        if state is not None:
            inside, known = (flags.t >= state.start) & (flags.t <= state.end), state.knows(flags)
            observing = state.observing(flags)
            np.copyto(values[3], observing, where=inside)
            if known.any():
                for column, part in zip(values, state.summary(flags, observing=observing), strict=False):
                    np.copyto(column, part, where=known)
            unusable = np.flatnonzero(inside & ~known)
            basis[known] = self._fitted
            basis[unusable] = np.where(np.isnan(mag[flags.star[unusable]]), NO_MAG, BAD_MAG)
        gap = self._dead_times.find(flags.t, flags.site)
        listed = np.flatnonzero(gap)
        gap[(values[3] < 0.5) & (gap == 0)] = len(self._names) - 1
        values[:, listed], basis[listed] = 0, LISTED
        columns = dict(zip(("p_detect", "p_detect_low", "p_detect_high", "p_observing"), values, strict=True))
        return columns | {"basis": BASES.take(basis), "gap": self._names.take(gap)}

    def draws(self, flags: Flags) -> np.ndarray:
        """Joint draws of the probability of a detection, (flag, draw); NaN where it is unknown."""
        state = self._state
        result = np.full((len(flags.t), state.n_draws if state else 1), np.nan, dtype=np.float32)
        if state is not None:
            known = np.flatnonzero(state.knows(flags))
            known = known[np.argsort(flags.t[known])]  # reads the curves in order
            result[known] = state.draws(flags.select(known)).T
        result[self._dead_times.find(flags.t, flags.site) > 0] = 0
        return result


def _remembering_curves(state: State) -> State:
    """The same state, reading or making each bin's curves once and holding them at their stored precision."""

    @cache
    def packed(mag_bin: int) -> np.ndarray:
        return np.rint(state.curve_draws(mag_bin) / X_STEP).clip(-127, 127).astype(np.int8)

    return replace(state, curves=lambda mag_bin: packed(mag_bin) * np.float32(X_STEP))
