"""Each step leaves the joint law of hyperparameters, hidden state and flags unchanged (after Geweke 2004).

A draw of all three comes from the tests' own simulator. After some steps it must still be such a draw, so no
function of it may have changed on average.
"""

import copy
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy.linalg import expm
from scipy.special import log_ndtr

from gaiastate.fits.sampler import warmup
from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.fits.sampler.chain import Problem
from gaiastate.fits.sampler.densities import Densities
from gaiastate.fits.sampler.gaps import schedule
from gaiastate.fits.sampler.latent import Latent
from gaiastate.fits.sampler.steps import sweep
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.gaps.recursion import switching_rates
from gaiastate.models.gaps.scopes import SHORT_GAPS
from gaiastate.models.joint import joint_model
from gaiastate.models.options import MODELS
from tests.exact_posterior import ROOT
from tests.synthetic import START, covariate_factor, draw_covariates, draw_full, plain_flags

# The steps are exact given the held factors, so those are the true ones here, and not calibrated.
FULL, REPLICATES, BINS = replace(MODELS["full"], dips=False), 400, [0, 1, 2]
TIME_SCALES = {"q": 3.0, "r": 0.2, "short_q": 1.0, "brief_q": 0.2, "row_q": 2.0, "row_r": 0.1, "burst_q": 0.6}
MEANS, SPREADS = {"level": 1.8, "log_sd": 0.2, "log_timescale": 0.0}, (0.4, 0.3, 0.6)
EFFECT_SD = 0.1  # so that the posterior often spans the kink at 0
PROFILE = flat_profile()._replace(site=np.where(np.arange(14) < 3, 0.7, 1.0)[:, None] * np.ones(19))


def from_the_prior(rng):
    true = {name: median * np.exp(0.6 * rng.normal()) for name, median in TIME_SCALES.items()}
    for (name, mean), spread in zip(MEANS.items(), SPREADS, strict=True):
        true[f"{name}_mean"], true[f"{name}_spread"] = (
            rng.normal(mean, 0.3),
            spread * np.exp(0.35 * rng.normal()),
        )
        true[name] = true[f"{name}_mean"] + true[f"{name}_spread"] * ROOT @ rng.normal(size=19)
    return true | {"effect": rng.normal(0, EFFECT_SD, 2)}


def simulate(rng):
    true, t = from_the_prior(rng), np.sort(rng.uniform(START, START + 8, 700))
    flags = plain_flags(t, rng.choice(BINS, len(t)), True, rng)
    natural = true | {"sd": np.exp(true["log_sd"]), "timescale": np.exp(true["log_timescale"])}
    covariates, z = draw_covariates(rng, flags)
    survival = PROFILE.site[flags.site, 0] * covariate_factor(z, true["effect"])
    flags, x, off = draw_full(rng, flags, natural, survival)
    survey = arrange(flags, FULL, PROFILE, covariates=covariates)
    latent = Latent(survey)
    latent.set_effect(survey, true["effect"])
    for layer, part in survey.by_layer.items():
        latent._flip(survey, layer, np.flatnonzero(off[layer.name][~flags.detected][part.misses]))
    latent.set_curves(np.pad(x, ((0, 0), (0, 1))).astype(np.float32))
    logged = (*TIME_SCALES, *(f"{name}_spread" for name in MEANS))
    return (
        survey,
        latent,
        {f"{n}_log__" if n in logged else n: np.log(v) if n in logged else v for n, v in true.items()},
    )


def functions(survey, latent, point):
    """Of the hyperparameters, of the hidden state, and of how each fits the other and the flags."""
    found = {}
    for name, value in point.items():
        value = np.mean(np.atleast_1d(value)[: len(BINS)])
        centre = MEANS.get(name.removesuffix("_mean"), np.log(TIME_SCALES.get(name[:-6], 0.4)))
        found |= {name: value, f"{name}²": (value - centre) ** 2}
    for layer, off in latent.off.items():
        events = np.count_nonzero(
            off & ~np.append(False, off[:-1] & (np.diff(survey.by_layer[layer].runs.flag) == 1))
        )
        q = point[f"{layer.family}q_log__"] - np.log(TIME_SCALES[f"{layer.family}q"])
        found |= {layer.name: np.sqrt(off.sum()), f"{layer.name} × q": q * np.sqrt(events)}
    x, sd = latent.x[:, BINS], np.exp(point["log_sd"][BINS])
    z, keep = (
        (x - point["level"][BINS] * np.hypot(1, sd)) / sd,
        np.exp(-0.25 / np.exp(point["log_timescale"][BINS])),
    )
    fresh = (z[1:] - keep * z[:-1]) / np.sqrt(1 - keep**2)
    found |= {"z": z.mean(), "z²": np.mean(z**2), "z³": np.mean(z**3), "innovations²": np.mean(fresh**2)}
    hits, missed = survey.hits[:, BINS], latent.x.ravel()[survey.slot[latent.silenced == 0]]
    flags = survey.flags
    for k, z in enumerate((flags.covariates["colour"], flags.site // 7)):
        effect, trend = point["effect"][k], np.mean((z - z.mean()) * flags.detected)
        found |= {f"effect {k}": effect, f"|effect {k}|": abs(effect), f"effect {k} × trend": effect * trend}
    return found | {"hits": np.sum(hits * log_ndtr(x)), "misses": log_ndtr(-missed).sum()}


@pytest.fixture(scope="module")
def setting():
    """Compiled priors; a tuned chain that leaves two bins out of the joint move; and the draws."""
    priors = {name: pm.LogNormal.dist(np.log(median), 0.6) for name, median in TIME_SCALES.items()}
    priors |= {f"{name}_mean": pm.Normal.dist(mean, 0.3) for name, mean in MEANS.items()}
    priors["effect"] = pm.Normal.dist(0, EFFECT_SD, shape=2)
    rng = np.random.default_rng(0)
    with (
        pytest.MonkeyPatch.context() as patch
    ):  # as in a large survey: some runs are held, and redrawn in a cycle
        for name, value in (
            ("MOST_SCANNED", 30),
            ("MOST_SUMMED", 30),
            ("_MOST_ALWAYS", 40),
            ("_PER_PHASE", 40),
        ):
            patch.setattr(schedule, name, value)
        draws = [simulate(rng) for _ in range(REPLICATES + 1)]
    survey, _, point = draws.pop()
    model = joint_model(survey, priors)
    problem = Problem(survey, Densities(model))
    step = sweep(problem, model)
    step.setup_chain(rng, 60, 0)
    for _ in range(60):
        point, _ = step.step(point)
    chain, vector = step.methods[0].common.chain, problem.densities.vector(point)
    around = vector[None, problem.densities.rest]
    chain.proposal = warmup._proposal(problem, vector, chain.proposal.surrogate, around, separate=[0, 2])
    assert chain.proposal.separate == [0, 2]
    return step, draws


def shifts(setting, which):
    """Each function's mean change in standard errors, and its typical change in sds of the function."""
    step, draws = setting
    common, before, after = step.methods[0].common, [], []
    for index, (survey, latent, point) in enumerate(draws):
        common.problem = common.problem._replace(survey=survey)
        common.chain = replace(common.chain, latent=copy.deepcopy(latent), rng=np.random.default_rng(index))
        before.append(functions(survey, latent, point))
        for offset in range(4):
            common.chain.sweeps = 1000 + 4 * index + offset
            point, _ = step.methods[which].step(point)
        after.append(functions(survey, common.chain.latent, point))
    old, new = (np.array([list(row.values()) for row in rows]) for rows in (before, after))
    change = new - old
    score = change.mean(axis=0) * np.sqrt(len(change)) / (change.std(axis=0) + 1e-12)
    return {
        name: (s, c)
        for name, s, c in zip(before[0], score, change.std(axis=0) / old.std(axis=0), strict=True)
    }


@pytest.mark.parametrize(
    ("which", "moving"),
    [
        pytest.param(0, [*(f"{name}_log__" for name in TIME_SCALES), "brief_gaps", "bursts"], id="GapStep"),
        pytest.param(1, ["effect 0", "effect 1", "z"], id="CovariateStep"),
        pytest.param(
            2, [*MEANS, "level_mean", "log_sd_spread_log__", "z", "innovations²"], id="EfficiencyStep"
        ),
    ],
)
def test_a_step_leaves_the_joint_law_unchanged(setting, which, moving):
    found = shifts(setting, which)
    assert not {name: score for name, (score, _) in found.items() if abs(score) > 3.7}
    assert not {name: found[name][1] for name in moving if found[name][1] < 0.1}


def test_trajectories_on_the_filters_merged_cells_leave_the_joint_law_unchanged(setting, monkeypatch):
    monkeypatch.setattr(setting[0].methods[0].common.chain.proposal, "merged", 2)
    found = shifts(setting, 2)
    assert not {name: score for name, (score, _) in found.items() if abs(score) > 3.7}
    assert found["level_mean"][1] > 0.1


def test_the_check_sees_the_filters_error_when_it_is_left_uncorrected(setting, monkeypatch):
    monkeypatch.setattr(Problem, "exact", False)
    assert max(abs(score) for score, _ in shifts(setting, 2).values()) > 3.7


def test_the_check_sees_misses_in_gaps_charged_to_the_covariates(setting):
    draws = copy.deepcopy(setting[1][:150])
    for _, latent, _ in draws:
        latent.silenced[:] = 0
    assert abs(shifts((setting[0], draws), 1)["|effect 1|"][0]) > 3.7


def test_three_misses_swap_between_a_gap_and_their_rows_outage_at_the_right_odds():
    t, rng = START + np.arange(41) / 200, np.random.default_rng(0)
    flags = plain_flags(t, 0, np.abs(np.arange(41) - 20) > 1)
    flags = flags._replace(site=np.where(flags.detected, np.arange(41) % 2, 0).astype(np.int8))
    survey, share = arrange(flags, FULL, flat_profile()), []
    scales = {"short_": (5.0, 0.02), "row_": (6.0, 0.05), "burst_": (1e12, 0.02)}
    rates, latent = {name: switching_rates(*pair, True) for name, pair in scales.items()}, Latent(survey)
    latent._flip(survey, SHORT_GAPS, np.arange(3))
    for _ in range(4000):
        latent.swap_outages(survey, SHORT_GAPS, rates, rng)
        share.append(latent.off[SHORT_GAPS].all())
    assert latent.silenced.tolist() == [1, 1, 1]

    def odds(own, q, r):
        """That a chain on these flags is off at just the misses, against never."""
        steps = [expm(np.array([[-1 / q, 1 / q], [1 / r, -1 / r]]) * dt) for dt in np.diff(t[own])]
        path = (~flags.detected[own]).astype(int)
        return np.prod([step[a, b] / step[0, 0] for step, a, b in zip(steps, path, path[1:], strict=False)])

    gap, row = odds(slice(None), *scales["short_"]), odds(flags.site == 0, *scales["row_"])
    assert 0.1 < gap / (gap + row) < 0.9
    assert np.mean(share) == pytest.approx(gap / (gap + row), abs=0.02)
