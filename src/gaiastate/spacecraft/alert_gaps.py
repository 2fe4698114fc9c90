"""Gaia's likely dead times after DR3: stretches in which the Science Alerts hold no detection.

A detection proves that Gaia was observing. An empty stretch may instead be chance, or an outage of the
alerts' own feed, so each has a probability. scripts/build_dead_times.py writes the table.
Credit for the alerts: ESA/Gaia/DPAC and the Photometric Science Alerts Team.
"""

import csv
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gaiastate.spacecraft.clocks import utc_to_t
from gaiastate.spacecraft.releases import RELEASES

ALERT_GAPS_FILE = Path(__file__).parent / "data" / "alert_gaps.csv"
ALERTS_START, ALERTS_END = RELEASES["dr3"].end, float(utc_to_t("2022-04-01"))  # what the table speaks for
SHORTEST_GAP = 1 / 24  # days; the alerts are too sparse to show shorter ones


class AlertGaps(NamedTuple):
    """Stretches in order: their edges as times at Gaia, and the probability that Gaia was not observing."""

    start: np.ndarray
    end: np.ndarray
    probability: np.ndarray

    def probability_at(self, t: np.ndarray) -> np.ndarray:
        """The probability of the stretch that holds each time, or zero."""
        index = np.searchsorted(self.end, t)
        return np.append(self.probability, 0.0)[index] * (t >= np.append(self.start, np.inf)[index])


@cache
def alert_gaps() -> AlertGaps:
    """The shipped table."""
    with ALERT_GAPS_FILE.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return AlertGaps(*(np.array([float(row[name]) for row in rows]) for name in AlertGaps._fields))
