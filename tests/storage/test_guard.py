"""No command replaces an input, a file in an input folder, or a file that was neither named nor ours."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import gaiastate
from gaiastate.storage.atomic import atomic_path
from gaiastate.storage.run_folder import RunFolder
from tests.commands import command as command

STARS = "name,ra,dec\nVega,279.23,38.78\nA,10,20\n"
RUN = Path(__file__).parents[1] / "data" / "run_v1"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.fixture
def project(command, tmp_path):
    for name in ("lists/a.csv", "lists/deep/b.csv", "proj/Vega.csv", "mine/A.csv", "stars.csv", "far.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(STARS)
    (tmp_path / "lists/link.csv").symlink_to("../far.csv")
    (tmp_path / "alias").symlink_to("lists")
    (tmp_path / "hard.csv").hardlink_to("stars.csv")
    (tmp_path / "dl").mkdir()
    (tmp_path / "dl/missing.csv").write_text("source_id\n4472832130942575872\n")
    os.mkfifo(tmp_path / "pipe.csv")
    return tmp_path


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("predict -i stars.csv -o ./lists/../stars.csv", "is also an input"),
        ("predict -i stars.csv -o hard.csv", "hard.csv: is also an input"),
        ("predict -i lists -o lists/a.csv", "lists/a.csv: is a file in the input folder lists"),
        ("predict -i lists -o alias/deep/b.csv", "is a file in the input folder"),
        ("predict -i lists -o far.csv", "is a file in the input folder"),
        ("predict 10 20 --gaps lists -o lists/a.csv", "is a file in the input folder"),
        ("calibrate lists -o lists/a.csv", "is a file in the input folder"),
        ("export --format pointing --pointing stars.csv -o stars.csv", "is also an input"),
        ("export --format ecsv --calibration stars.csv -o stars.csv", "is also an input"),
        ("fetch --ids dl/missing.csv -o dl --archive-url http://127.0.0.1:9", "is also an input"),
        ("predict -i proj/Vega.csv --like-gost -o proj", "proj/Vega.csv: is also an input"),
        ("predict -i stars.csv --like-gost -o mine.csv", "mine/A.csv: would be replaced"),
        ("predict 10 20 --mag 15 --plot x.png -o x.png --format csv", "is named for two outputs"),
        ("predict --mag 15 --sky-map x.png -o ./x.png", "is named for two outputs"),
        ("predict 10 20 -o new/ --format csv", "new/: is a folder"),
        ("export --format netcdf -o new/", "new/: is a folder"),
        ("predict 10 20 -o pipe.csv", "is a device or a pipe"),
    ],
)
def test_a_command_that_would_lose_a_file_is_refused(command, project, words, cause):
    before, names = contents(project), set(project.iterdir())
    status, _, errors = command(*words.split())
    assert status == 1 and cause in errors.splitlines()[-1]
    assert contents(project) == before and set(project.iterdir()) == names


def test_an_earlier_gost_file_is_replaced_unless_it_is_the_input(command, project):
    assert command("predict", "-i", "stars.csv", "--like-gost", "-o", "g")[0] == 0
    whole = (project / "g/A.csv").read_text()
    assert command("predict", "-i", "stars.csv", "--like-gost", "--release", "dr3", "-o", "g")[0] == 0
    assert whole.startswith(short := (project / "g/A.csv").read_text()) and len(short) < len(whole) / 2
    assert "is also an input" in command("predict", "-i", "g/A.csv", "--like-gost", "-o", "g")[2]


def test_a_new_file_in_an_input_folder_is_written_with_a_notice(command, project):
    status, _, errors = command("predict", "-i", "proj", "-o", "proj/new.csv")
    assert status == 0 and "is inside the input folder proj" in errors


def test_a_stage_spares_a_users_file_but_not_what_a_killed_run_left(tmp_path, monkeypatch):
    folder = RunFolder(tmp_path)
    with folder.locked(create=True):
        (tmp_path / "gaps.ecsv").write_text("mine")

    def build(scratch):
        return {"size": (scratch / "gaps.ecsv").write_text("ours")}

    with pytest.raises(gaiastate.InputError, match=r"gaps\.ecsv: would be replaced"):
        folder.stage("fit", build, {}, overwrite=True)
    assert (tmp_path / "gaps.ecsv").read_text() == "mine"
    (tmp_path / "gaps.ecsv").unlink()
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(RunFolder, "_save", lambda *_: sys.exit())
        folder.stage("fit", build, {})
    assert (tmp_path / "gaps.ecsv").exists() and folder.stage("fit", build, {}) == {"size": 4}
    assert {path.name for path in tmp_path.iterdir()} <= {".lock", "summary.json", "gaps.ecsv"}


def test_a_run_is_not_prepared_from_its_own_files(command, tmp_path):
    before = contents(shutil.copytree(RUN, tmp_path / "run"))
    (tmp_path / "epochs.csv").write_text("source_id,time\n")
    words = "prepare epochs.csv --sources run/sources.parquet -o run --overwrite"
    assert "sources.parquet: is an input, but the run would replace it" in command(*words.split())[2]
    assert contents(tmp_path / "run") == before


def test_a_simulation_spares_a_users_files(tmp_path):
    for name in ("simulation.json", "sources.csv"):
        (tmp_path / name).write_text("{}")
    with pytest.raises(gaiastate.InputError, match="holds other files"):
        gaiastate.simulate(tmp_path, stars=20, days=5, overwrite=True)
    (gaiastate.simulate(tmp_path / "s", stars=20, days=5).light_curves / "notes.txt").write_text("mine")
    with pytest.raises(gaiastate.InputError, match=r"notes\.txt: would be replaced"):
        gaiastate.simulate(tmp_path / "s", stars=20, days=5, overwrite=True)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_stopped_writer_leaves_no_hidden_file(tmp_path, stop):
    program = (
        "import signal, sys, time; from gaiastate.storage.atomic import atomic_path\n"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL)  # under nohup it would be ignored\n"
        "with atomic_path(sys.argv[1]) as path: path.write_text('half'); print(flush=True); time.sleep(60)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program, tmp_path / "x.csv"], stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        with atomic_path(tmp_path / "x.csv") as temporary:
            temporary.write_text("whole")
        assert len(list(tmp_path.iterdir())) == 2  # a writer that is alive keeps its file
        writer.send_signal(stop)
    assert writer.returncode == -stop
    if stop == signal.SIGKILL:
        with atomic_path(tmp_path / "x.csv") as temporary:
            temporary.write_text("whole")
    assert [path.name for path in tmp_path.iterdir()] == ["x.csv"]
