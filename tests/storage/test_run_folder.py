import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from gaiastate import InputError
from gaiastate.storage.run_folder import RunFolder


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


def test_restoring_a_deleted_file_keeps_what_was_made_from_it(folder):
    (folder.path / "a.txt").unlink()
    folder.stage("a", writer("a.txt", "first"), {"seed": 0})
    assert list(folder.stages()) == ["a", "b", "c"]
    assert [p.read_text() for p in sorted(folder.path.glob("*.txt"))] == ["first", "second", "third"]


def test_a_restored_stage_that_comes_out_otherwise_needs_overwrite(folder):
    (folder.path / "a.txt").unlink()
    with pytest.raises(InputError, match=r"no longer gives the same result.*--overwrite"):
        folder.stage("a", writer("a.txt", "new"), {"seed": 0})
    assert sorted(p.name for p in folder.path.glob("*.txt")) == ["b.txt", "c.txt"]
    folder.stage("a", writer("a.txt", "new"), {"seed": 0}, overwrite=True)
    assert list(folder.stages()) == ["a"]


def test_a_report_goes_with_the_stages_that_it_describes(folder):
    report = folder.path / "report.html"
    report.write_text("about c")
    folder.stage("d", writer("d.txt", "fourth"), {})
    assert report.exists()
    folder.stage("c", writer("c.txt", "new"), {"seed": 1}, after=["b"], overwrite=True)
    assert not report.exists()


def test_what_a_killed_writer_left_is_cleared(folder):
    ours, other = folder.path / ".partial-7-report.html", folder.path / ".partial-8-export.ecsv"
    ours.touch()
    other.touch()
    with folder.locked():
        assert (ours.exists(), other.exists()) == (False, True)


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
    code = "import sys, gaiastate.storage.run_folder as r; r.RunFolder(sys.argv[1]).stage('d', dict, {})"
    with folder.locked():
        other = subprocess.run([sys.executable, "-c", code, folder.path], capture_output=True, text=True)
    assert "another gaiastate process" in other.stderr


def test_the_lock_nests_in_one_thread_and_turns_others_away(folder):
    with folder.locked(), ThreadPoolExecutor(1) as pool:
        RunFolder(folder.path / ".." / "run").stage("d", writer("d.txt", "fourth"), {})
        with pytest.raises(InputError, match="another gaiastate process"):
            pool.submit(RunFolder(folder.path).stage, "e", writer("e.txt", "fifth"), {}).result()
    assert list(folder.stages()) == ["a", "b", "c", "d"]


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "damaged"), ("[]", "damaged"), (json.dumps({"format_version": 3, "stages": {}}), "upgrade")],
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
