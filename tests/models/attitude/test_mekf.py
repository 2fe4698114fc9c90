import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from benchmarks.attitude_reference import draw_free_days, normalised_errors, numpy_mekf, skew
from gaiastate.models.attitude import mekf
from gaiastate.models.attitude.paper import PaperModel, filter_steps
from gaiastate.spacecraft.focal_plane import ARCSEC
from gaiastate.spacecraft.scanning_law import JUMPS

VALUES = np.array([1.3, 56.0, 32.0, -44.0])
COORDINATES = np.array([np.log(1.3), np.log(56.0), 32.0, -44.0])


def dynamics(rate):
    return np.block([[-skew(rate * ARCSEC), np.eye(3)], [np.zeros((3, 6))]])


def van_loan(rate, elapsed):
    f, noise = dynamics(rate), np.diag([0, 0, 0, 1, 1, 1])
    both = expm(np.block([[-f, noise], [np.zeros((6, 6)), f.T]]) * elapsed)
    return both[6:, 6:].T, both[6:, 6:].T @ both[:6, 6:]


@settings(derandomize=True, deadline=None, database=None)
@given(st.tuples(*[st.floats(-100, 100)] * 3), st.floats(0, 20_000))
def test_transition_is_the_matrix_exponential(rate, elapsed):
    expected = expm(dynamics(np.array(rate)) * elapsed)
    assert np.allclose(mekf.transition(rate, elapsed), expected, rtol=0, atol=1e-11 * (1 + elapsed))


@pytest.mark.parametrize(("count", "hours"), [(150, 1.0), (40, 9.0)])
def test_filter_equals_dense_algebra(count, hours):
    seen, _ = draw_free_days(np.tile(VALUES, (2, 1)), count, np.random.default_rng(1), hours)
    seen.covariance[:] = [0.5, 0.1, 0.04]
    steps, starts = filter_steps(seen, seen.t, np.ones(len(seen), bool))
    steps[5, mekf.COVARIANCE] = np.nan
    expected, states = numpy_mekf(steps, starts, VALUES, van_loan)
    assert mekf.log_likelihoods(steps, starts, VALUES[None])[0] == pytest.approx(expected, abs=1e-5)
    assert numpy_mekf(steps, starts, VALUES)[0] == pytest.approx(expected, abs=1e-5)
    means, covariances = mekf.smooth(steps, starts, np.tile(VALUES, (len(steps), 1)))
    assert np.allclose(Rotation.from_quat(means[-1, :4]).as_matrix().T, states[-1][0], rtol=0, atol=1e-10)
    assert np.allclose(covariances[-1], states[-1][2], rtol=1e-5)


def test_smoothed_errors_follow_chi_squared():
    seen, truth = draw_free_days(np.tile(VALUES, (150, 1)), 200, np.random.default_rng(2), substeps=2)
    chi = normalised_errors(PaperModel(), seen, truth, lambda t: np.tile(COORDINATES, (len(t), 1)))
    assert chi.mean() == pytest.approx(3, abs=0.15)
    assert stats.kstest(chi[25::50], stats.chi2(3).cdf).pvalue > 0.01


def test_extra_times_leave_the_attitude_alone():
    seen, _ = draw_free_days(VALUES[None], 200, np.random.default_rng(3))
    t = np.linspace(seen.t[0], seen.t[-1], 501)
    few, many = (
        PaperModel().smooth(seen, x, lambda t: np.tile(COORDINATES, (len(t), 1))) for x in (t[::50], t)
    )
    assert np.allclose(few.angles, many.angles[::50], atol=1e-3)
    assert np.allclose(few.covariance, many.covariance[::50], rtol=1e-3, atol=1e-5)


def test_the_filter_starts_afresh_at_a_jump_and_after_a_long_silence():
    seen, _ = draw_free_days(VALUES[None], 5, np.random.default_rng(4))
    seen.t[:] = JUMPS[0] + np.array([-0.002, -0.001, 0.001, 0.002, 0.2])
    steps, starts = filter_steps(seen, seen.t, np.ones(5, bool))
    assert steps[:, mekf.FRESH].tolist() == [1, 0, 1, 0, 1]
    assert np.allclose(starts[:, 6], 59.9605, atol=1e-3)
