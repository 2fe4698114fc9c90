"""`mock` beside `--catalogue` on the same simulated stars, and its memory for a million of them."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from bench_predict import PEAK, timed
from checks import check
from peers import run_json

import gaiastate
from tests.populations import random_population

STREAM = """
import contextlib, sys
from gaiastate.cli.app import app
with contextlib.redirect_stdout(sys.stderr):
    app("mock -i in.parquet -o out.parquet".split(), standalone_mode=False)
"""


def main(folder):
    stars, seconds = random_population(20_000), {}
    for name, work in (("--catalogue", gaiastate.Predictor().catalogue), ("mock", gaiastate.mock_catalogue)):
        seconds[name] = timed(partial(work, stars), 3)[0]
        clock, cpu = len(stars) / seconds[name]
        print(f"{name}: {clock:,.0f} stars a second, and {cpu:,.0f} for each CPU second")
    random_population(1_000_000).to_parquet(folder / "in.parquet")
    (wait, _), peak = timed(partial(run_json, sys.executable, STREAM + PEAK, folder))
    print(f"A million stars, file to file: {wait:.0f} s")
    ratio = seconds["--catalogue"][0] / seconds["mock"][0]
    return all(
        [check("mock's rate over --catalogue's", ratio, 0.5, np.inf), check("MB", peak / 1e3, 0, 1000)]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(scratch)))
