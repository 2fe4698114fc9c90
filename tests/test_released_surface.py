"""Programs written for a released version still work. Each printed a tests/data/surface_v*.json."""

import json
import shutil
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import gaiastate
from tests import public_surface

RELEASES = [
    json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("data/surface_v*.json"))
]


def released(part):
    """The names and records of one part of the surface, in every release that recorded it."""
    found = [item for release in RELEASES for item in release.get(part, {}).items()]
    assert found
    return found


def test_every_name_takes_the_arguments_that_it_took():
    now = public_surface.callables()
    for name, old in released("callables"):
        new = {argument[0]: argument for argument in now[name]}
        positional = [argument[0] for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert list(new)[: len(positional)] == positional, name
        for argument, kind, default in old:
            assert new[argument][1] in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
            assert default in ("required", new.pop(argument)[2]), (name, argument)
        assert all(default != "required" or kind.startswith("VAR") for _, kind, default in new.values()), name


def test_every_command_takes_the_flags_that_it_took():
    now = public_surface.flags()
    assert not [(name, flag) for name, old in released("flags") for flag in old if flag not in now[name]]


def test_every_model_has_the_variables_that_it_had():
    now = public_surface.variables()
    for name, old in released("variables"):
        assert old.items() <= now[name].items(), name


@pytest.mark.filterwarnings("ignore::gaiastate.ConvergenceWarning")
def test_every_table_starts_with_the_columns_that_it_had():
    now = public_surface.columns()
    for name, old in released("columns"):
        assert set(old) <= set(now[name]) if name.startswith("meta") else now[name][: len(old)] == old, name


@pytest.mark.filterwarnings("ignore::gaiastate.ConvergenceWarning")
def test_the_released_manuals_program_gives_all_that_a_released_fit_held(tmp_path):
    run = shutil.copytree(public_surface.RUN, tmp_path / "run")
    model = gaiastate.build_model(run, "full", priors={"r": pm.LogNormal.dist(-2.0, 0.05)})
    with model:
        pm.Potential("slow", pm.logp(pm.Normal.dist(1.0, 0.05), model["log_timescale_mean"]))
    new = gaiastate.sample_posterior(model, seed=1, chains=2, draws=50)
    assert float(new["posterior"]["r"].mean()) == pytest.approx(np.exp(-2), rel=0.1)
    assert float(new["posterior"]["log_timescale_mean"].mean()) == pytest.approx(1, abs=0.1)
    with xr.open_datatree(run / "posterior.nc") as old:
        for group, node in old.children.items():
            for name, variable in node.variables.items():
                assert new[group][name].dims == variable.dims, (group, name)
        assert set(old.attrs) - set(new.attrs) <= {"model", "release", "count_rejected", "gaiastate_version"}
