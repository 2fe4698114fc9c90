"""A known miss passes only while it is no worse, and the evidence lists those that scripts declare."""

import ast
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CHECKS = runpy.run_path(str(ROOT / "benchmarks" / "checks.py"))
check, KnownMiss = CHECKS["check"], CHECKS["KnownMiss"]


@pytest.mark.parametrize(
    ("value", "recorded", "passes", "words"),
    [
        (1.5, 3.0, True, "on target"),
        (2.5, 3.0, True, "KNOWN MISS: not in 1 to 2; recorded as 3"),
        (3.2, 3.0, True, "KNOWN MISS"),
        (3.3, 3.0, False, "worse than the recorded 3"),
        (0.9, 3.0, False, "worse than"),
        (0.3, 0.5, True, "KNOWN MISS"),
        (0.2, 0.5, False, "worse than"),
        (2.1, 0.5, False, "worse than"),
        (float("nan"), 3.0, False, "worse than"),
    ],
)
def test_a_known_miss_passes_only_while_it_is_no_worse(value, recorded, passes, words, capsys):
    assert check("figure", value, 1, 2, quiet=True, known=KnownMiss("figure", recorded, 0.25)) is passes
    assert words in capsys.readouterr().out


def test_an_undeclared_miss_fails():
    assert check("figure", 2, 1, 2)
    assert not check("figure", 2.01, 1, 2)


def declared():
    for script in (ROOT / "benchmarks").glob("*.py"):
        for node in ast.walk(ast.parse(script.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "KnownMiss":
                named = {keyword.arg: ast.literal_eval(keyword.value) for keyword in node.keywords}
                yield (*KnownMiss(*map(ast.literal_eval, node.args), **named), script.name)


def listed():
    section = (ROOT / "docs" / "evidence.md").read_text().split("\n## Known misses\n")[1].split("\n## ")[0]
    for row in [line for line in section.splitlines() if line.startswith("|")][2:]:
        name, _, recorded, allowance, script = (cell.strip(" `") for cell in row.split("|")[1:6])
        yield name, float(recorded.replace("\N{MINUS SIGN}", "-")), float(allowance), script


def test_the_evidence_lists_each_known_miss_with_its_value():
    assert sorted(listed()) == sorted(declared())
