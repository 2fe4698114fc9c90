import numpy as np
import pytest

import gaiastate
from gaiastate.fits.baseline.maximum_likelihood import fit_point_estimate
from gaiastate.fits.baseline.result import baseline_state
from gaiastate.fits.run_flags import read_flags
from gaiastate.models.gaps.recursion import gap_log_likelihood, switching_rates
from gaiastate.spacecraft.esa_gaps import esa_gaps
from gaiastate.storage.run_folder import RunFolder
from tests.synthetic import START, draw_flags, plain_flags


def test_recovers_the_papers_model():
    problem = [20000, 20000], 200, 5.0, 0.3, 0.0, [1.0, 0.5], [1.0, 3.0]
    flags, efficiency, in_gap = draw_flags(np.random.default_rng(0), *problem)
    estimate = fit_point_estimate(flags)
    assert estimate.converged
    np.testing.assert_allclose(estimate.variance[:2], [1.0, 0.25], rtol=0.35)
    np.testing.assert_allclose(estimate.timescale[:2], [1.0, 3.0], rtol=0.4)
    assert np.isnan(estimate.timescale[2:]).all()
    assert np.mean(estimate.in_gap != in_gap) < 0.15 * in_gap.mean()
    error = baseline_state(flags, estimate).probability(flags) - efficiency * ~in_gap
    assert np.abs(error).mean() < 0.08

    def score(q, r):  # in one piece, where the fit splits the chain between cores
        return gap_log_likelihood(flags.t, flags.detected, estimate.efficiency, switching_rates(q, r, False))

    for a, b in [(1.01, 1), (0.99, 1), (1, 1.01), (1, 0.99)]:
        assert score(estimate.q * a, estimate.r * b) < score(estimate.q, estimate.r)
    assert not fit_point_estimate(flags, alternations=1).converged


@pytest.mark.parametrize(
    ("t", "detected"), [([0], True), ([0, 0, 0, 1], [True, False] * 2), (range(50), True), (range(50), False)]
)
def test_degenerate_flags_give_finite_probabilities(t, detected):
    flags = plain_flags(START + np.array(t), 2, detected)
    p = baseline_state(flags, fit_point_estimate(flags)).probability(flags)
    # Within five points, or what Laplace's rule of succession leaves in doubt after so few flags.
    assert abs(p.mean() - flags.detected.mean()) < max(0.05, 1 / (len(p) + 2))
    assert np.all((p >= 0) & (p <= 1))


def test_finds_esas_gaps_in_the_real_rr_lyrae(real_data, tmp_path):
    data = real_data / "dr3_rrlyrae"
    gaiastate.prepare(sorted(data.glob("epochs_*")), tmp_path, sources=data / "sources.csv")
    flags = read_flags(RunFolder(tmp_path), mean_bins=False)
    in_gap, listed, clear = fit_point_estimate(flags).in_gap, np.zeros(len(flags.t), dtype=bool), 0
    for row in esa_gaps("dr3", "photometry").itertuples():
        part = slice(*np.searchsorted(flags.t, [row.start, row.end]))
        listed[part] = True
        if part.stop - part.start >= 10 and not flags.detected[part].any():
            assert in_gap[part].all()
            clear += 1
    assert clear > 30
    assert listed[in_gap].mean() >= 0.95
