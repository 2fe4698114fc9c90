"""A source's shift on the sky, as by an orbit or a lens, beyond its parallax and proper motion."""

from typing import Any

import numpy as np

from gaiastate.errors import InputError, notice
from gaiastate.products.arguments import as_numbers
from gaiastate.products.positions import Columns
from gaiastate.products.transits.timeline import call_at_transits, checked_table, name_of, own_rows
from gaiastate.spacecraft.transits import Transits


class Offsets:
    """The argument `offset` of `observe`, checked and loaded.

    Attributes:
        meta: What was given, as recorded in a table.
    """

    def __init__(self, offset: Any) -> None:
        self._given, self.meta = offset, {} if offset is None else {"offset": name_of(offset)}
        if offset is not None and not callable(offset):
            from gaiastate.inputs.readers.time_series import read_offsets

            self._given = read_offsets(checked_table(offset, "offset", "time, east and north"))

    def at(self, found: Transits, labels: Columns) -> np.ndarray:
        """The shifts (2, transit) to the east and to the north, in mas."""
        if self._given is None or not len(found.star):
            return np.zeros((2, len(found.star)))
        return self._called(found, labels) if callable(self._given) else self._interpolated(found, labels)

    def _called(self, found: Transits, labels: Columns) -> np.ndarray:
        result, count = call_at_transits(self._given, found, labels), len(found.star)
        pair = (isinstance(result, list | tuple) or np.ndim(result) > 0) and len(result) == 2
        parts = [as_numbers(part, "offset's result", "mas") for part in result] if pair else []
        if not pair or any(len(part) not in (1, count) for part in parts):
            raise InputError(
                "offset must return two arrays, east and north in mas, with a value for each time"
            )
        shifts = np.array([np.broadcast_to(part, count) for part in parts])
        if (bad := ~np.isfinite(shifts).all(axis=0)).any():
            raise InputError(f"offset is not finite at t_bary = {found.t_bary[bad][0]:.5f}")
        return shifts

    def _interpolated(self, found: Transits, labels: Columns) -> np.ndarray:
        shifts = np.zeros((2, len(found.star)))
        for part, (t, *values) in own_rows(self._given, found, labels, "they have no offset"):
            shifts[:, part] = [np.interp(found.t_bary[part], t, v, left=np.nan, right=np.nan) for v in values]
        if np.isnan(shifts).any():
            notice(f"{self._given.file}: some transits lie beyond its times, and have no offset")
        return np.nan_to_num(shifts)
