"""A fit carried to the dates that it does not cover, on the assumption that Gaia behaved as it did then.

A forecast draw is a month-long stretch of one posterior draw, then another, and so on: a block bootstrap. So
it keeps what the fit found of gaps, outages, bursts and efficiency, and how they go together in time and
across magnitudes. Each draw favours some months over others (Dirichlet weights), since the fit's own average
is only a sample. The focal-plane profile and the crowding along the scanning law carry over as they are.

From DR3's end to April 2022, the dead times that the Science Alerts show replace the gaps of an hour or more.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from gaiastate.models.flags import Flags
from gaiastate.models.gaps.scopes import SCOPES
from gaiastate.spacecraft.alert_gaps import ALERTS_END, ALERTS_START, SHORTEST_GAP, alert_gaps
from gaiastate.spacecraft.releases import RELEASES
from gaiastate.state.fitted import ALL_DRAWS, Floats, Singles, State
from gaiastate.state.intervals import Intervals

ASSUMPTION = (
    "Outside the fit's dates, Gaia is taken to have lost transits as it did inside them. From May 2017 to "
    "April 2022, gaps of an hour or more are instead those that the Science Alerts suggest."
)
BLOCK_DAYS = 30.0
_FEWEST_BLOCKS = 4  # that a short fit is cut into

type Indices = NDArray[np.intp]
type Spans = tuple[Indices, Floats, Floats]  # the draw, start and end of each interval


class Forecast:
    """Gaia's state at any time of the mission, as the fit would guess it without that time's data.

    The methods are those of `State`, and expect flags in its constrained bins.
    """

    def __init__(self, state: State) -> None:
        self._state, mission = state, RELEASES["mission"]
        self._cells = len(state.moments["mean"])
        self._block = max(1, min(int(BLOCK_DAYS / state.cell_days), self._cells // _FEWEST_BLOCKS))
        rng, draws, choices = np.random.default_rng(0), state.n_draws, self._cells // self._block
        # Block b of draw i starts at the cell origin[i] + b × block, and copies from the fit's source[i, b].
        self._origin = int(mission.start / state.cell_days) - rng.integers(self._block, size=draws)
        count = (int(mission.end / state.cell_days) - int(self._origin.min())) // self._block + 1
        chosen = np.array([rng.choice(choices, count, p=p) for p in rng.dirichlet(np.ones(choices), draws)])
        offset = rng.integers(self._cells, size=(draws, 1))
        self._source = (offset + chosen * self._cells // choices) % self._cells
        self._spans: dict[int, Spans] = {}
        self._efficiencies: dict[int, Floats] = {}

    def observing(self, flags: Flags) -> Floats:
        """The probability that neither a gap nor an outage covers each flag."""
        shares, long = self._shares
        shown = (1 - shares[0] + long) * (1 - alert_gaps().probability_at(flags.t))
        chance = np.where(_alerts_cover(flags.t), shown, 1 - shares[0])
        for chain, share in shares.items():
            if chain and SCOPES[chain].mag_bin is None:  # bursts count with the efficiency
                chance[SCOPES[chain].covers(flags)] *= 1 - share
        return chance

    def summary(
        self, flags: Flags, quantiles: Sequence[float] = (0.05, 0.95), observing: Floats | None = None
    ) -> list[Floats]:
        """The probability of a detection, then its quantiles over the states that Gaia may have been in."""
        on = (self.observing(flags) if observing is None else observing) * self._outside_bursts[flags.mag_bin]
        survival, spread = self._state.survival(flags)
        results = np.empty((1 + len(quantiles), len(flags.t)))
        results[0] = on * survival * self._mean_efficiency[flags.mag_bin]
        for mag_bin in np.unique(flags.mag_bin) if len(quantiles) else ():
            part, ordered = np.flatnonzero(flags.mag_bin == mag_bin), self._efficiency(int(mag_bin))
            rank = 1 - (1 - np.array(quantiles)[:, None]) / np.maximum(on[part], 1e-12)
            level, middle = rank.clip(1e-12, 1 - 1e-12), ordered[len(ordered) // 2]
            # As in the fit, the efficiency's and the profile's distances from the median add in squares.
            away, z = ordered[(level * len(ordered)).astype(np.intp)] - middle, ndtri(level)
            reach = np.copysign(np.hypot(survival[part] * away, z * spread[part] * middle), z)
            results[1:, part] = (survival[part] * middle + reach).clip(0, 1) * (rank > 0)
        return list(results)

    def draws(self, flags: Flags, which: slice = ALL_DRAWS) -> Singles:
        """Joint draws of the probability of a detection, (draw, flag). Draw i is the same in every call."""
        state, wanted = self._state, np.arange(self._state.n_draws)[which]
        result = np.empty((len(wanted), len(flags.t)), dtype=np.float32)
        for mag_bin in np.unique(flags.mag_bin):
            part = np.flatnonzero(flags.mag_bin == mag_bin)
            cells = (flags.t[part] / state.cell_days).astype(np.intp) - self._origin[which, None]
            block, within = np.divmod(cells, self._block)
            cells = (np.take_along_axis(self._source[which], block, axis=1) + within) % self._cells
            curves = state.curve_draws(int(mag_bin), which)[: state.n_draws]
            result[:, part] = ndtr(np.take_along_axis(curves, cells, axis=1))
        result *= state.survival_draws(flags, which)
        order = np.argsort(flags.t, kind="stable")
        for chain in state.outages:
            if len(part := order[SCOPES[chain].covers(flags)[order]]):
                spans, t = self._off(chain), flags.t[part]
                drawn = np.isin(spans[0], wanted)
                draw, start, end = (column[drawn] for column in spans)
                span, index = _ranges(np.searchsorted(t, start), np.searchsorted(t, end, side="right"))
                result[wanted.searchsorted(draw)[span], part[index]] = 0
        return result

    @cached_property
    def _shares(self) -> tuple[dict[int, float], float]:
        """The share of the fit's time for which each chain is off, and the share in long gaps."""
        state = self._state

        def share(part: Intervals, shortest: float = 0.0) -> float:
            lengths = np.minimum(part.end, state.end) - np.maximum(part.start, state.start)
            return float(lengths[lengths >= shortest].sum()) / part.n_draws / (state.end - state.start)

        shares = {chain: share(part) for chain, part in state.outages.items()}
        return shares, share(state.outages[0], SHORTEST_GAP)

    @cached_property
    def _outside_bursts(self) -> Floats:
        """The share of the fit's time that no burst covers, for each bin."""
        clear = np.ones(len(self._state.flag_count))
        for chain, share in self._shares[0].items():
            if (mag_bin := SCOPES[chain].mag_bin) is not None:
                clear[mag_bin] *= 1 - share
        return clear

    @cached_property
    def _observed_cells(self) -> Indices:
        """The fit's cells that are likely outside its gaps, where the efficiency means something."""
        off = self._state.outages[0].probability(self._state.cell_times)
        return np.flatnonzero(off <= max(0.5, off.min()))

    @cached_property
    def _mean_efficiency(self) -> Floats:
        return self._state.moments["mean"][self._observed_cells].mean(axis=0, dtype=float)

    def _efficiency(self, mag_bin: int) -> Floats:
        """An ordered sample of a bin's efficiency, over both time and the posterior."""
        if mag_bin not in self._efficiencies:
            mean, sd = (part[self._observed_cells] for part in self._state.gaussian(mag_bin))
            z = ndtri((0.5 + np.arange(len(mean)) * (np.sqrt(5) - 1) / 2) % 1)  # evenly spread normals
            self._efficiencies[mag_bin] = ndtr(np.sort(mean + sd * z))
        return self._efficiencies[mag_bin]

    def _off(self, chain: int) -> Spans:
        """When a chain is off in each draw, in order of start."""
        if chain not in self._spans:
            draw, start, end, length = self._copied(self._state.outages[chain])
            if chain == 0:
                kept, gaps = (length < SHORTEST_GAP) | ~_alerts_cover((start + end) / 2), alert_gaps()
                levels = (np.arange(self._state.n_draws) + 0.5) / self._state.n_draws
                levels = np.random.default_rng(1).permuted(np.tile(levels, (len(gaps.start), 1)), axis=1)
                which, dead = np.nonzero(levels < gaps.probability[:, None])
                pairs = (draw, dead), (start, gaps.start[which]), (end, gaps.end[which])
                draw, start, end = (np.append(own[kept], shown) for own, shown in pairs)
            order = np.argsort(start)
            self._spans[chain] = draw[order], start[order], end[order]
        return self._spans[chain]

    def _copied(self, intervals: Intervals) -> tuple[Indices, Floats, Floats, Floats]:
        """The parts of a chain's intervals that each block copies, and the length of each whole interval."""
        state, used = self._state, intervals.draw < self._state.n_draws
        first, period = state.cell_times[0] - state.cell_days / 2, self._cells * state.cell_days
        # The draws lie end to end on one axis, each twice over, since a block may wrap round the fit's end.
        shift = 2 * period * intervals.draw[used] - first
        starts, ends = (
            np.sort(np.append(placed, placed + period))
            for placed in (
                edge[used].clip(state.start, state.end) + shift for edge in (intervals.start, intervals.end)
            )
        )
        draw, block = np.indices(self._source.shape).reshape(2, -1)
        low = 2 * period * draw + self._source.ravel() * state.cell_days
        high = low + self._block * state.cell_days
        move = (self._origin[draw] + block * self._block) * state.cell_days - low
        k, index = _ranges(np.searchsorted(ends, low, side="right"), np.searchsorted(starts, high))
        start, end = np.maximum(starts[index], low[k]) + move[k], np.minimum(ends[index], high[k]) + move[k]
        return draw[k], start, end, (ends - starts)[index]


class WholeMission:
    """A fit within its own dates, and its forecast at all others. The methods are those of `State`.

    Attributes:
        fit: The fitted state.
        start, end: The mission's first and last times.
    """

    def __init__(self, fit: State) -> None:
        mission = RELEASES["mission"]
        self.fit, self.start, self.end = fit, min(fit.start, mission.start), max(fit.end, mission.end)
        self.n_draws, self.constrained = fit.n_draws, fit.constrained

    @cached_property
    def _forecast(self) -> Forecast:
        return Forecast(self.fit)

    def is_forecast(self, t: Floats) -> NDArray[np.bool_]:
        """Whether each time lies outside the fit's dates."""
        return (t < self.fit.start) | (t > self.fit.end)

    def knows(self, flags: Flags) -> NDArray[np.bool_]:
        """Whether each flag lies in the mission and in a constrained bin."""
        inside = (flags.t >= self.start) & (flags.t <= self.end)
        return inside & (flags.mag_bin >= 0) & self.constrained[flags.mag_bin]

    def observing(self, flags: Flags) -> Floats:
        """The probability that neither a gap nor an outage covers each flag."""
        return self._joined(flags, lambda source, part, _: [source.observing(part)])[0]

    def probability(self, flags: Flags) -> Floats:
        """The probability of a detection."""
        return self.summary(flags, ())[0]

    def summary(
        self, flags: Flags, quantiles: Sequence[float] = (0.05, 0.95), observing: Floats | None = None
    ) -> list[Floats]:
        """`probability`, then its quantiles. `observing` is the result of that method, if it is at hand."""
        return list(
            self._joined(
                flags,
                lambda source, part, at: source.summary(
                    part, quantiles, None if observing is None else observing[at]
                ),
            )
        )

    def draws(self, flags: Flags, which: slice = ALL_DRAWS) -> Singles:
        """Joint draws of the probability of a detection, (draw, flag). Draw i is the same in every call."""
        return self._joined(flags, lambda source, part, _: source.draws(part, which))

    def _joined[Rows](
        self, flags: Flags, answer: Callable[[State | Forecast, Flags, Indices | slice], Rows]
    ) -> Rows | np.ndarray:
        """Rows of values for all flags, from the fit for its own and from the forecast for the rest."""
        beyond = self.is_forecast(flags.t)
        if not beyond.any():
            return answer(self.fit, flags, slice(None))
        outside = np.flatnonzero(beyond)
        forecast = np.asarray(answer(self._forecast, flags.select(outside), outside))
        if 8 * len(outside) < len(beyond):  # too few to be worth taking out of what the fit is asked
            rows = np.asarray(answer(self.fit, flags, slice(None)))
        else:
            rows, inside = np.empty((len(forecast), len(beyond)), forecast.dtype), np.flatnonzero(~beyond)
            if len(inside):
                rows[:, inside] = answer(self.fit, flags.select(inside), inside)
        rows[:, outside] = forecast
        return rows


def _alerts_cover(t: Floats) -> NDArray[np.bool_]:
    return (t >= ALERTS_START) & (t <= ALERTS_END)


def _ranges(first: Indices, stop: Indices) -> tuple[Indices, Indices]:
    """Every index in the ranges from `first` up to `stop`: which range holds it, and the index."""
    sizes = np.maximum(stop - first, 0)
    which = np.repeat(np.arange(len(sizes)), sizes)
    return which, np.arange(len(which)) + (first - np.cumsum(sizes) + sizes)[which]
