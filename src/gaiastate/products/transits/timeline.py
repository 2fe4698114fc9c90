"""What changes along a star's transits: its G, and whether a transit is wanted at all."""

import inspect
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gaiastate.errors import InputError, notice
from gaiastate.products.arguments import as_numbers
from gaiastate.products.positions import Columns
from gaiastate.spacecraft.clocks import t_to_utc
from gaiastate.spacecraft.releases import Release
from gaiastate.spacecraft.transits import Transits

if TYPE_CHECKING:
    from gaiastate.inputs.readers.time_series import RowsByStar

_OFFERED = ("t_gaia", "fov", "ccd_row", "zeta", "scan_angle", "parallax_factor_al", "parallax_factor_ac")
_LIGHT_TIME = 0.01  # days; t_bary is always this near to t_gaia
_ONE_CALLER = threading.RLock()  # pieces are made on threads, and a user's model may keep a state


class Timeline:
    """The arguments `light_curve`, `start`, `end` and `only` of `predict`, checked and loaded.

    Attributes:
        varies: Whether there is a light curve.
        span: The times at Gaia between which the wanted transits lie.
        meta: What was given, as recorded in a table.
    """

    def __init__(
        self, release: Release, light_curve: Any = None, start: Any = None, end: Any = None, only: Any = None
    ) -> None:
        given = {"light_curve": light_curve, "start": start, "end": end, "only": only}
        self.meta: dict[str, Any] = {key: name_of(value) for key, value in given.items() if value is not None}
        self.varies, self.span = light_curve is not None, (release.start, release.end)
        self._curve, self._only, self._dates = light_curve, only, [-np.inf, np.inf]
        if not self.meta:
            return
        from gaiastate.inputs.readers.time_series import read_magnitudes, read_windows
        from gaiastate.inputs.readers.times import read_time

        for side, name in enumerate(("start", "end")):
            if given[name] is not None:
                self.meta[name] = self._dates[side] = read_time(given[name], name)
        first, last = self._dates
        if first >= last:
            raise InputError(f"end ({end}) must be later than start ({start})")
        self.span = max(release.start, first - _LIGHT_TIME), min(release.end, last + _LIGHT_TIME)
        if self.span[0] >= self.span[1]:
            raise InputError(f"start and end leave none of the dates of {_dated(release)}")
        if light_curve is not None and not callable(light_curve):
            self._curve = read_magnitudes(checked_table(light_curve, "light_curve", "time and mag"))
            if not any(t[0] < release.end and t[-1] > release.start for t, _ in self._curve.rows.values()):
                raise InputError(f"{self._curve.file}: covers none of the dates of {_dated(release)}")
        if only is not None and not callable(only):
            self._only = read_windows(checked_table(only, "only", "start and end"))

    def in_dates(self, t_bary: np.ndarray) -> np.ndarray:
        """Whether each time lies from `start` to `end`."""
        return (t_bary >= self._dates[0]) & (t_bary < self._dates[1])

    def chosen(self, found: Transits, labels: Columns) -> Transits:
        """The transits that are wanted, of stars with these `labels`."""
        if np.isfinite(self._dates).any():
            found = found.select(self.in_dates(found.t_bary))
        if self._only is None or not len(found.star):
            return found
        if not callable(self._only):
            return found.select(_in_windows(self._only, found, labels))
        keep = np.asarray(call_at_transits(self._only, found, labels))
        if keep.dtype != bool or keep.shape != found.star.shape:
            raise InputError(f"only must return true or false for each time, not {keep.dtype} {keep.shape}")
        return found.select(keep)

    def magnitudes(self, found: Transits, labels: Columns, otherwise: np.ndarray) -> np.ndarray:
        """G at each transit: the light curve's, or `otherwise` (transit) where it gives none."""
        if self._curve is None or not len(found.star):
            return otherwise
        if callable(self._curve):
            mag = as_numbers(call_at_transits(self._curve, found, labels), "light_curve's result", "mag")
            if len(mag) not in (1, len(otherwise)):
                raise InputError(f"light_curve returned {len(mag)} magnitudes for {len(otherwise)} times")
        else:
            mag = _interpolated(self._curve, found, labels)
        return np.where(np.isnan(mag), otherwise, mag)


def call_at_transits(function: Callable[..., Any], found: Transits, labels: Columns) -> Any:
    """A user's function of t_bary. Further parameters that are named as columns get those columns."""
    try:
        _, *parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a compiled function may not show its parameters
        parameters = []
    columns, offered = {}, [*labels, *_OFFERED]
    for parameter in parameters:
        if (name := parameter.name) in offered:
            columns[name] = labels[name][found.star] if name in labels else getattr(found, name).copy()
        elif parameter.default is parameter.empty and parameter.kind.name[:3] != "VAR":
            raise InputError(f"a function of t_bary cannot be given {name}, only {', '.join(offered)}")
    with _ONE_CALLER:
        return function(found.t_bary.copy(), **columns)


def name_of(given: Any) -> str:
    """What `meta` calls a file, a function or a table."""
    return (
        Path(given).name if isinstance(given, str | Path) else "a function" if callable(given) else "a table"
    )


def _dated(release: Release) -> str:
    first, last = np.datetime_as_string(t_to_utc([release.start, release.end]), unit="D")
    return f"{release.name}, {first} to {last}; correct the times, or choose another release"


def checked_table(given: Any, name: str, columns: str) -> Any:
    """The argument `name`, unless it is plain numbers."""
    rows = isinstance(given, list | tuple) and len(given) > 0 and hasattr(given[0], "keys")
    plain = isinstance(given, int | float | list | tuple | np.ndarray)
    if plain and not rows and not getattr(getattr(given, "dtype", None), "names", None):
        raise InputError(f"{name} must be a function of t_bary, or a table or file with {columns}")
    return given


def own_rows(
    table: "RowsByStar", found: Transits, labels: Columns, fate: str
) -> Iterator[tuple[slice, np.ndarray]]:
    """The transits and the rows of each star that the table has."""
    rows = table.of_stars(labels)
    if any(own is None for own in rows):
        notice(f"{table.file}: has no rows with the {table.label} of some of the stars, so {fate}")
    first = found.star.searchsorted(np.arange(len(rows) + 1))
    return ((slice(*first[star : star + 2]), own) for star, own in enumerate(rows) if own is not None)


def _interpolated(curves: "RowsByStar", found: Transits, labels: Columns) -> np.ndarray:
    mag, beyond = np.full(len(found.star), np.nan), False
    for part, curve in own_rows(curves, found, labels, "they keep their own magnitudes"):
        mag[part] = np.interp(found.t_bary[part], curve[0], curve[1], left=np.nan, right=np.nan)
        beyond = beyond or bool(np.isnan(mag[part]).any())
    if beyond:
        notice(
            f"{curves.file}: some transits lie before its first time or after its last. There a star has its "
            "own magnitude (mag, or its list's), or else no probability"
        )
    return mag


def _in_windows(windows: "RowsByStar", found: Transits, labels: Columns) -> np.ndarray:
    keep = np.zeros(len(found.star), bool)
    for part, (start, end) in own_rows(windows, found, labels, "none of their transits is chosen"):
        t = found.t_bary[part]
        keep[part] = start.searchsorted(t, "right") > np.sort(end).searchsorted(t, "right")
    return keep
