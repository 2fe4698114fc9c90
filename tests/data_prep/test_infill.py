import numpy as np

from gaiastate.data_prep.infill import infill


def dense(t, mag, error, at):
    """The paper's equations, on the whole light curve at once."""
    mean = np.average(mag, weights=1 / error)
    variance = np.average((mag - mean) ** 2, weights=1 / error)
    covariance = variance * np.exp(-0.5 * np.subtract.outer(t, t) ** 2) + np.diag(error**2)
    return mean + variance * np.exp(-0.5 * np.subtract.outer(at, t) ** 2) @ np.linalg.solve(
        covariance, mag - mean
    )


def visits(rng, count):
    return (np.sort(rng.uniform(0, 600, count))[:, None] + [0, 0.074, 0.25, 0.324]).ravel()


def test_as_printed_it_is_the_papers_process():
    rng = np.random.default_rng(0)
    t, at = ([np.sort(visits(rng, n)) for _ in range(3)] for n in (15, 40))
    mag, error = rng.normal(17, 0.3, (3, 60)), rng.uniform(0.01, 0.1, (3, 60))
    star, at_star = np.repeat(range(3), 60), np.repeat(range(3), 160)
    found = infill(star, np.ravel(t), mag.ravel(), error.ravel(), at_star, np.ravel(at), as_printed=True)
    np.testing.assert_allclose(found, np.ravel(list(map(dense, t, mag, error, at))), atol=1e-6, rtol=0)


def test_fast_pulsators_do_not_overshoot_and_slow_ones_are_followed():
    t = np.sort(visits(np.random.default_rng(1), 30))
    at, star = t[3::4], np.zeros(90, int)
    t = np.delete(t, np.s_[3::4])

    def worst(period, **options):
        found = infill(star, t, np.sin(2 * np.pi * t / period), np.full(90, 0.003), star[:30], at, **options)
        return np.abs(found - np.sin(2 * np.pi * at / period)).max(), np.abs(found).max()

    assert worst(0.45)[1] < 1.1 < 1.5 < worst(0.45, as_printed=True)[1]
    assert worst(50)[0] < 0.06


def test_stars_with_one_measurement_none_or_hundreds_in_a_row():
    t = np.append(5.0, np.arange(400) / 8)
    star, mag = np.append(0, np.full(400, 2)), np.append(12.0, 15 + np.sin(t[1:] / 3))
    found = infill(star, t, mag, np.full(401, np.nan), np.arange(3), np.array([5.1, 5.1, 25.06]))
    np.testing.assert_allclose(found, [12, np.nan, 15 + np.sin(25.06 / 3)], atol=0.01)
