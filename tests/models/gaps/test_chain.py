"""The gap chain in all its forms, against every path of a short chain."""

from itertools import product

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from gaiastate.models import survey
from gaiastate.models.gaps.recursion import gap_log_likelihood, smooth_gaps, switching_rates, viterbi
from gaiastate.models.gaps.runs import draw_gaps, draw_states, find_runs, log_gap_odds
from gaiastate.models.gaps.scan import flip_states, gap_likelihood, lay_out
from gaiastate.models.latent import Latent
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
    """(rates, dt, possible_in_gap, chance, weights) -> the value, and its gradient by the rates."""
    rates, data = pt.dvector(), pt.dmatrices("a", "b", "c", "d")
    value = gap_likelihood(tuple(rates[i] for i in range(4)), *data)
    return pytensor.function([rates, *data], [value, pytensor.grad(value, rates)])


def drawn(runs, chance, rates, rng):
    in_gap = np.ones(len(chance), dtype=bool)
    draw_states(runs, chance, rates, rng, runs.indices(), in_gap)
    return in_gap


def laid_out(layout, chance):
    table = np.ones(layout.dt.shape)
    table.flat[layout.place] = chance[layout.miss]
    return table


def scanned(scan, t, detected, efficiency, rates):
    runs = find_runs(t, detected)
    layout = lay_out(t, runs, np.ones(len(runs.bounds) - 1, dtype=bool))
    chance = laid_out(layout, 1 - efficiency[runs.flag])
    value, gradient = scan(np.array(rates), layout.dt, layout.possible_in_gap, chance, layout.weights)
    return value + np.log(efficiency[detected]).sum(), gradient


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
    interpolation = 4e-8 * max(q / r, r / q) * len(flags)  # as docs/models.md states it
    assert scanned(scan, *data, rates)[0] == pytest.approx(np.log(weight.sum()), abs=interpolation)
    np.testing.assert_allclose(smooth_gaps(*data, rates), weight @ paths / weight.sum(), atol=1e-7)
    assert weight[(paths == viterbi(*data, rates)).all(axis=1)] == pytest.approx(weight.max())


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(("n", "span"), [(11, 1.0), (300, 500.0), (5000, 20.0)])
def test_scan_equals_recursion(scan, n, span, continuous):
    t, detected, efficiency = chain(n, n, span)
    detected[n // 2 : n // 2 + n // 10] = False
    rates = switching_rates(Q, R, continuous)
    for flags in (detected, np.ones(n, dtype=bool), np.zeros(n, dtype=bool)):
        expected = gap_log_likelihood(t, flags, efficiency, rates)
        assert scanned(scan, t, flags, efficiency, rates)[0] == pytest.approx(expected, abs=1e-9, rel=0)


def test_scan_gradient_equals_differences_of_the_recursion(scan):
    data, rates = chain(1, 400, 10.0), np.array([0.3, 2.0, 0.6, 9.0])

    def recursion(at):
        return gap_log_likelihood(*data, tuple(at))

    data[1][-1] = True  # closing a last run of misses assumes w0 + w1 = 1, as both models have
    expected = [(recursion(rates + step) - recursion(rates - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(scanned(scan, *data, rates)[1], expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_fixing_some_runs_sums_only_the_matching_paths(scan, seed):
    t, detected, efficiency = chain(seed)
    runs, rates = find_runs(t, detected), switching_rates(Q, R, True)
    layout = lay_out(t, runs, np.arange(len(runs.bounds) - 1) % 2 == seed % 2)
    chance, rng = (1 - efficiency[runs.flag]).astype(np.float32), np.random.default_rng(seed)
    in_gap, weights = np.zeros(len(chance), dtype=bool), layout.weights.copy()
    for _ in range(5):
        changed = np.flatnonzero(in_gap != drawn(runs, chance, rates, rng))
        flip_states(runs, layout.free, weights, in_gap, changed)
    paths, weight = every_path(t, detected, efficiency, True)
    fixed = ~layout.free
    matching = (paths[:, runs.flag[fixed]] == in_gap[fixed]).all(axis=1)
    known = np.log(efficiency[detected]).sum() + np.log(chance[fixed & ~in_gap]).sum()
    value, _ = scan(np.array(rates), layout.dt, layout.possible_in_gap, laid_out(layout, chance), weights)
    assert value + known == pytest.approx(np.log(weight[matching].sum()), abs=1e-5)


@pytest.mark.parametrize("continuous", [False, True])
def test_drawn_paths_have_the_right_joint_law(continuous):
    t, detected, efficiency = chain(2)
    runs, rates, rng = find_runs(t, detected), switching_rates(Q, R, continuous), np.random.default_rng(0)
    chance = (1 - efficiency[runs.flag]).astype(np.float32)
    draws = np.array([drawn(runs, chance, rates, rng) for _ in range(20000)], dtype=float)
    paths, weight = every_path(t, detected, efficiency, continuous)
    paths = paths[:, runs.flag].astype(float)
    np.testing.assert_allclose(draws.T @ draws / 20000, paths.T * weight @ paths / weight.sum(), atol=0.013)


def test_runs_that_take_turns_keep_their_law_and_the_summed_ones_never_wait(monkeypatch):
    for name, value in (("_FEW_MISSES", 0), ("_LEAST_LOG_ODDS", np.inf), ("_SCAN_ENTRIES", 20)):
        monkeypatch.setattr(survey, name, value)
    t, detected, _ = chain(1, 200, 20.0)
    latent = Latent(survey.arrange(plain_flags(START + t, 0, detected), MODELS["hierarchical"]))
    switch, rates, rng = latent.survey.switches[0], switching_rates(Q, R, True), np.random.default_rng(0)
    summed = np.flatnonzero(switch.layout.free[switch.runs.bounds[:-1]])
    assert len(summed) and all(set(summed) < set(turn) for turn in switch.turns)
    assert max(map(len, switch.turns)) < len(switch.runs.indices()) / 2
    total = np.zeros(len(latent.chance))
    for turn in range(20000):
        latent.draw_switches(lambda _: rates, rng, turn)
        total += latent.states[0]
    expected = smooth_gaps(t, detected, np.full(200, 1.0 - latent.chance[0]), rates)[~detected]
    np.testing.assert_allclose(total / 20000, expected, atol=0.03)


@pytest.mark.parametrize("n", [11, 3000])
def test_log_odds_of_gaps_equal_the_recursion_less_the_path_without_any(n):
    t, detected, efficiency = chain(5, n, n / 10)
    detected[n // 2 : n // 2 + n // 4] = False
    runs, rates = find_runs(t, detected), switching_rates(Q, R, True)
    stay = [transition(dt, True)[0, 0] for dt in np.diff(t, prepend=-1e3)]
    none = np.log(stay * np.where(detected, efficiency, 1 - efficiency)).sum()
    odds = log_gap_odds(runs, (1 - efficiency[runs.flag]).astype(np.float32), rates)
    assert odds == pytest.approx(gap_log_likelihood(t, detected, efficiency, rates) - none, abs=1e-4)


def test_gaps_between_flags_match_the_smoother_with_blank_flags():
    t, detected, efficiency = chain(3, span=4.0)
    runs, rates, rng = find_runs(t, detected), switching_rates(Q, R, True), np.random.default_rng(0)
    chance, probes = (1 - efficiency[runs.flag]).astype(np.float32), np.linspace(t[0], t[-1], 42)[1:-1]
    covered = np.zeros(len(probes))
    for _ in range(10000):
        edges = draw_gaps(t, runs, drawn(runs, chance, rates, rng), rates, rng)
        covered += np.searchsorted(edges.ravel(), probes) % 2
    times = np.concatenate([t, probes])
    order = np.argsort(times, kind="stable")
    padded = (np.pad(column, (0, len(probes)))[order] for column in (detected, efficiency))
    expected = smooth_gaps(times[order], *padded, rates)[order >= len(t)]
    np.testing.assert_allclose(covered / 10000, expected, atol=0.02)
