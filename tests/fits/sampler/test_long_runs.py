"""Leaving out the misses deep inside a gap, against the recursion on all flags."""

import numpy as np
import pytest

from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.gaps.long_runs import thinned_misses
from gaiastate.models.gaps.recursion import gap_log_likelihood, switching_rates
from gaiastate.models.options import MODELS
from tests.synthetic import START, plain_flags


def with_a_gap(days):
    """As dense as the paper's flags, with one bin that is rare."""
    rng = np.random.default_rng(0)
    t = START + np.sort(rng.uniform(0, days + 0.2, int(30_000 * (days + 0.2))))
    inside = (t > START + 0.1) & (t < START + 0.1 + days)
    bins = rng.choice(3, len(t), p=[0.799, 0.2, 0.001])
    return plain_flags(t, bins, ~inside & (rng.random(len(t)) < 0.8)), inside


@pytest.mark.parametrize(("days", "q", "r"), [(7, 30, 2), (1, 30, 2), (0.05, 7, 0.025), (0.01, 4, 0.002)])
def test_the_likelihood_hardly_changes(days, q, r):
    flags, inside = with_a_gap(days)
    kept, rates = flags.detected | thinned_misses(flags), switching_rates(q, r, True)
    whole, thinned = (
        gap_log_likelihood(part.t, part.detected, np.full(len(part.t), 0.8), rates)
        for part in (flags, flags.select(kept))
    )
    assert kept[~inside].all() and kept[inside].sum() < 120 + 100 * days
    assert thinned == pytest.approx(whole, abs=0.001)  # as docs/evidence.md states it


def test_a_rare_bin_keeps_its_evidence_that_the_gap_is_no_burst():
    flags, inside = with_a_gap(0.3)
    rare = inside & (flags.mag_bin == 2)
    assert 2 < rare.sum() < 16 and thinned_misses(flags)[rare].all()


@pytest.mark.parametrize(
    ("model", "thin", "whole"),
    [("hierarchical", True, False), ("hierarchical", False, True), ("paper", True, True)],
)
def test_only_chains_in_continuous_time_are_thinned(model, thin, whole):
    flags, _ = with_a_gap(0.05)
    assert (len(arrange(flags, MODELS[model], thin=thin).missed) == (~flags.detected).sum()) == whole
