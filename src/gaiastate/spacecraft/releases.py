"""The span, reference epoch and photometric zero point of each data release."""

from typing import NamedTuple

from gaiastate.errors import InputError
from gaiastate.spacecraft.clocks import rev_to_t, utc_to_t


class Release(NamedTuple):
    """A span of the mission.

    Attributes:
        start, end: Times at Gaia, in days.
        ref_epoch: Julian year of catalogue positions. The whole mission has no catalogue, so takes DR3's.
        zero_point: Of the G band, or None where it is not known.
    """

    name: str
    start: float
    end: float
    ref_epoch: float
    zero_point: float | None


_START = float(rev_to_t(1078.38))
ASTROMETRY_START = float(rev_to_t(1192.13))  # astrometry leaves out the month of ecliptic-pole scanning

RELEASES = {
    release.name: release
    for release in (
        Release("dr2", _START, float(rev_to_t(3750.56)), 2015.5, 25.6883657251),
        Release("dr3", _START, float(rev_to_t(5230.09)), 2016.0, 25.6873668671),
        Release("dr4", _START, float(utc_to_t("2020-01-20T22:00")), 2017.5, None),
        Release("mission", _START, float(utc_to_t("2025-01-15T06:16")), 2016.0, None),
    )
}
_ALIASES = {"edr3": "dr3", "dr5": "mission"}


def get_release(name: str) -> Release:
    """The release called dr2, dr3 (or edr3), dr4 or mission (or dr5), in any letter case."""
    key = str(name).strip().lower()
    try:
        return RELEASES[_ALIASES.get(key, key)]
    except KeyError:
        raise InputError(f"unknown release {name!r}; choose from {', '.join(RELEASES)}") from None
