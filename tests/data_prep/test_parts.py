"""`prepare` in parts must give the tables that it gives in one piece."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

from gaiastate import parallel
from gaiastate.data_prep import parts
from gaiastate.data_prep.prepare import prepare
from gaiastate.data_prep.simulation.simulate import simulate
from gaiastate.errors import InputError, InputWarning
from gaiastate.parallel import use_scheduler
from gaiastate.storage.guard import check_outputs
from gaiastate.storage.run_folder import RunFolder
from tests.runs import assert_same_results, local_cluster


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """A HATS folder in which some stars lie outside the pixel of their id, and one lies in two files."""
    folder = tmp_path_factory.mktemp("survey")
    made = simulate(folder / "made", stars=200, catalogued=0.8)
    epochs = pd.read_parquet(made.light_curves)
    pixel = (epochs["source_id"] // 2**59).where(epochs["source_id"] % 17 != 0, 3)
    pixel[:5] = 11
    for number, rows in epochs.groupby(pixel):
        path = folder / "hats" / "dataset" / "Norder=0" / "Dir=0" / f"Npix={number}.parquet"
        path.parent.mkdir(parents=True, exist_ok=True)
        rows.to_parquet(path, index=False)
    (folder / "hats" / "partition_info.csv").write_text("Norder,Npix\n0,3\n")
    whole = prepare(folder / "hats", folder / "whole", sources=made.sources, parts=False)
    return folder / "hats", made.sources, folder / "whole", whole


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "PART_ROWS", 2000)
    monkeypatch.setattr(parts, "_GROUP_BYTES", 60_000)


def format_version(run):
    return json.loads((run / "summary.json").read_text())["format_version"]


def test_parts_hold_the_same_tables_in_format_version_2(survey, tmp_path):
    hats, sources, whole, counts = survey
    assert prepare(hats, tmp_path, sources=sources) == counts
    assert_same_results(tmp_path, whole)
    assert (format_version(tmp_path), format_version(whole)) == (2, 1)
    files = RunFolder(tmp_path).parts("flags.parquet")
    assert len(files) > 3 and not list(tmp_path.glob(".checkpoints*"))
    with pytest.raises(InputError, match="one of a run's own files"):
        check_outputs([files[0]])
    files[1].unlink()
    with pytest.raises(InputError, match="has lost or gained parts"):
        RunFolder(tmp_path).parts("flags.parquet")
    shutil.rmtree(tmp_path / "sources.parquet")
    prepare(hats, tmp_path, sources=sources)
    assert_same_results(tmp_path, whole)
    prepare(hats, tmp_path, overwrite=True, parts=False)
    assert (tmp_path / "flags.parquet").is_file() and format_version(tmp_path) == 1


@pytest.mark.parametrize("step", ["_store_epochs", "_place", "_flag"])
def test_only_unfinished_parts_are_done_again(survey, tmp_path, monkeypatch, step):
    hats, sources, whole, counts = survey
    task, calls, most = getattr(parts, step), [], np.inf

    def counted(*arguments):
        if len(calls) >= most:
            raise KeyboardInterrupt
        calls.append(arguments)
        return task(*arguments)

    monkeypatch.setenv("GAIASTATE_THREADS", "1")
    monkeypatch.setattr(parts, step, counted)
    prepare(hats, tmp_path / "unbroken", sources=sources)
    needed, calls, most = len(calls), [], 2
    with pytest.raises(KeyboardInterrupt):
        prepare(hats, tmp_path / "run", sources=sources)
    most = np.inf
    assert prepare(hats, tmp_path / "run", sources=sources) == counts
    assert len(calls) == needed > 2
    assert_same_results(tmp_path / "run", whole)


def test_checkpoints_of_other_inputs_are_not_used(survey, tmp_path):
    hats, sources, whole, _ = survey
    copy = shutil.copytree(hats, tmp_path / "hats")
    first, *_, last = sorted(copy.rglob("Npix=*"))
    pd.read_parquet(first)[::2].to_parquet(first)
    last.write_bytes(last.read_bytes()[:-100])
    with pytest.raises(InputError, match=f"{last.name}: is a truncated"):
        prepare(copy, tmp_path / "run", sources=pd.read_csv(sources)[:50])
    shutil.copytree(hats, copy, dirs_exist_ok=True)
    prepare(copy, tmp_path / "run", sources=sources)
    assert_same_results(tmp_path / "run", whole)


def test_workers_use_shared_storage_and_do_without_it(survey, tmp_path, monkeypatch):
    hats, sources, whole, _ = survey
    with local_cluster(1) as cluster, use_scheduler(cluster.scheduler_address):
        with monkeypatch.context() as patch:
            patch.chdir(hats.parent)  # where the worker is not
            prepare("hats", tmp_path / "shared", sources=sources)
        assert "read_whole" not in {name.strip("_") for name in cluster.scheduler.task_prefixes}
        client = os.getpid()
        monkeypatch.setattr(parallel, "_sizes", lambda paths: os.getpid() == client)
        with pytest.raises(InputError, match="cannot be prepared in parts"):
            prepare(hats, tmp_path / "apart", sources=sources, parts=True)
        with pytest.warns(InputWarning, match="all data pass through this process"):
            prepare(hats, tmp_path / "apart", sources=sources)
    for name, version in (("shared", 2), ("apart", 1)):
        assert format_version(tmp_path / name) == version
        assert_same_results(tmp_path / name, whole)
