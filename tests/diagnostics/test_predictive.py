from itertools import groupby

import numpy as np
import pytest
from scipy.special import ndtri

from gaiastate.diagnostics.predictive import RUN_EDGES, calibration, miss_runs, predictive_checks
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.spacecraft.magnitude_bins import N_BINS
from gaiastate.state.fitted import State
from gaiastate.state.intervals import Intervals
from tests.synthetic import START, plain_flags

EFFICIENCY, GAP = np.linspace(0.95, 0.6, N_BINS), np.array([[START + 3, START + 3.1]])


def known_state(method):
    mean = np.tile(EFFICIENCY, (11, 1)).astype(np.float32)
    moments = {"mean": mean, "x_mean": ndtri(mean), "x_sd": 0 * mean, "x_lag": 0 * mean}
    outages = {0: Intervals.from_draws([GAP] * (1 if method == "ml" else 20))}
    counts = np.full(N_BINS, 1000)
    return State(START, START + 10, 1.0, counts, moments, outages, flat_profile(), attrs={"method": method})


@pytest.fixture
def flags():
    rng = np.random.default_rng(1)
    t, mag_bin = np.sort(rng.uniform(START, START + 10, 40_000)), rng.integers(0, N_BINS, 40_000)
    detected = (rng.random(len(t)) < EFFICIENCY[mag_bin]) & ((t < GAP[0, 0]) | (t > GAP[0, 1]))
    return plain_flags(t, mag_bin, detected, rng)._replace(offset=rng.uniform(-178, 178, len(t)).astype("f4"))


@pytest.mark.parametrize("share", [0, 0.1, 0.6, 1])
def test_runs_of_misses_equal_a_plain_count(share):
    detected = np.random.default_rng(0).random(500) < share
    lengths = [len(list(run)) for hit, run in groupby(detected) if not hit]
    assert miss_runs(detected).tolist() == np.histogram(lengths, [*RUN_EDGES, np.inf])[0].tolist()


@pytest.mark.parametrize("method", ["posterior", "ml"])
def test_bands_cover_data_from_the_model(flags, method):
    checks = predictive_checks(known_state(method), flags)
    inside, total = np.sum([check.inside() for check in checks.values()], axis=0)
    assert 0.82 < inside / total < 0.97
    rates = [flags.detected[flags.mag_bin == b].mean() for b in range(N_BINS)]
    np.testing.assert_allclose(checks["magnitude"].observed, rates)


def test_checks_expose_what_the_model_lacks(flags):
    def failed(lost, name):
        check = predictive_checks(known_state("posterior"), flags._replace(detected=flags.detected & ~lost))[
            name
        ]
        return np.abs(check.observed - check.band()[1]) > 5 * check.replicated.std(axis=0) + 1e-9

    assert failed(flags.site == 12, "site")[12]
    assert failed(np.abs(flags.offset) > 174, "offset")[-1]
    assert failed(np.arange(len(flags.t)) % 1000 < 8, "runs")[np.searchsorted(RUN_EDGES, 8)]


def test_calibration_error_measures_a_known_bias(flags):
    state, kept = known_state("ml"), np.arange(len(flags.t)) % 10 > 0
    assert calibration(state, flags).error < 0.006
    biased = calibration(state, flags._replace(detected=flags.detected & kept))
    assert biased.error == pytest.approx(0.1 * flags.detected.mean(), abs=0.005)
