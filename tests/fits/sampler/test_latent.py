"""A chain's hidden state, and the outages in continuous time that are made from it."""

import numpy as np
from scipy.special import ndtr

from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.latent import Latent
from gaiastate.fits.sampler.outages import draw_outages
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.gaps.recursion import switching_rates
from gaiastate.models.gaps.scopes import GAPS, SCOPES
from gaiastate.models.options import MODELS
from gaiastate.state.intervals import Intervals
from tests.synthetic import START, plain_flags


def test_misses_are_attributed_to_the_efficiency_at_its_share_of_their_chance():
    rng, survival, x = np.random.default_rng(0), np.array([1, 0.99, 0.7, 0.01]), 1.0
    flags = plain_flags(START + np.arange(8000) / 40_000, np.arange(8000) // 2 % 4, np.arange(8000) % 2)
    profile = flat_profile()._replace(site=np.tile(np.resize(survival, 19), (14, 1)))
    survey, counts = arrange(flags, MODELS["full"], profile), []
    latent = Latent(survey)
    latent.set_curves(np.full((1, 20), x, dtype=np.float32))
    latent._flip(survey, GAPS, np.arange(400))
    for _ in range(2000):
        latent.attribute_misses(survey, rng)
        counts.append(latent.misses[0, :4].copy())
    share = survival * ndtr(-x) / (1 - survival * ndtr(x))
    np.testing.assert_allclose(np.mean(counts, axis=0), 900 * share, atol=1, rtol=0)
    np.testing.assert_allclose(np.var(counts, axis=0), 900 * share * (1 - share), atol=1e-6, rtol=0.15)


def test_outages_cover_just_the_flags_that_are_off_and_span_a_thinned_gap():
    rng, t = np.random.default_rng(1), START + np.arange(6000) / 3000
    in_gap = (t > START + 0.5) & (t < START + 0.9)
    flags = plain_flags(t, rng.choice(3, len(t)), ~in_gap & (rng.random(len(t)) < 0.5))
    survey = arrange(flags, MODELS["full"], flat_profile())
    latent, off = Latent(survey), np.zeros((len(SCOPES), len(t)), dtype=bool)
    assert len(survey.missed) < (~flags.detected).sum() - 500
    for layer, arranged in survey.by_layer.items():
        flag = survey.missed[arranged.misses]
        chosen = np.flatnonzero(in_gap[flag] if layer == GAPS else rng.random(len(flag)) < 0.2)
        latent._flip(survey, layer, chosen)
        off[layer.first + layer.chain(flags)[flag[chosen]], flag[chosen]] = True
    rates = dict.fromkeys(survey.families, switching_rates(30.0, 1.0, True))
    drawn = draw_outages(survey, [latent.paths(survey, rates), latent.paths(survey, rates, True)], rng)
    assert {scope: len(draws) for scope, draws in drawn.items()} == {0: 2} | dict.fromkeys(
        [*range(1, 8), 16, 17, 18], 1
    )
    for scope, draws in drawn.items():
        covered, own = Intervals.from_draws(draws).covers(0, t), SCOPES[scope].covers(flags) & ~in_gap
        np.testing.assert_array_equal(covered[own], off[scope, own])
    assert Intervals.from_draws(drawn[0]).covers(1, t)[in_gap].all()
