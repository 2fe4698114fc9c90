"""Cuts on the columns of `gaia_source`, and the columns that the model of a row has."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from gaiastate.models.catalogue.scans import ERRORS


class Interval(NamedTuple):
    """The values from `low` to `high`, both included. A null lies in no interval, as in SQL.

    So `Interval()` is IS NOT NULL. A flag is 1 if it is true and 0 if it is false.
    """

    low: float = -math.inf
    high: float = math.inf

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Whether each value is inside; NaN stands for null."""
        return (values >= self.low) & (values <= self.high)

    def within(self, other: "Interval") -> "Interval":
        """The values that are in both."""
        return Interval(max(self.low, other.low), min(self.high, other.high))


type Cuts = Mapping[str, Interval]
"""By column. A row passes if it passes them all."""


class Column(NamedTuple):
    """What a cut on a column may be.

    Attributes:
        kind: Real numbers, whole numbers, a flag, or a column of which only the presence is modelled.
        needs: The star's true values, "colour" or "parallax", without which it can only be tested for null.
        null_without: What a row must have for the column to have a value.
    """

    kind: Literal["real", "whole", "flag", "presence"] = "real"
    needs: tuple[str, ...] = ()
    null_without: Literal["parallax", "colour", "rv", ""] = ""


COLUMNS: dict[str, Column] = {
    "phot_g_mean_mag": Column(),
    **dict.fromkeys(("parallax", "parallax_over_error"), Column("real", ("parallax",), "parallax")),
    **dict.fromkeys(("pmra", "pmdec"), Column("presence", null_without="parallax")),
    **dict.fromkeys((*ERRORS, "ruwe"), Column(null_without="parallax")),
    "visibility_periods_used": Column("whole"),
    "bp_rp": Column("real", ("colour",), "colour"),
    **dict.fromkeys(("phot_bp_mean_mag", "phot_rp_mean_mag"), Column("presence", null_without="colour")),
    "phot_g_mean_flux_over_error": Column(),
    **{f"phot_{band}_mean_flux_over_error": Column(null_without="colour") for band in ("bp", "rp")},
    "radial_velocity": Column("presence", null_without="rv"),
    "radial_velocity_error": Column(null_without="rv"),
    "has_xp_continuous": Column("flag"),
}
