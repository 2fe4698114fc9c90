import ast
import re
import runpy
from pathlib import Path

import nbformat
import pytest

import gaiastate
from scripts.run_notebooks import FOLDER, execute

NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def printed(notebook):
    return "".join(output.get("text", "") for output in outputs(notebook))


@pytest.fixture(scope="module")
def executed(tmp_path_factory):
    """One small simulated run, and the notebooks executed on it."""
    home = tmp_path_factory.mktemp("notebooks")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"DATA": home / "absent", "RUN": home / "run", "QUICK": 1}.items():
            patch.setenv(f"GAIASTATE_{name}", str(value))
        patch.delenv("MPLBACKEND", raising=False)
        return home / "run", {path: execute(path) for path in NOTEBOOKS}


@each_notebook
def test_runs_on_the_simulator_and_says_so(executed, path):
    notebook = executed[1][path]
    needs_a_run = "prepared_run" in path.read_text(encoding="utf-8")
    opening = "SIMULATED data: the real light curves were not found." if needs_a_run else "Real data"
    assert printed(notebook).startswith(opening)
    assert not re.search(r"\bnan\b", printed(notebook))
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_their_run_gives_a_report_with_the_attitude_and_the_comparison(executed):
    page = gaiastate.report(executed[0]).read_text(encoding="utf-8")
    for words in (
        "across-scan offset, preceding",
        "Corner plot",
        "Models on held-out stars",
        "its calibration error",
    ):
        assert words in page


@each_notebook
def test_committed_outputs_are_of_converged_fits_to_real_data(path):
    notebook = nbformat.read(path, as_version=4)
    assert printed(notebook).startswith("Real data")
    assert "NOT CONVERGED" not in printed(notebook)
    assert not re.search(r"/(tmp|home|Users)/|site-packages", path.read_text(encoding="utf-8"))
    assert path.stat().st_size < 300_000


def test_only_public_names_are_used():
    cells = [cell for path in NOTEBOOKS for cell in nbformat.read(path, as_version=4).cells]
    code = [cell.source for cell in cells if cell.cell_type == "code"]
    code = "\n".join([*code, (FOLDER / "example_data.py").read_text(encoding="utf-8")])
    assert set(re.findall(r"\bgaiastate\.(\w+)", code)) <= set(gaiastate.__all__)
    modules = {n.module for n in ast.walk(ast.parse(code)) if isinstance(n, ast.ImportFrom)}
    assert {module for module in modules if "gaiastate" in module} <= {"gaiastate.distributions"}


def test_the_real_data_are_used_where_they_exist(real_data, monkeypatch):
    monkeypatch.delenv("GAIASTATE_QUICK", raising=False)
    example = runpy.run_path(str(FOLDER / "example_data.py"))
    assert example["REAL"]
    assert example["STARS"].samefile(Path(real_data) / "dr3_rrlyrae")
