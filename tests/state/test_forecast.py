from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from gaiastate.models.flags import Flags
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.gaps.scopes import BURSTS
from gaiastate.products.provenance import load_fit
from gaiastate.spacecraft.alert_gaps import alert_gaps
from gaiastate.spacecraft.clocks import utc_to_t
from gaiastate.spacecraft.magnitude_bins import N_BINS
from gaiastate.state.file import read_state
from gaiastate.state.fitted import State
from gaiastate.state.forecast import WholeMission
from gaiastate.state.intervals import Intervals

DRAWS, LATE = 400, 4600.0  # a time after the alerts' end


def flags_at(t, mag_bin=3, site=0):
    t = np.asarray(t, dtype=float)
    no, zero = np.zeros(len(t), bool), np.zeros(len(t), np.float32)
    bins, sites = (np.broadcast_to(x, len(t)).astype(np.int8) for x in (mag_bin, site))
    return Flags(t, bins, no, np.zeros(len(t), np.int64), sites, zero, zero, no)


@pytest.fixture(scope="module")
def known():
    """200 days known exactly: x = 1 + sin(2πt / 10 d); off for 0.2 d in ten, 0.02 d in two, and in row 2."""
    t = 2000 + (np.arange(1600) + 0.5) / 8
    x = np.tile(1 + np.sin(2 * np.pi * t / 10)[:, None], N_BINS).astype(np.float32)
    moments = {"mean": ndtr(x), "x_mean": x, "x_sd": 0 * x, "x_lag": 0 * x}

    def every(days, first, length):
        starts = 2000 + np.arange(first, 200, days)
        return (starts + np.linspace(0, 1 / 8, len(starts)))[:, None] + [0, length]

    gaps = np.sort(np.vstack([every(10, 5, 0.2), every(2, 0.5, 0.02)]), axis=0)
    outages = {0: Intervals.from_draws([gaps] * DRAWS), 2: Intervals.from_draws([every(4, 2, 1.0)] * DRAWS)}
    counts = np.where(np.arange(N_BINS) < 10, 1000, 0)
    return WholeMission(
        State(2000.0, 2199.999, 1 / 8, counts, moments, outages, flat_profile(), attrs={"n_draws": DRAWS})
    )


def test_the_probability_is_the_fits_average_over_time(known):
    t = np.linspace(2000, 2199.99, 200_001)
    for site, share in ((0, 0.97), (1, 0.97 * 0.75)):
        flags = flags_at([1700, LATE], site=site)
        assert known.observing(flags) == pytest.approx(share, abs=1e-4)
        efficiency = ndtr(1 + np.sin(2 * np.pi * t / 10)).mean()
        assert known.probability(flags) == pytest.approx(share * efficiency, abs=0.003)


def test_the_interval_and_the_draws_agree_with_the_probability(known):
    for start, site in ((1700, 0), (3700, 0), (LATE, 0), (LATE, 1)):
        flags = flags_at(np.random.default_rng(0).uniform(start, start + 100, 1000), site=site)
        draws, (mean, low, high) = known.draws(flags), known.summary(flags)
        assert draws.mean() == pytest.approx(mean.mean(), abs=0.004)
        assert np.quantile(draws, [0.05, 0.95]) == pytest.approx(np.median([low, high], axis=1), abs=0.01)
    assert low.max() == 0  # that row is off for a quarter of the time


def test_bursts_and_the_profiles_error_reach_the_interval_but_not_observing(known):
    bursts = Intervals.from_draws([2000 + np.arange(0.3, 199, 1.01)[:, None] + [0, 0.02]] * DRAWS)
    site = np.full_like(known.fit.profile.site, 0.7)
    profile = known.fit.profile._replace(site=site, sd={"site": 0.1 * site})
    steady = {name: np.full_like(values, values[0, 0]) for name, values in known.fit.moments.items()}
    outages = {0: Intervals.from_draws([np.empty((0, 2))] * DRAWS), BURSTS.first + 3: bursts}
    state = WholeMission(replace(known.fit, outages=outages, profile=profile, moments=steady))
    for mag_bin, clear in ((3, 0.98), (4, 1.0)):
        flags = flags_at(np.random.default_rng(0).uniform(LATE, LATE + 100, 1000), mag_bin)
        (mean, low, high), draws = state.summary(flags), state.draws(flags)
        assert np.all(state.observing(flags) == 1)
        assert mean == pytest.approx(clear * 0.7 * steady["mean"][0, 0], abs=0.001)
        assert draws.mean() == pytest.approx(mean[0], abs=0.002)
        assert np.quantile(draws, [0.05, 0.95]) == pytest.approx([low[0], high[0]], abs=0.005)
        assert high[0] - low[0] > 0.15


def test_draws_keep_their_correlation_in_time_and_across_magnitudes(known):
    draws = known.draws(flags_at(LATE + np.array([0, 0.3, 5, 400, 0]), mag_bin=[3, 3, 3, 3, 7]))
    draws = draws[draws.min(axis=1) > 0]
    near, opposite, far, other_bin = stats.spearmanr(draws).statistic[0, 1:]
    assert near > 0.9
    assert opposite < -0.7
    assert abs(far) < 0.9 < other_bin
    lost = known.draws(flags_at(LATE + np.arange(0, 100, 0.005))) == 0
    lengths = np.diff(np.flatnonzero(np.diff(np.pad(lost, ((0, 0), (1, 1))).ravel())))[::2] * 0.005
    assert np.percentile(lengths, [50, 90]) == pytest.approx([0.02, 0.2], abs=0.006)


def test_the_fit_answers_for_its_own_dates_and_a_draw_is_the_same_in_every_call(known):
    flags = flags_at([LATE, 2005.1, 1800, 2100.3, 3000], mag_bin=[1, 2, 3, 4, 5])
    own, draws = flags.select(np.array([1, 3])), known.draws(flags)
    assert np.array_equal(draws[:, [1, 3]], known.fit.draws(own))
    assert np.array_equal(np.array(known.summary(flags))[:, [1, 3]], known.fit.summary(own))
    many = flags_at(np.linspace(1700, LATE + 300, 5000))
    assert np.array_equal(known.draws(many, slice(7, 9)), known.draws(many)[7:9])
    assert np.array_equal(draws[:, :1], WholeMission(known.fit).draws(flags.select(slice(1))))
    assert known.knows(flags_at([LATE, LATE, LATE, 5600], [3, 15, -1, 3])).tolist() == [
        True,
        False,
        False,
        False,
    ]


def test_the_alerts_replace_the_long_gaps(known):
    gaps = alert_gaps()
    assert np.all((gaps.probability > 0) & (gaps.probability < 1))
    assert np.all(np.diff(np.column_stack([gaps.start, gaps.end]).ravel()) > 0)
    flags = flags_at(utc_to_t(["2018-02-23", "2019-10-10", "2018-07-01"]))
    safe_mode, doubtful, clear = observing = known.observing(flags)
    assert safe_mode < 0.02
    assert 0.1 < doubtful < 0.9  # a star of DR4 was seen in this stretch
    assert clear == pytest.approx(0.99, abs=1e-4)
    assert np.mean(known.draws(flags) > 0, axis=0) == pytest.approx(observing, abs=0.02)


@pytest.mark.parametrize("name", ["shipped", "posterior.nc", "ml-paper.nc"])
def test_real_and_version_1_fits_forecast_their_own_average(name):
    folder = Path(__file__).parents[1] / "data" / "run_v1"
    fit = load_fit(None, None) if name == "shipped" else read_state(folder / name)
    rng, mag_bin = np.random.default_rng(0), np.argmax(fit.flag_count)
    sites, state = rng.integers(14, size=20_000), WholeMission(fit)
    past, future = (
        flags_at(rng.uniform(*span, 20_000), mag_bin, sites) for span in ((fit.start, fit.end), (LATE, 5400))
    )
    mean, low, high = state.summary(future)
    assert mean.mean() == pytest.approx(fit.probability(past).mean(), abs=0.01)
    assert state.draws(future).mean() == pytest.approx(mean.mean(), abs=0.02)
    assert np.all((low >= 0) & (low < high) & (high <= 1))
