"""The predicted crossings of some real stars, each with what its light curve holds there."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gaiastate.data_prep.flags import Matches, Survey, match_crossings, zeta_error
from gaiastate.errors import InputError, notice
from gaiastate.products.epochs.conditioning import from_neighbours
from gaiastate.products.epochs.sightings import Batch
from gaiastate.products.positions import Columns
from gaiastate.products.transits.setting import Setting
from gaiastate.products.transits.timeline import Timeline
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.transits import Transits

_ROUNDING = 0.002  # days; the alerts' times may be rounded to 86 s
_MOST_SCATTER = 5 / DAY  # of an alert's times about its crossings'; a position that is 5′ off gives this


class Crossings(NamedTuple):
    """Some stars' crossings, in order of star and time.

    Attributes:
        labels: By star: `source_id`, an alert's `name`, `ra` and `dec`.
        parts: The rows of each star that has any.
        outcomes: By crossing: `detected`, `rejected`, and the measured `mag`.
        expected: G, from the given light curve or else the other epochs; NaN where neither shows it.
        zeta_error: Across scan, in arcseconds.
    """

    labels: Columns
    found: Transits
    parts: list[slice]
    outcomes: Columns
    expected: np.ndarray
    zeta_error: np.ndarray


def find_crossings(setting: Setting, timeline: Timeline, batch: Batch) -> Crossings:
    """Match as `prepare` does. Stars whose epochs do not fit their positions get no crossings."""
    pointing, release, alerts = setting.pointing, setting.release, batch.alerts
    relocate = not alerts and pointing is not commanded()
    met = match_crossings(Survey(*batch[:2], pointing, release.start, release.end, relocate))
    labels = {name: met.sources[name] for name in ("source_id", "ra", "dec")}
    keep = met.trusted[met.crossings.star] & timeline.in_dates(met.crossings.t_bary)
    if alerts:
        labels = {"source_id": labels["source_id"], "name": np.array([a.name for a in alerts])} | labels
        last = np.array([alert.last for alert in alerts])
        keep &= met.crossings.t_bary < last[met.crossings.star] + _ROUNDING
    if len(alerts) == 1:
        _check_position(alerts[0].file, met)
    _notice_unmatched(labels.get("name", labels["source_id"]), met)

    found, outcomes = met.crossings.select(keep), {}
    epochs = met.epochs | {"detected": met.matched}
    for name, blank in (("detected", False), ("rejected", False), ("mag", np.float32(np.nan))):
        values = np.full(len(keep), blank)
        values[met.match[met.matched]] = epochs[name][met.matched]
        outcomes[name] = values[keep]
    parts = [slice(*ends) for ends in pairwise(np.flatnonzero(np.diff(found.star, prepend=-1, append=-2)))]
    mag = np.where(outcomes["rejected"], np.nan, outcomes["mag"]).astype(float)
    for part in parts:
        mag[part] = from_neighbours(found.t_bary[part], mag[part], hold=not alerts)
    mag = np.where(np.isnan(mag), met.sources["phot_g_mean_mag"][found.star], mag)
    expected, error = timeline.magnitudes(found, labels, mag), zeta_error(met.sources, found)
    return Crossings(labels, found, parts, outcomes, expected, error.astype(np.float32))


def _check_position(file: str, met: Matches) -> None:
    if not met.trusted[0]:
        raise InputError(f"{file}: Gaia did not scan that position at its times; check both")
    late = met.epochs["t_gaia"][met.matched] - met.crossings.t_gaia[met.match[met.matched]]
    if len(late) and (scatter := np.median(np.abs(late - np.median(late)))) > _MOST_SCATTER:
        notice(
            f"{file}: its times scatter by {scatter * DAY:.0f} s about the crossings of that position. "
            "Unless they were rounded, the position is wrong by some arcminutes"
        )


def _notice_unmatched(names: np.ndarray, met: Matches) -> None:
    def some(stars: np.ndarray) -> str:
        return ", ".join(map(str, names[stars[:3]])) + f" and {len(stars) - 3:,} more" * (len(stars) > 3)

    if len(lost := np.flatnonzero(~met.trusted)):
        notice(f"some stars have no rows, as their epochs do not fit their positions: {some(lost)}")
    if len(stray := np.unique(met.star[met.covered & ~met.matched & met.trusted[met.star]])):
        notice(f"some epochs match no crossing, so they have no rows. They are of {some(stray)}")
