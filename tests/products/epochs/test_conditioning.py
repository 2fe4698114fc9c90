from itertools import product

import numpy as np
from numpy.testing import assert_allclose

from gaiastate.products.epochs.conditioning import CLASSES, MAGS, from_neighbours, given_others, half_way


def test_the_recursion_equals_a_sum_over_every_path():
    rng, detected = np.random.default_rng(0), np.array([True, False, False, True, False])
    p, gap = rng.uniform(0.1, 0.9, (5, len(CLASSES))), rng.uniform(0.1, 0.4, 5)
    both = 0.7 * np.minimum(gap, np.roll(gap, -1))
    for left_out in range(5):
        total = np.zeros((2, len(CLASSES)))
        for path in product([0, 1], repeat=5):
            weight = CLASSES * (gap[0] if path[0] else 1 - gap[0])
            for i in range(4):
                to_gap = both[i] / gap[i] if path[i] else (gap[i + 1] - both[i]) / (1 - gap[i])
                weight = weight * (to_gap if path[i + 1] else 1 - to_gap)
            for i in set(range(5)) - {left_out}:
                chance = p[i] * (1 - path[i])
                weight = weight * (chance if detected[i] else 1 - chance)
            total[path[left_out]] += weight
        assert_allclose(given_others(detected, p, gap, both)[left_out], total[0] / total.sum(), rtol=2e-3)


def test_a_magnitude_comes_from_the_other_epochs():
    t, mag = np.arange(6.0), np.array([np.nan, 10, np.nan, 20, 13, np.nan])
    assert_allclose(from_neighbours(t, mag, True), [10, 20, 15, 12, 20, 13])
    assert_allclose(from_neighbours(t, mag, False), [np.nan, np.nan, 15, 12, np.nan, np.nan])


def test_the_limit_is_the_last_fall_through_a_half():
    falling = np.interp(MAGS, [20, 21], [1, 0.2])
    curves = [falling, falling * (MAGS != 17), falling * 0.4, np.where(MAGS > 20, np.nan, 0.9)]
    assert_allclose(half_way(np.transpose(curves)), [20.625, 20.625, np.nan, np.nan])
