"""The probability of a detection, taken apart into the causes of a miss.

    P(detection) = edge · (no gap) · (no row outage) · dip · ordinary

Several causes may apply to one crossing, so a miss is charged to the first that does, in that order.

- `edge` is the last factor of the focal-plane profile: the dead strips, and the CCDs' edges.
- A gap is one of the fit's or the forecast's, or a period in a gap list.
- `dip` is 1 − w (1 − efficiency / its running median), times the chance of no burst. Ordinary changes go
  up as often as down, so a drop is a dip with probability w = 1 − (rises of its size) / (drops of its size).
- `ordinary` is the rest: the usual efficiency, weak CCDs and columns, crowding, and the star's own share.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from gaiastate.errors import InputError
from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.gaps.scopes import SCOPES
from gaiastate.products.transits.chances import Chances, Subjects
from gaiastate.products.transits.dead_times import DeadTimes
from gaiastate.products.transits.setting import Setting
from gaiastate.spacecraft.alert_gaps import ALERTS_END, ALERTS_START, alert_gaps
from gaiastate.spacecraft.magnitude_bins import magnitude_bin
from gaiastate.state.fitted import State
from gaiastate.state.forecast import WholeMission

CAUSES = {
    "p_cause_edge": "dead strip or edge",
    "p_cause_gap": "gap",
    "p_cause_row": "row outage",
    "p_cause_dip": "dip",
    "p_cause_ordinary": "ordinary loss",
}
USUAL_DAYS = 20.0  # the window of the running median; a longer loss is ordinary
_STEP_DAYS = 0.25  # at which the efficiency is sampled for it
_DROP_CLASS = 0.1  # the width of a class of sizes, in the probit of the efficiency


class Factors(NamedTuple):
    """Probabilities for each crossing, in order of star and time.

    Attributes:
        edge, row, dip: Of escaping that cause.
        listed: Whether a gap list holds the crossing.
        gap: Of a gap of the fit or the forecast.
        both: Of such a gap at both this crossing and the next row's.
    """

    edge: np.ndarray
    listed: np.ndarray
    gap: np.ndarray
    both: np.ndarray
    row: np.ndarray
    dip: np.ndarray

    def causes(self, no_gap: np.ndarray, p_detect: np.ndarray) -> np.ndarray:
        """P(cause | miss), as (cause, crossing), from the chances of no gap and of a detection."""
        steps = np.ones_like(no_gap), self.edge, no_gap * ~self.listed, self.row, self.dip
        left = np.vstack([np.cumprod(steps, axis=0), p_detect])
        losses = np.maximum(-np.diff(left, axis=0), 0)
        losses[-1] += 1e-9
        return losses / losses.sum(axis=0)


class Causes:
    """A setting's fit, with one cause of loss after another taken away."""

    def __init__(self, setting: Setting) -> None:
        state = setting.state
        if state is None or np.isinf(state.profile.edge).any():
            raise InputError(
                f"{setting.meta['fit']} cannot tell the causes of a miss apart; explain needs a fit of the "
                "full model, which `gaiastate fit` makes"
                if state
                else "the run has no fit; run `gaiastate fit`"
            )
        self._state, self._setting = state, setting
        self._gaps = WholeMission(replace(state, outages={0: state.outages[0]}))
        self._calm = Chances(_without_dips(state), DeadTimes([]), False, setting.calibration)
        own = {name: getattr(state.profile, name) for name in ("edge", "blur", "floor", "retreat")}
        self._edges = flat_profile()._replace(**own)

    def factors(self, flags: Flags, stars: Subjects, columns: dict[str, np.ndarray]) -> Factors:
        """For crossings that are each a subject, and whose prediction has these `columns`."""
        on, listed = self._gaps.observing(flags), columns["basis"] == b"gap list"
        row = _ratio(np.nan_to_num(columns["p_observing"]), on)
        dip = _ratio(columns["p_detect"], self._calm.columns(flags, stars)["p_detect"])
        return Factors(
            self._edges.survival(flags).clip(0, 1), listed, 1 - on, self._both(flags.t, 1 - on), row, dip
        )

    def at_full_share(self, flags: Flags, stars: Subjects) -> np.ndarray:
        """The probability of a detection that a star's share multiplies; NaN where it is unknown."""
        chances = self._setting.chances
        if self._setting.calibration is not None:
            return chances.unshared(flags, stars.mag)
        return chances.columns(flags._replace(mag_bin=magnitude_bin(stars.mag)[flags.star]), stars)[
            "p_detect"
        ]

    def _both(self, t: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """P(a gap at both times), for each time and the next.

        Within the fit, this is counted in its draws. Beyond it, a gap of length L holds both times with
        probability max(L − Δt, 0) / span; or the Science Alerts show one stretch that holds both.
        """
        gaps, later, next_gap = self._state.outages[0], np.roll(t, -1), np.roll(gap, -1)
        lengths, apart = np.sort(gaps.end - gaps.start), np.abs(later - t)
        longer = lengths.searchsorted(apart)
        overlap = np.append(np.cumsum(lengths[::-1])[::-1], 0)[longer] - apart * (len(lengths) - longer)
        same = overlap / (gaps.n_draws * (self._state.end - self._state.start))
        shown = alert_gaps()
        one_stretch = shown.end.searchsorted(t) == shown.end.searchsorted(later)
        by_alerts = np.minimum(shown.probability_at(t), shown.probability_at(later)) * one_stretch
        same = np.where((later >= ALERTS_START) & (t <= ALERTS_END), by_alerts, same)
        both = same + (gap - same) * (next_gap - same) / (1 - same)
        fitted = ~self._gaps.is_forecast(t) & ~self._gaps.is_forecast(later)
        pairs = np.flatnonzero(fitted & (gap * next_gap > 0))
        both[fitted] = 0
        for draw in range(gaps.n_draws):
            both[pairs] += (gaps.covers(draw, t[pairs]) & gaps.covers(draw, later[pairs])) / gaps.n_draws
        return both


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """At most 1, and 1 where the whole is zero or unknown."""
    return np.minimum(np.divide(part, whole, out=np.ones(len(part)), where=whole > 0), 1)


def _without_dips(state: State) -> State:
    """The state with no bursts, and with each bin's efficiency raised out of its dips."""
    step = max(round(_STEP_DAYS / state.cell_days), 1)
    window, curves = round(USUAL_DAYS / (step * state.cell_days)) | 1, []
    for mean in state.moments["mean"].T.clip(1e-4, 1 - 1e-4):
        usual = median_filter(mean[::step], window, mode="mirror").repeat(step)[: len(mean)]
        drop = ndtri(usual) - ndtri(mean)
        size = (np.abs(drop) / _DROP_CLASS).astype(int)
        rises, drops = (np.bincount(size, side) for side in (drop < 0, drop > 0))
        is_dip = np.maximum(1 - rises / np.maximum(drops, 1), 0)[size] * (drop > 0)
        curves.append(mean / (1 - is_dip * (1 - mean / usual)))
    outages = {chain: part for chain, part in state.outages.items() if SCOPES[chain].mag_bin is None}
    moments = {**state.moments, "mean": np.column_stack(curves).astype(np.float32)}
    return replace(state, moments=moments, outages=outages)
