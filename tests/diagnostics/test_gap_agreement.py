import numpy as np
import pytest

from gaiastate.diagnostics.gap_agreement import agreement_table, esa_score, esa_spans, tally
from tests.synthetic import plain_flags

NONE = np.empty((0, 2))


def inside(t, spans):
    return ((t[:, None] >= spans[:, 0]) & (t[:, None] < spans[:, 1])).any(axis=1)


@pytest.mark.parametrize("seed", range(5))
def test_scores_equal_a_count_flag_by_flag(seed):
    rng = np.random.default_rng(seed)
    t, starts = rng.uniform(0, 100, 3000), rng.uniform(0, 100, (30, 1))
    esa = starts + [0, 1] * rng.exponential(1, (30, 1))  # some overlap
    gaps = np.sort(rng.uniform(0, 100, 40)).reshape(-1, 2)
    flags = plain_flags(t, 0, ~inside(t, esa[:20]))
    counts = tally([flags.select(slice(1000)), flags.select(slice(1000, None))], [gaps, esa])

    periods = [inside(t, row[None]) for row in esa]
    empty = [own for own in periods if own.sum() >= 10 and not flags.detected[own].any()]
    found = sum(inside(t[own], gaps).mean() > 0.5 for own in empty)
    assert 0 < found < len(empty)
    assert esa_score(counts, gaps, esa) == (
        len(empty),
        found,
        pytest.approx(inside(t, esa)[inside(t, gaps)].mean()),
    )


def test_gaps_are_sorted_by_who_found_them():
    fits = {
        "posterior": np.array([[1.0, 2], [3, 4], [10, 11]]),
        "baseline": np.array([[1.5, 3.5], [20, 22], [30, 31]]),
    }
    esa = np.array([[0.0, 1.2], [21, 25], [40, 45]])
    counts = tally([plain_flags(np.arange(0.05, 50, 0.1), 0, True)], [*fits.values(), esa])
    assert agreement_table(counts, fits, esa).T.to_dict("list") == {
        "both": [1, 3, 30, 1],
        "posterior only": [1, 1, 10, 0],
        "baseline only": [2, 3, 30, 1],
        "ESA only": [1, 5, 50, 1],
    }


def test_no_gaps_and_no_list():
    counts = tally([plain_flags([1.0, 2.0], 0, True)], [NONE])
    assert esa_score(counts, NONE, NONE) == (0, 0, None)
    assert agreement_table(counts, {"baseline": NONE}, None).T.to_dict("list") == {"baseline": [0, 0, 0]}
    assert esa_spans("dr4", 1700, 3000) is None
