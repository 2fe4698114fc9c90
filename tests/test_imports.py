"""Imports run one way, as docs/architecture.md says. Those inside functions and for types count too."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import gaiastate

ROOT = Path(gaiastate.__file__).parent
FLOORS = [
    "errors",
    "progress",
    "parallel",
    "spacecraft",
    "storage",
    "inputs",
    "archive",
    "data_prep",
    "models",
    "distributions",
    "state",
    "fits",
    "diagnostics",
    "products",
    "scanninglaw",
    "pipeline",
    "__init__",
    "cli",
    "__main__",
]
FILES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import"
            names = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            if (own := "__init__" if name == "gaiastate" else name.partition("gaiastate.")[2]) in FILES:
                yield own


GRAPH = {name: set(imported_by(path)) - {name} for name, path in FILES.items()}


def floor(module):
    return FLOORS.index(module.split(".")[0])


def test_no_module_imports_from_a_later_package():
    assert "state.fitted" in GRAPH["products.provenance"]
    assert not [(name, other) for name in GRAPH for other in GRAPH[name] if floor(other) > floor(name)]


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(FILES)


@pytest.mark.parametrize(("package", "never"), [("inputs.tables", "inputs.readers"), ("models", "data_prep")])
def test_a_package_keeps_to_its_job(package, never):
    found = {other for name in GRAPH if name.startswith(package) for other in GRAPH[name]}
    assert found
    assert not [other for other in found if other.startswith(never)]


def test_a_prediction_needs_neither_pymc_nor_the_fits():
    program = (
        "import sys, gaiastate; gaiastate.Predictor().catalogue(10, 20, mag=17);"
        f"gaiastate.predict(10, 20, mag=17, run={str(Path(__file__).parent / 'data' / 'run_v2')!r});"
        f"gaiastate.explain({str(Path(__file__).parent / 'data' / 'light_curves' / 'obs_time.csv')!r});"
        "print([name for name in sys.modules if name.startswith(('pymc', 'pytensor', 'gaiastate.fits'))])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"
