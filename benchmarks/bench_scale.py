"""A simulated HATS folder, from files to a converged fit on a local Dask cluster of separate processes.

    python benchmarks/bench_scale.py [--scale 5] [--no-fit] [--keep DIR]

It runs the commands at `scale` times the paper's size and at a tenth of that, then kills a `prepare` and
repeats it. Scale 5 needs about 15 GB of disk. Exits non-zero if a limit is missed.
"""

import argparse
import hashlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from distributed import LocalCluster

PAPER_STARS = 550_737
STARS_PER_PIXEL = 20_000
MOST_CLIENT_GB, MOST_FIT_GB = 2, 6
COMMAND = [sys.executable, "-m", "gaiastate"]


def make_hats(folder, stars):
    """Simulate DR2 and move its rows into sky pixels, which are split until they hold few enough stars."""
    import numpy as np
    import pyarrow.parquet as pq

    from gaiastate import simulate

    made = simulate(folder / "made", stars=stars, release="dr2")
    files = sorted(made.light_curves.iterdir(), key=lambda path: int(path.stem.split("_")[2]))
    ids = np.concatenate([np.unique(pq.read_table(path, columns=["source_id"])[0]) for path in files])

    def pixels(order, pixel):
        low, high = (edge << 59 - 2 * order for edge in (pixel, pixel + 1))
        count = np.searchsorted(ids, high) - np.searchsorted(ids, low)
        if count > STARS_PER_PIXEL:
            return [leaf for child in range(4) for leaf in pixels(order + 1, 4 * pixel + child)]
        return [(order, pixel, high)] if count else []

    leaves = [leaf for pixel in range(12) for leaf in pixels(0, pixel)]
    waiting, rest = iter(files), pq.read_schema(files[0]).empty_table()
    for order, pixel, high in leaves:
        path = folder / "hats" / "dataset" / f"Norder={order}" / f"Dir={pixel // 10_000 * 10_000}"
        path.mkdir(parents=True, exist_ok=True)
        with pq.ParquetWriter(path / f"Npix={pixel}.parquet", rest.schema, use_dictionary=["band"]) as writer:
            while True:
                inside = np.searchsorted(rest["source_id"], high)
                writer.write_table(rest[:inside])
                if len(rest := rest[inside:]) or (file := next(waiting, None)) is None:
                    break
                rest = pq.read_table(file)
                file.unlink()
    lines = ["Norder,Npix", *(f"{order},{pixel}" for order, pixel, _ in leaves), ""]
    (folder / "hats" / "partition_info.csv").write_text("\n".join(lines))
    (folder / "hats" / "properties").write_text("obs_collection=simulated\ndataproduct_type=source\n")


def made(folder, stars):
    """In a process of its own, so that its memory is not counted later."""
    if not (folder / "hats" / "properties").exists():
        shutil.rmtree(folder, ignore_errors=True)
        subprocess.run([sys.executable, __file__, "--make", str(stars), "--keep", folder], check=True)
    return folder


def preparing(folder, run, address):
    sources = folder / "made" / "sources.csv"
    return [*COMMAND, "prepare", folder / "hats", "--sources", sources, "-o", run, "--scheduler", address]


def measure(command):
    """Seconds; CPU seconds; and the peak GB of the client, and of it with the scheduler and the workers."""
    me = psutil.Process()
    cluster = [me, *me.children(recursive=True)]

    def cpu():
        return sum(sum(process.cpu_times()[:4]) for process in cluster)

    start, cpu_before, client, total = time.perf_counter(), cpu(), 0, 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                own = psutil.Process(process.pid).memory_info().rss
                client, total = max(client, own), max(total, own + sum(p.memory_info().rss for p in cluster))
            time.sleep(0.05)
    if process.returncode:
        sys.exit(f"{command[3]} failed")
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "cpu": cpu() - cpu_before, "client": client / 1e9, "total": total / 1e9}


def stages(run):
    return json.loads((run / "summary.json").read_text())["stages"]


def tables(run):
    return {p.relative_to(run): hashlib.sha256(p.read_bytes()).digest() for p in run.glob("*.parquet/*")}


def identities(files):
    return {(status.st_ino, status.st_mtime_ns) for status in map(Path.stat, files)}


def survives_kills(folder, address):
    """Kill `prepare` in each of its stages. The finished parts must stay, and the tables be the same."""
    run, met = folder / "killed", True
    for stage, file in (("detections", "sources.parquet"), ("flags", "flags.parquet")):
        shutil.rmtree(run, ignore_errors=True)
        checkpoints = run / f".checkpoints-{stage}"
        with subprocess.Popen(preparing(folder, run, address), stderr=subprocess.DEVNULL) as process:
            while not any(checkpoints.glob(f"[!.]*/{file}")) and process.poll() is None:
                time.sleep(0.01)
            process.kill()
        kept = identities(checkpoints.glob(f"[!.]*/{file}"))
        again = subprocess.run(preparing(folder, run, address), check=True, capture_output=True, text=True)
        parts = identities((run / file).iterdir())
        same = tables(run) == tables(folder / "run")
        print(
            f"killed while writing {file}: {len(kept)} of {len(parts)} parts were finished, "
            f"{len(kept & parts)} of them kept; the tables are {'identical' if same else 'DIFFERENT'}",
            *re.findall(r".*already finished", again.stderr),
            sep="\n  ",
        )
        met &= same and bool(kept) and kept <= parts
    shutil.rmtree(run)
    return met


def run_size(folder, address, fit):
    run = folder / "run"
    shutil.rmtree(run, ignore_errors=True)
    steps = {"prepare": measure(preparing(folder, run, address))}
    if fit:
        steps["fit"] = measure([*COMMAND, "fit", run, "--scheduler", address])
    flags, met = stages(run)["flags"]["result"]["flags"], steps["prepare"]["client"] < MOST_CLIENT_GB
    for name, step in steps.items():
        print(
            f"{flags:,} flags, {name}: {step['seconds']:.1f} s, {step['cpu']:.1f} CPU s; "
            f"client {step['client']:.2f} GB, all processes {step['total']:.2f} GB"
        )
    if fit:
        result = stages(run)["fit-full-posterior"]["result"]
        print(f"  {result['star_share']:.1%} of the stars; converged: {result['converged']}")
        met &= result["converged"] and steps["fit"]["total"] < MOST_FIT_GB
    return flags, {key: sum(step[key] for step in steps.values()) for key in ("seconds", "cpu")}, met


def main(scale, fit, root):
    stars = round(scale * PAPER_STARS)
    warm, small, large = (made(root / str(count), count) for count in (100, stars // 10, stars))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster:
        shutil.rmtree(warm / "run", ignore_errors=True)
        measure(preparing(warm, warm / "run", cluster.scheduler_address))  # loads the workers' kernels
        (few, short, met_small), (many, long, met) = (
            run_size(folder, cluster.scheduler_address, fit) for folder in (small, large)
        )
        growth = {key: long[key] / short[key] for key in long}
        print(f"data × {many / few:.1f}: time × {growth['seconds']:.1f}, CPU time × {growth['cpu']:.1f}")
        resumed = survives_kills(small, cluster.scheduler_address)
    return met_small and met and resumed and growth["seconds"] <= many / few


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=5, help="times the paper's size")
    parser.add_argument("--no-fit", action="store_true", help="stop after prepare")
    parser.add_argument(
        "--keep", type=Path, help="a folder in which inputs and runs stay, and inputs are reused"
    )
    parser.add_argument("--make", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.make:
        make_hats(given.keep, given.make)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            sys.exit(not main(given.scale, not given.no_fit, (given.keep or Path(scratch)).absolute()))
