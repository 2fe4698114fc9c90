"""The commands end to end on a small simulated survey: finished, resumed, killed, and on a cluster."""

import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import gaiastate
from gaiastate.fits.run_flags import read_flags
from gaiastate.pipeline import score_gaps
from gaiastate.state.stored import open_state
from gaiastate.storage.run_folder import RunFolder
from tests.runs import COMMAND, assert_same_results, finished_stages, local_cluster, run_arguments

pytestmark = pytest.mark.filterwarnings("ignore::gaiastate.ConvergenceWarning")


def command(*arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return gaiastate.simulate(tmp_path_factory.mktemp("sky"), stars=5000, days=70, file_format="csv")


@pytest.fixture(scope="module")
def finished(survey, tmp_path_factory):
    run = tmp_path_factory.mktemp("runs") / "run"
    done = command(*run_arguments(survey, run))
    assert done.returncode == 0, done.stderr
    return run, done


def test_run_finds_the_gaps_and_says_that_it_is_too_short(survey, finished):
    run, done = finished
    table, flags = Table.read(run / "gaps.ecsv"), read_flags(RunFolder(run))
    gaps = score_gaps(table.to_pandas(), survey.truth.gaps, flags.t)
    clear = gaps[gaps["findable"]]
    assert len(clear) >= 2
    assert (clear["probability"] > 0.9).all()
    assert gaps["true_start_rev"].isna().sum() <= 1
    assert np.median(np.abs(clear["end_rev"] - clear["true_end_rev"])) < 0.05

    p = open_state(run).probability(flags)
    assert p[np.abs(flags.offset) > 175].mean() < 0.03
    assert p.mean() == pytest.approx(flags.detected.mean(), abs=0.005)
    assert RunFolder(run).stages()["flags"]["after"] == ["attitude-guided-posterior", "detections"]

    assert "NOT CONVERGED" in done.stdout
    assert "NOT CONVERGED" in done.stderr
    assert table.meta["converged"] is False
    assert (run / "report.html").is_file()


def test_other_options_never_replace_a_finished_run(survey, finished):
    run, _ = finished
    before = finished_stages(run)
    refused = command(*run_arguments(survey, run), "--seed", 1)
    assert refused.returncode == 1
    assert "--overwrite" in refused.stderr
    assert "Traceback" not in refused.stderr
    assert finished_stages(run) == before


def test_a_killed_run_resumes_on_a_cluster_with_the_same_result(survey, finished, tmp_path):
    run = tmp_path / "run"
    with subprocess.Popen([*COMMAND, *run_arguments(survey, run)], stderr=subprocess.DEVNULL) as process:
        while "flags" not in finished_stages(run) and process.poll() is None:
            time.sleep(0.1)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    kept = finished_stages(run)["detections"]
    with local_cluster(1, threads=2) as cluster:
        resumed = command(*run_arguments(survey, run), "--scheduler", cluster.scheduler_address)
    assert resumed.returncode == 0, resumed.stderr
    assert finished_stages(run)["detections"] == kept
    assert_same_results(run, finished[0])


def test_deleted_tables_are_restored_without_fitting_again(survey, finished, tmp_path):
    run = shutil.copytree(finished[0], tmp_path / "run")
    for name in ("detections.parquet", "flags.parquet"):
        (run / name).unlink()
    gaiastate.prepare(survey.light_curves, run, sources=survey.sources)
    assert_same_results(run, finished[0])


def test_rejected_epochs_can_count_as_misses(finished):
    folder = RunFolder(finished[0])
    rejected = pd.read_parquet(folder.path / "flags.parquet")["rejected"].sum()
    assert rejected > 0
    assert read_flags(folder).detected.sum() - read_flags(folder, False).detected.sum() == rejected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["fit", "--model", "best"], "unknown model 'best'"),
        (["fit", "--model", "full", "--method", "ml"], "fits only its model"),
        (["fit", "--method", "magic"], "unknown method"),
        (["compare", "--model", "full"], "at least two models"),
        (["compare", "--held-out", "rows"], "choose stars or time"),
    ],
)
def test_bad_options_get_one_line(finished, options, message):
    refused = command(*options, finished[0])
    assert refused.returncode == 1
    assert message in refused.stderr
    assert len(refused.stderr.splitlines()) == 1


def test_the_summary_records_what_made_the_run(finished):
    summary = json.loads((finished[0] / "summary.json").read_text())
    stage = summary["stages"]["fit-full-posterior"]
    assert summary["format_version"] == 1
    assert stage["options"] == {"seed": 0, "draws": 50, "count_rejected": True}
    assert stage["files"] == ["gaps.ecsv", "posterior.nc"]
    assert stage["versions"]["numpy"] == np.__version__


def test_every_public_name_exists_and_importing_loads_nothing_heavy():
    assert all(callable(getattr(gaiastate, name)) for name in set(gaiastate.__all__) - {"distributions"})
    code = "import sys, gaiastate.cli.app; print({'pymc', 'numba', 'astropy', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
