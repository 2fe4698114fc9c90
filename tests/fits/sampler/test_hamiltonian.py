"""Hamiltonian paths in Neal's funnel, whose neck no fixed step can enter."""

import numpy as np
from scipy import stats

from gaiastate.fits.sampler import hamiltonian
from gaiastate.fits.sampler.hamiltonian import transition


def funnel(at):
    """log sd ~ Normal(0, 1), and two values with that sd."""
    score = at[1:] * np.exp(-at[0])
    gradient = np.append(score @ score - 2 - at[0], -score * np.exp(-at[0]))
    return -(at[0] ** 2 + score @ score) / 2 - 2 * at[0], gradient


def moved(count, paths):
    """Exact draws, where they are after some paths, and how many of those diverged."""
    rng = np.random.default_rng(0)
    start = rng.standard_normal((count, 3))
    start[:, 1:] *= np.exp(start[:, :1])
    end, diverged = start.copy(), 0
    for row in [*end] * paths:
        last = transition(funnel, row.copy(), np.eye(3), 0.8, 1.9, rng)
        row[:], diverged = last.position, diverged + last.diverging
    return start, end, diverged


def test_paths_keep_the_funnels_law_and_move_in_its_neck():
    start, end, diverged = moved(4000, 6)
    for score in (end[:, 0], end[:, 1] * np.exp(-end[:, 0])):
        assert stats.kstest(score, "norm").pvalue > 0.01
    assert diverged == 0 and (end != start)[start[:, 0] < -1.5].mean() > 0.5


def test_without_halving_they_stick_there_and_say_that_they_diverged(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_MOST_HALVINGS", 0)
    start, end, diverged = moved(1000, 6)
    assert diverged > 300 and (end != start)[start[:, 0] < -1.5].mean() < 0.1
