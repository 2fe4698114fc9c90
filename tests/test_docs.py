"""The manual's examples run. A page's blocks share names, and tests/data/run_v1 stands for `run`."""

import re
import shlex
import shutil
from functools import partial
from pathlib import Path

import pymc as pm
import pytest
import xarray as xr
from typer.testing import CliRunner

from gaiastate.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Commands that fit or download have tests of their own, and tests/cli checks their flags in the docs.
QUICK = re.compile(
    r"^gaiastate ((?:predict|export|mock|observe) (?!.*(?:--look-up|mine\.nc)).*)", re.MULTILINE
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::gaiastate.ConvergenceWarning", "ignore::gaiastate.InputWarning"
)


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests" / "data" / "run_v1", tmp_path / "run")
    (tmp_path / "stars.csv").write_text(blocks(ROOT / "docs" / "inputs.md", "text")[0])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pm, "sample", partial(pm.sample, tune=10, chains=1, progressbar=False))


def spare_the_compiler(monkeypatch):
    """Scans take a minute to compile, so a model by hand gets prior draws. Other tests sample such models."""
    sample, plain = pm.sample, {"compile_kwargs": {"mode": "FAST_COMPILE"}}

    def quickly(draws):
        if hasattr(pm.modelcontext(None), "survey"):
            return sample(draws)
        return xr.DataTree.from_dict({"posterior": pm.sample_prior_predictive(5, **plain)["prior"].dataset})

    monkeypatch.setattr(pm, "sample", quickly)
    for name in ("sample_posterior_predictive", "compute_log_likelihood"):
        monkeypatch.setattr(pm, name, partial(getattr(pm, name), **plain))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, folder, monkeypatch):
    if page.name == "pymc.md":
        spare_the_compiler(monkeypatch)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert len(names) > 2


COMMANDS = [line for page in PAGES for block in blocks(page, "sh") for line in QUICK.findall(block)]


@pytest.mark.parametrize("line", COMMANDS)
def test_commands_run(line, folder):
    words = [word.replace("RUN", "run") for word in shlex.split(line, comments=True)]
    smaller = ["--nside", "2"] if "--sky-map" in words else ["--end", "1680"] if words[0] == "export" else []
    smaller = ["--nside", "1"] if "selection" in words else smaller
    done = CliRunner().invoke(app, words + smaller)
    assert done.exit_code == 0, (done.output, done.exception)
    written = words[words.index("-o") + 1] if "-o" in words else None
    assert Path(written).stat().st_size if written else done.output
