from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from scipy.special import ndtri

from gaiastate.diagnostics.evidence import Evidence
from gaiastate.diagnostics.predictive import (
    RUN_EDGES,
    Calibration,
    Check,
    calibration,
    miss_runs,
    predictive_checks,
)
from gaiastate.diagnostics.verdict import verdict
from gaiastate.models.covariates import Covariates
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.spacecraft.magnitude_bins import N_BINS
from gaiastate.state.effects import Effects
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
    assert not any(check.fails() for check in checks.values())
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


def counted_runs(free, fixed):
    """Five classes that vary between replicates, and twenty that the fitted gaps hold at one run."""
    rng, means = np.random.default_rng(0), [30_000, 2500, 400, 200, 100]
    replicated = np.hstack([rng.poisson(means, (50, 5)), np.ones((50, 20))])
    observed = np.append(np.rint(np.median(replicated[:, :5], axis=0) * free), np.broadcast_to(fixed, 20))
    return Check(RUN_EDGES[:25].astype(float), observed, replicated)


def findings(check):
    found = Evidence({}, checks={"posterior": {"runs": check}}, state=known_state("posterior"))
    return verdict(found).findings


def test_classes_that_cannot_fail_do_not_outvote_those_that_do():
    check = counted_runs([0.985, 1.05, 1.3, 1.2, 1.25], 1)
    (finding,), (seen, expected) = findings(check), (check.observed[2], np.median(check.replicated[:, 2]))
    assert check.inside() == (0, 5) and finding.level == "caution"
    assert "Of the 5 classes of length that could fail, 5 lie outside" in finding.text
    assert f"length 3, with {seen:.0f} runs where the fit expects {expected:.0f} (+30%)" in finding.text
    assert [finding.level for finding in findings(counted_runs(1, 1))] == ["good"]


def test_one_gross_miss_fails_a_check_even_where_the_band_has_no_width():
    assert counted_runs([1, 1, 1.5, 1, 1], 1).fails()
    check = counted_runs(1, np.append(9, np.ones(19)))
    assert check.inside() == (5, 6) and check.fails()


def test_a_check_that_could_not_fail_claims_nothing():
    assert not findings(Check(np.arange(3.0), np.ones(3), np.ones((50, 3))))


def test_checks_use_the_covariates_of_each_star(flags):
    stars, plain = np.unique(flags.star), known_state("posterior")
    flags = flags._replace(star=np.where(flags.t < START + 5, stars[0], stars[1]))
    flags = flags._replace(detected=flags.detected & ((flags.star == stars[0]) | (flags.offset > 0)))
    flags = flags._replace(offset=np.random.default_rng(2).permutation(flags.offset))
    covariates = Covariates.of(flags, ["late"], stars[:2], {"late": np.array([0.0, 1.0])})
    effects = Effects.of(covariates, np.full((20, 1), np.log(0.5)), covariates.look_up(flags))
    state = replace(plain, effects=effects)
    assert predictive_checks(plain, flags)["time"].fails()
    assert not predictive_checks(state, flags)["time"].fails()
    assert calibration(state, flags).error < 0.01


def test_right_probabilities_seldom_exceed_the_error_that_chance_allows():
    rng, size, p = np.random.default_rng(0), np.array([50, 200, 3000]), np.array([0.2, 0.7, 0.98])
    curves = [Calibration(size, size * p, rng.binomial(size, p)) for _ in range(2000)]
    assert 0.02 < np.mean([curve.error > curve.most_by_chance for curve in curves]) < 0.06


def test_calibration_error_measures_a_known_bias(flags):
    state, kept = known_state("ml"), np.arange(len(flags.t)) % 10 > 0
    assert calibration(state, flags).error < 0.006
    biased = calibration(state, flags._replace(detected=flags.detected & kept))
    assert biased.error == pytest.approx(0.1 * flags.detected.mean(), abs=0.005)
