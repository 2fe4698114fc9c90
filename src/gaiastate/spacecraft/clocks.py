"""Gaia's clocks: on-board revolutions, TCB at the spacecraft, Julian years and UTC.

The package's time is t = JD(TCB) − 2455197.5 in days. ESA's formula for it in terms of on-board mission
time (OBMT) is t = (rev − 1717.6256) / 4 + 1826.25. The on-board clock drifts against that formula by
−1.99 s + 0.336 ms per revolution, measured against the commanded scanning law; `rev_to_t` includes the drift.
"""

import numpy as np
from numpy.typing import ArrayLike

JD_ZERO = 2455197.5
DAY = 86400.0  # seconds
YEAR = 365.25  # days
NANOSECONDS_PER_REV = 2.16e13
PHOTOMETRY_DELAY = 19.0 / DAY  # a light curve's time is a mean over the CCDs, this long after AF1
CLOCK_DRIFT = 0.336e-3  # seconds per revolution

_DAYS_PER_REV = 0.25 + CLOCK_DRIFT / DAY
_T_AT_REV_ZERO = 1826.25 - 1717.6256 / 4 - 1.99 / DAY

# IAU 2006 resolution B3 defines TDB as a linear function of TCB.
_L_B, _T_1977, _TDB_0 = 1.550519768e-8, 2443144.5003725 - JD_ZERO, -6.55e-5 / DAY
_MIDNIGHT = np.datetime64("2010-01-01T00:00:00", "ms")
_LEAP_DAYS = np.array([912.0, 2007.0, 2557.0])  # 2012-07-01, 2015-07-01, 2017-01-01; none followed in flight
_TT_MINUS_UTC = (32.184 + np.arange(34, 38)) / DAY


def rev_to_t(rev: ArrayLike) -> np.ndarray:
    """The time at Gaia of an on-board time in revolutions."""
    return _T_AT_REV_ZERO + _DAYS_PER_REV * np.asarray(rev, dtype=float)


def t_to_rev(t: ArrayLike) -> np.ndarray:
    """The on-board time in revolutions of a time at Gaia."""
    return (np.asarray(t, dtype=float) - _T_AT_REV_ZERO) / _DAYS_PER_REV


def t_to_year(t: ArrayLike) -> np.ndarray:
    """The Julian year (TCB), as in Gaia's `ref_epoch`."""
    return 2010.0 + np.asarray(t, dtype=float) / YEAR


def year_to_t(year: ArrayLike) -> np.ndarray:
    """The inverse of `t_to_year`."""
    return (np.asarray(year, dtype=float) - 2010.0) * YEAR


def t_to_tdb(t: ArrayLike) -> np.ndarray:
    """JD(TDB) − 2455197.5, the time of planetary ephemerides."""
    t = np.asarray(t, dtype=float)
    return t - _L_B * (t - _T_1977) + _TDB_0


def t_to_utc(t: ArrayLike) -> np.ndarray:
    """UTC as `datetime64[ms]`, valid from 2009. A leap second repeats the second after it; NaN gives NaT."""
    tdb = t_to_tdb(t)
    tt = tdb - _tdb_minus_tt(tdb)
    utc = tt - _TT_MINUS_UTC[np.searchsorted(_LEAP_DAYS + _TT_MINUS_UTC[1:], tt, side="right")]
    return _MIDNIGHT + np.rint(utc * DAY * 1e3).astype("timedelta64[ms]")


def utc_to_t(utc: ArrayLike) -> np.ndarray:
    """The time of a UTC date, given as `datetime64` or ISO 8601 text."""
    days = (np.asarray(utc, dtype="datetime64[us]") - _MIDNIGHT) / np.timedelta64(1, "D")
    tt = days + _TT_MINUS_UTC[np.searchsorted(_LEAP_DAYS, days, side="right")]
    return (tt + _tdb_minus_tt(tt) - _TDB_0 - _L_B * _T_1977) / (1 - _L_B)


def _tdb_minus_tt(t: np.ndarray) -> np.ndarray:
    """The annual term; the rest is under 0.1 ms."""
    return 1.657e-3 / DAY * np.sin(np.radians(357.53 + 0.9856003 * (t + 3652.5)))
