"""The command as a whole: its help, its version, its caches, and what the docs say of it."""

import os
import re
from pathlib import Path

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import gaiastate
from gaiastate.cli.app import app
from gaiastate.cli.caches import writable_caches

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
FLAGS = {
    name: {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
    for name, command in get_command(app).commands.items()
}


def test_version():
    assert CliRunner().invoke(app, ["--version"]).output == f"gaiastate {gaiastate.__version__}\n"


@pytest.mark.parametrize("command", FLAGS)
def test_help_spells_out_every_flag_in_80_columns(command):
    words = re.findall(r"[\w-]+", CliRunner(env={"COLUMNS": "80"}).invoke(app, [command, "--help"]).output)
    assert {flag for flag in FLAGS[command] if flag.startswith("-")} <= set(words)


def test_the_docs_use_only_commands_flags_and_names_that_exist():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    lines = re.findall(r"(?:^gaiastate|^    gaiastate|`gaiastate) ([a-z]+)([^`#\n]*)", text, re.MULTILINE)
    commands = [(name, rest) for name, rest in lines if name in FLAGS]
    assert {name for name, _ in commands} == set(FLAGS)
    for name, rest in commands:
        assert set(re.findall(r"--[a-z-]+", rest)) <= FLAGS[name], (name, rest)
    text = text.replace(
        "from gaiastate.fits.sampler", ""
    )  # the maintainers' example, which test_docs.py runs
    assert set(re.findall(r"\bgaiastate\.(\w+)", text)) <= {*gaiastate.__all__, "__all__", "scanninglaw"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


@pytest.mark.parametrize("flags", ["floatX=float64", "base_compiledir=/mine"])
def test_caches_move_only_if_the_home_is_unusable_and_no_place_was_chosen(flags, tmp_path, monkeypatch):
    given = {"HOME": str(tmp_path), "PYTENSOR_FLAGS": flags}
    monkeypatch.setattr(os, "environ", dict(given))
    with writable_caches():
        assert os.environ == given
    (tmp_path / "file").touch()
    os.environ["HOME"] = str(tmp_path / "file")
    with writable_caches():
        folder = Path(os.environ["XDG_CACHE_HOME"])
        assert folder.is_dir()
        moved = f"base_compiledir={folder},{flags}"
        assert os.environ["PYTENSOR_FLAGS"] == (flags if "mine" in flags else moved)
    assert not folder.exists()
