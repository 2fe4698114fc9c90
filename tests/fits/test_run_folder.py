import json
import subprocess
import sys

import pytest

from gaiastate import InputError
from gaiastate.fits.run_folder import RunFolder


def writer(name, text):
    def build(scratch):
        (scratch / name).write_text(text)
        return {"text": text}

    return build


@pytest.fixture
def folder(tmp_path):
    folder = RunFolder(tmp_path / "run")
    with folder.locked(create=True):
        folder.stage("a", writer("a.txt", "first"), {"seed": 0})
        folder.stage("b", writer("b.txt", "second"), {}, after=["a"])
        folder.stage("c", writer("c.txt", "third"), {}, after=["b"])
    return folder


def test_a_finished_stage_is_reused_unless_its_file_is_gone(folder):
    assert folder.stage("c", writer("c.txt", "again"), {}, after=["b"]) == {"text": "third"}
    (folder.path / "c.txt").unlink()
    assert folder.stage("c", writer("c.txt", "again"), {}, after=["b"]) == {"text": "again"}


def test_other_options_are_refused_and_overwriting_drops_all_that_depends(folder):
    with pytest.raises(InputError, match=r"different seed.*--overwrite"):
        folder.stage("a", writer("a.txt", "new"), {"seed": 1})
    assert (folder.path / "a.txt").read_text() == "first"
    folder.stage("a", writer("a.txt", "new"), {"seed": 1}, overwrite=True)
    assert list(folder.stages()) == ["a"]
    assert sorted(p.name for p in folder.path.glob("*.txt")) == ["a.txt"]


def test_a_failed_replacement_loses_nothing(folder):
    def fail(scratch):
        (scratch / "a.txt").write_text("half")
        raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match="No space left"):
        folder.stage("a", fail, {"seed": 1}, overwrite=True)
    assert list(folder.stages()) == ["a", "b", "c"]
    assert (folder.path / "a.txt").read_text() == "first"


def test_a_second_process_is_turned_away(folder):
    code = "import sys, gaiastate.fits.run_folder as r; r.RunFolder(sys.argv[1]).stage('d', dict, {})"
    with folder.locked():
        other = subprocess.run([sys.executable, "-c", code, folder.path], capture_output=True, text=True)
    assert "another gaiastate process" in other.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "damaged"), ("[]", "damaged"), (json.dumps({"format_version": 2, "stages": {}}), "upgrade")],
)
def test_an_unreadable_summary_is_named(folder, text, message):
    (folder.path / "summary.json").write_text(text)
    with pytest.raises(InputError, match=f"summary.json.*{message}"):
        folder.stages()


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="holds other files"), RunFolder(tmp_path).locked(create=True):
        pass
    assert [p.name for p in tmp_path.iterdir()] == ["thesis.tex"]
