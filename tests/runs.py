"""Starting short runs as a user would, and comparing their folders."""

import json
import sys

import pandas as pd
import xarray as xr
from distributed import LocalCluster

COMMAND = [sys.executable, "-m", "gaiastate"]


def local_cluster(workers, threads=1):
    """A Dask cluster of separate processes, on loopback."""
    return LocalCluster(
        n_workers=workers, threads_per_worker=threads, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def run_arguments(survey, run):
    return [
        "run",
        str(survey.light_curves),
        "--sources",
        str(survey.sources),
        "--draws",
        "50",
        "-o",
        str(run),
    ]


def finished_stages(run):
    summary = run / "summary.json"
    return json.loads(summary.read_text())["stages"] if summary.exists() else {}


def assert_same_results(run, other):
    assert finished_stages(run).keys() == finished_stages(other).keys()
    for path in sorted(other.glob("*.parquet")):
        pd.testing.assert_frame_equal(
            pd.read_parquet(run / path.name), pd.read_parquet(path), check_exact=True
        )
    for path in sorted(other.glob("*.ecsv")):
        assert (run / path.name).read_text() == path.read_text(), path.name
    for path in sorted(other.glob("*.nc")):
        with xr.open_datatree(run / path.name) as ours, xr.open_datatree(path) as theirs:
            xr.testing.assert_equal(ours, theirs)
