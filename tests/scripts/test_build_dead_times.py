import numpy as np
import pandas as pd
import pytest

from scripts.build_dead_times import gaias_share, silences


def test_silences_are_found_with_their_edges_and_chance_is_not_taken_for_one():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 200, 40_000))
    chance = np.where(t < 150, 0.8, 0.2)  # thin enough at the end to leave many hours empty
    true = np.arange(5, 150, 10)[:, None] + [0, 1] * np.geomspace(0.1, 5, 15)[:, None]
    detected = (rng.random(len(t)) < chance) & (np.searchsorted(true.ravel(), t) % 2 == 0)
    table, share = silences(pd.DataFrame({"t": t, "detected": detected, "chance": chance}), 0, 200)
    likely = share.sum(axis=1) > 0.9
    assert table[likely].to_numpy() == pytest.approx(true, abs=0.03)
    assert np.sum(~likely) > 200
    assert share[~likely].sum() < 3


def test_gaias_share_equals_integrating_over_both_rates():
    gaia, feed = np.meshgrid(*2 * [np.arange(0.01, 60, 0.02)])
    weight = gaia ** (4 - 0.5) * np.exp(-gaia / 2) * (gaia + feed) ** 12 * np.exp(-gaia - feed)
    assert gaias_share(12, 4, 2.0) == pytest.approx(
        np.average(gaia / (gaia + feed), weights=weight), abs=0.05
    )
