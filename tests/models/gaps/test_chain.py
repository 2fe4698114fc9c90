"""The gap chain in all its forms, against every path of a short chain."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.gaps import layers, schedule
from gaiastate.fits.sampler.gaps.bridges import draw_gaps, union
from gaiastate.fits.sampler.gaps.candidates import log_likelihoods
from gaiastate.fits.sampler.gaps.known import flip_states, known_log_likelihood
from gaiastate.fits.sampler.gaps.swaps import differing_runs, swapped_misses
from gaiastate.fits.sampler.latent import Latent
from gaiastate.models.gaps.recursion import gap_log_likelihood, smooth_gaps, switching_rates, viterbi
from gaiastate.models.gaps.runs import draw_states
from gaiastate.models.gaps.scan import compile_scan
from gaiastate.models.gaps.scopes import GAPS, ROWS
from gaiastate.models.options import MODELS
from tests.synthetic import START, plain_flags

Q, R = 0.7, 0.2


def chain(seed, n=11, span=1.0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, span, n))
    t[4] = t[3]
    return t, rng.random(n) < 0.3, rng.uniform(0.2, 0.9, n)


def transition(dt, continuous, q=Q, r=R):
    """Rows and columns are (observing, gap)."""
    if continuous:
        return expm(dt * np.array([[-1 / q, 1 / q], [1 / r, -1 / r]]))
    begin, end = 0.5 - 0.5 * np.exp(-dt / q), 0.5 - 0.5 * np.exp(-dt / r)
    return np.array([[1 - begin, begin], [end, 1 - end]])


def every_path(t, detected, efficiency, continuous, q=Q, r=R):
    paths = np.array(list(product([0, 1], repeat=len(t))))
    weight = transition(1e3 * max(q, r), continuous, q, r)[0, paths[:, 0]]
    for i, dt in enumerate(np.diff(t)):
        weight = weight * transition(dt, continuous, q, r)[paths[:, i], paths[:, i + 1]]
    chance = (1 - paths) * efficiency
    return paths.astype(bool), weight * np.where(detected, chance, 1 - chance).prod(axis=1)


@pytest.fixture(scope="module")
def scan():
    return compile_scan()


def misses_of(t, detected):
    return layers.find_misses(t, detected, ~detected, np.zeros(len(t), dtype=np.int8), 1)


def arranged(t, detected, efficiency):
    return layers.arrange_layer(GAPS, misses_of(t, detected), 1 - efficiency[~detected], (Q, R))


def scanned(scan, t, detected, efficiency, rates, in_gap=None):
    """log P(flags) as the sampler has it, if the misses that it does not sum out are as `in_gap`."""
    part, chance = arranged(t, detected, efficiency), 1 - efficiency[~detected]
    weights, states, rates = (
        part.weights.copy(),
        np.zeros(len(chance), dtype=bool),
        np.array(rates, dtype=float),
    )
    flip_states(part.runs, part.is_summed, weights, states, np.flatnonzero([] if in_gap is None else in_gap))
    summed = scan(rates, part.layout.dt, part.layout.if_gap, part.layout.if_observing(chance[part.is_summed]))
    known = np.log(efficiency[detected]).sum() + np.log(chance[~part.is_summed & ~states]).sum()
    return summed + known + known_log_likelihood(rates[:, None], weights)[0]


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_recursions_equal_every_path(seed, continuous):
    data, rates = chain(seed), switching_rates(Q, R, continuous)
    paths, weight = every_path(*data, continuous)
    assert gap_log_likelihood(*data, rates) == pytest.approx(np.log(weight.sum()), abs=1e-11)
    np.testing.assert_allclose(smooth_gaps(*data, rates), weight @ paths / weight.sum(), atol=1e-11)
    np.testing.assert_array_equal(viterbi(*data, rates), paths[weight.argmax()])


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.just(0.0) | st.floats(1e-6, 30), st.booleans(), st.floats(0.001, 0.999)),
        min_size=1,
        max_size=9,
    ),
    st.floats(0.01, 100),
    st.floats(0.01, 100),
    st.booleans(),
)
def test_any_short_chain_equals_every_path(scan, flags, q, r, continuous):
    dt, detected, efficiency = map(np.array, zip(*flags, strict=True))
    data, rates = (np.cumsum(dt), detected, efficiency), switching_rates(q, r, continuous)
    paths, weight = every_path(*data, continuous, q, r)
    assert gap_log_likelihood(*data, rates) == pytest.approx(np.log(weight.sum()), abs=1e-7)
    interpolation = 4e-8 * max(q / r, r / q) * len(flags)  # as docs/evidence.md states it
    assert scanned(scan, *data, rates) == pytest.approx(np.log(weight.sum()), abs=interpolation)
    np.testing.assert_allclose(smooth_gaps(*data, rates), weight @ paths / weight.sum(), atol=1e-7)
    assert weight[(paths == viterbi(*data, rates)).all(axis=1)] == pytest.approx(weight.max())


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(("n", "span"), [(11, 1.0), (300, 500.0), (5000, 20.0)])
def test_scan_equals_recursion(scan, n, span, continuous, monkeypatch):
    for name in ("MOST_SCANNED", "LONGEST_SUMMED", "_FEW_MISSES"):
        monkeypatch.setattr(schedule, name, n)
    t, detected, efficiency = chain(n, n, span)
    detected[n // 2 : n // 2 + n // 10] = False
    rates = switching_rates(Q, R, continuous)
    for flags in (detected, np.ones(n, dtype=bool), np.zeros(n, dtype=bool)):
        expected = gap_log_likelihood(t, flags, efficiency, rates)
        assert scanned(scan, t, flags, efficiency, rates) == pytest.approx(expected, abs=1e-9, rel=0)


@pytest.mark.parametrize("seed", range(4))
def test_fixing_some_runs_sums_only_the_matching_paths(scan, seed, monkeypatch):
    monkeypatch.setattr(schedule, "MOST_SCANNED", 4)
    t, detected, efficiency = chain(seed)
    part, rates = arranged(t, detected, efficiency), switching_rates(Q, R, True)
    in_gap = draw_states(
        part.runs, (1 - efficiency[~detected]).astype(np.float32), rates, np.random.default_rng(seed), 1.0
    )
    paths, weight = every_path(t, detected, efficiency, True)
    matching = (paths[:, part.runs.flag[~part.is_summed]] == in_gap[~part.is_summed]).all(axis=1)
    assert not matching.all()
    assert scanned(scan, t, detected, efficiency, rates, in_gap) == pytest.approx(
        np.log(weight[matching].sum()), abs=1e-6
    )


@pytest.mark.parametrize("continuous", [False, True])
def test_drawn_paths_have_the_right_joint_law(continuous):
    t, detected, efficiency = chain(2)
    runs, rates, rng = (
        misses_of(t, detected).runs,
        switching_rates(Q, R, continuous),
        np.random.default_rng(0),
    )
    chance = (1 - efficiency[runs.flag]).astype(np.float32)
    draws = np.array([draw_states(runs, chance, rates, rng, 1.0) for _ in range(20000)], dtype=float)
    paths, weight = every_path(t, detected, efficiency, continuous)
    paths = paths[:, runs.flag].astype(float)
    np.testing.assert_allclose(draws.T @ draws / 20000, paths.T * weight @ paths / weight.sum(), atol=0.013)


def test_runs_in_the_cycle_or_the_random_scan_keep_their_law_and_the_summed_ones_never_wait(monkeypatch):
    for name, value in (
        ("_MOST_ALWAYS", 0),
        ("_PER_PHASE", 30),
        ("MOST_SCANNED", 20),
        ("_MOST_CYCLED", 300),
        ("_RANDOM_RUNS", 30),
    ):
        monkeypatch.setattr(schedule, name, value)
    t, detected, _ = chain(1, 1500, 150.0)
    survey = arrange(plain_flags(START + t, 0, detected), MODELS["hierarchical"])
    latent, part, rates, rng = (
        Latent(survey),
        survey.by_layer[GAPS],
        switching_rates(Q, R, True),
        np.random.default_rng(0),
    )
    assert len(part.summed.own) and set(part.summed.own) <= set(part.always.own) and len(part.cycle) > 3
    assert sum(len(batch.own) for batch in part.cycle) <= 300
    assert part.one_in > 5 and part.at_random.sum() > 500
    total = np.zeros(len(survey.slot))
    for sweep in range(24000):
        latent.draw_layer(survey, GAPS, sweep, rates, rng)
        total += latent.off[GAPS]
    efficiency = np.ones(len(t))
    efficiency[~detected] -= survey.typical_chance
    expected = smooth_gaps(t, detected, efficiency, rates)[~detected]
    np.testing.assert_allclose(total / 24000, expected, atol=0.035)
    assert total[part.at_random].sum() / 24000 == pytest.approx(expected[part.at_random].sum(), rel=0.01)


def test_candidates_in_lanes_differ_as_the_recursion_on_each_row_does():
    t, detected, efficiency = chain(5, 3000, 60.0)
    flags, rng = plain_flags(t, 0, detected | (np.arange(3000) % 3 == 0)), np.random.default_rng(0)
    chance = 1 - efficiency[~flags.detected]
    part = layers.arrange_layer(
        ROWS, layers.find_misses(t, flags.detected, ~flags.detected, ROWS.chain(flags), 7), chance, (Q, R)
    )
    rates = np.array(switching_rates(*np.exp(rng.normal(size=(2, 20))) * [[5.0], [0.05]], True))
    found = log_likelihoods(part.summed.runs, chance[part.misses].astype("f4"), rates.astype("f4"))
    found += known_log_likelihood(rates, part.weights)
    rows = [(t[k], flags.detected[k], efficiency[k]) for k in flags.site % 7 == np.c_[:7]]
    expected = np.array([sum(gap_log_likelihood(*row, tuple(own)) for row in rows) for own in rates.T])
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=0.005)


def test_two_chains_exchange_a_gap_at_the_odds_of_their_paths():
    t, detected = np.array([0, 0.02, 0.05, 0.09]), np.array([True, False, False, True])
    runs, rng, scales = misses_of(t, detected).runs, np.random.default_rng(0), ((Q, R), (0.3, 0.02))
    rates, states, first = (
        tuple(switching_rates(*pair, True) for pair in scales),
        np.array([[True] * 2, [False] * 2]),
        0,
    )
    for _ in range(20000):
        offered = differing_runs(runs.bounds, tuple(states))
        states[
            :, swapped_misses(offered, (runs, runs), tuple(states), rates, rng.exponential(size=1))[0]
        ] ^= True
        first += states[0, 0]
    off, on = (
        [every_path(t, detected, np.full(4, 0.5), True, *pair)[1][path] for pair in scales] for path in (6, 0)
    )
    assert first / 20000 == pytest.approx(off[0] * on[1] / (off[0] * on[1] + off[1] * on[0]), abs=0.01)


def test_a_union_joins_what_overlaps():
    joined = union(np.array([[0, 2.0], [5, 6]]), np.array([[0.5, 1], [1.5, 3], [7, 8]]))
    assert joined.tolist() == [[0, 3], [5, 6], [7, 8]]
    assert union(np.zeros((0, 2)), np.zeros((0, 2))).shape == (0, 2)


def test_gaps_between_flags_match_the_smoother_with_blank_flags():
    t, detected, efficiency = chain(3, span=4.0)
    runs, rates, rng = (
        misses_of(t, detected).runs,
        switching_rates(Q, R, True),
        np.random.default_rng(0),
    )
    chance, probes = (1 - efficiency[runs.flag]).astype(np.float32), np.linspace(t[0], t[-1], 42)[1:-1]
    covered = np.zeros(len(probes))
    for _ in range(10000):
        edges = draw_gaps(t, runs.edges(draw_states(runs, chance, rates, rng, 1.0)), rates, rng)
        covered += np.searchsorted(edges.ravel(), probes) % 2
    times = np.concatenate([t, probes])
    order = np.argsort(times, kind="stable")
    padded = (np.pad(column, (0, len(probes)))[order] for column in (detected, efficiency))
    expected = smooth_gaps(times[order], *padded, rates)[order >= len(t)]
    np.testing.assert_allclose(covered / 10000, expected, atol=0.02)
