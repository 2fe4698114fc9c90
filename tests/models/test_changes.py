"""What is recorded of a user's changes to a model, and whether the record makes the same model again."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor import wrap_py

from gaiastate.fits.sampler.arrangement import arrange
from gaiastate.models.changes import changes_of, fingerprint, rebuild, recipe_of, unwritten
from gaiastate.models.joint import joint_model
from gaiastate.models.options import MODELS
from tests.synthetic import START, plain_flags

SURVEY = arrange(plain_flags(START + np.arange(9), 2, True), MODELS["full"])


def changed(width=0.5, short_r=0.03, q=50.0, pull=2.0, start=1.0):
    priors = {"r": pm.LogNormal.dist(-1, width), "log_sd": pm.StudentT.dist(4, -np.arange(19) / 19, shape=19)}
    with joint_model(SURVEY, priors) as model:
        pm.set_data({"short_r": short_r})
        step = pm.Deterministic("step", pt.diff(model["level"]))
        scale = pm.Gamma("scale", 2, 5)
        pm.Potential("smooth", pm.logp(pm.Normal.dist(0, scale), step).sum() - pull * model["level"][-1] ** 2)
        both = pt.concatenate([model["level"][[1, 3]], model["log_sd"][2:8:2]])
        pm.Potential("mixed", -((both @ np.arange(5.0)) ** 2) - pm.math.invprobit(both).mean() - both.max())
        pm.Potential("order", pt.switch(model["row_r"] < 10 * model["r"], 0, -np.inf))
    model = pm.do(model, {"q": q, "row_q": 2 * model["short_q"]})
    model.set_initval(model["scale"], start)
    return model


def test_each_change_is_named_and_nothing_else():
    assert sorted(map(str, changes_of(changed(), SURVEY))) == [
        "deterministic step",
        "initval of scale",
        "potential mixed",
        "potential order",
        "potential smooth",
        "prior of log_sd = StudentT(4, [0, -0.0526316, -0.105263, -0.157895, ...], 1)",
        "prior of r = LogNormal(-1, 0.5)",
        "q fixed at 50",
        "row_q replaced by an expression",
        "short_r fixed at 0.03",
        "variable scale = Gamma(2, 0.2)",
    ]
    assert not changes_of(joint_model(SURVEY).copy(), SURVEY)


def test_the_recipe_makes_a_model_of_the_same_density():
    model, rng = changed(), np.random.default_rng(0)
    again = rebuild(SURVEY, recipe_of(changes_of(model, SURVEY)))

    def compiled(m):
        outputs = m.replace_rvs_by_values([m[name] for name in ("q", "row_q", "short_r", "processes")])
        density = m.logp([*m.free_RVs, *m.potentials])
        return m.compile_fn([density, *outputs], inputs=m.value_vars, mode="FAST_COMPILE")

    ours, theirs, start = compiled(model), compiled(again), model.initial_point()
    assert again.initial_point()["scale_log__"] == 0
    points = [{name: x + rng.normal(size=x.shape) for name, x in start.items()} for _ in range(3)]
    for point in (start, *points, start | {"row_r_log__": np.array(9.0)}):
        for value, expected in zip(theirs(point), ours(point), strict=True):
            np.testing.assert_allclose(value, expected, rtol=1e-7)


def test_the_fingerprint_is_the_same_for_a_model_built_again_and_differs_with_any_number():
    others = [{"width": 0.51}, {"short_r": 0.04}, {"q": 51.0}, {"pull": 3.0}, {"start": 2.0}]
    prints = [fingerprint(changed(**other), SURVEY) for other in ({}, *others)]
    assert prints[0] == fingerprint(changed(), SURVEY)
    assert len(set(prints)) == len(prints)


def test_a_users_own_code_is_neither_stored_nor_taken_to_be_unchanged():
    with joint_model(SURVEY) as model:
        pm.Potential("mine", wrap_py([pt.dscalar], [pt.dscalar])(np.negative)(model["q"]))
    assert list(map(str, unwritten(recipe_of(changes_of(model, SURVEY))))) == ["potential mine"]
    assert fingerprint(model, SURVEY) != fingerprint(model, SURVEY)


def test_a_recipe_can_name_only_the_listed_operations():
    with pytest.raises(KeyError):
        rebuild(SURVEY, '[["potential", "p", [["scalar", "as_scalar", []]]]]')
