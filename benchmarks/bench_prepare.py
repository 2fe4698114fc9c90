"""How the time and peak memory of `prepare` grow: on real RR Lyrae stars, and up to the paper's size.

Each measurement is a fresh process, timed after its kernels are loaded. Needs about 3 GB of temporary disk.
"""

import gzip
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
PAPER_STARS = 550_737


def in_fresh_process(function, *arguments):
    """Peak memory is inherited from the parent process, so the parent does no work of its own."""
    command = [sys.executable, __file__, function.__name__, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def make_survey(folder, stars):
    from gaiastate.data_prep.simulation.simulate import simulate

    simulate(folder, stars=int(stars), release="dr2")


def copy_rr_lyrae(folder, copies):
    """The real set several times over, each copy under source ids that differ in their lowest bits."""
    import pandas as pd

    (Path(folder) / "light_curves").mkdir(parents=True)
    for path in (DATA / "dr3_rrlyrae").glob("epochs_*.parquet"):
        epochs = pd.read_parquet(path)
        for copy in range(int(copies)):
            moved = epochs.assign(source_id=epochs["source_id"] + copy)
            moved.to_parquet(Path(folder) / "light_curves" / f"{copy}_{path.name}")
    sources = pd.read_csv(DATA / "dr3_rrlyrae" / "sources.csv")
    sources = pd.concat(sources.assign(source_id=sources["source_id"] + copy) for copy in range(int(copies)))
    sources.to_csv(Path(folder) / "sources.csv", index=False)


def measure(folder, warm_up):
    from gaiastate.data_prep.prepare import prepare
    from gaiastate.data_prep.simulation.simulate import read_simulation

    small, folder = read_simulation(warm_up), Path(folder)
    prepare(small.light_curves, folder / "warm", sources=small.sources)
    wall, cpu = time.perf_counter(), time.process_time()
    result = prepare(folder / "light_curves", folder / "run", sources=folder / "sources.csv")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "seconds": time.perf_counter() - wall,
        "cpu": time.process_time() - cpu,
        "memory": peak / 1e6,
        "disk": sum(path.stat().st_size for path in (folder / "run").iterdir()),
        "flags": result["flags"],
    }


def reading_rate(path, repeats):
    """Compressed MB and transits a second on one core, for a bulk file with its rows repeated."""
    from gaiastate.inputs.readers.light_curves import read_light_curves
    from gaiastate.inputs.tables.reader import FileBytes

    lines = gzip.decompress(Path(path).read_bytes()).splitlines(keepends=True)
    header = 1 + sum(line.startswith(b"#") for line in lines)
    packed = gzip.compress(b"".join(lines[:header])) + gzip.compress(b"".join(lines[header:])) * int(repeats)
    start = time.process_time()
    transits = sum(len(part.records) for part in read_light_curves(FileBytes("bulk", packed)))
    seconds = time.process_time() - start
    return len(packed) / 1e6 / seconds, transits / seconds


def compare(name, make, sizes, limits, scratch):
    """Measure two sizes, and say whether time and memory grow by no more than `limits`."""
    runs = []
    for size in sizes:
        in_fresh_process(make, scratch / "inputs", size)
        runs.append(run := in_fresh_process(measure, scratch / "inputs", scratch / "warm"))
        shutil.rmtree(scratch / "inputs")
        print(
            f"{name}: {run['flags']:>10,} flags in {run['seconds']:5.1f} s, {run['memory']:4.0f} MB; "
            f"{1e6 * run['cpu'] / run['flags']:.2f} core-µs and {run['disk'] / run['flags']:.0f} bytes a flag"
        )
    growth = [runs[1][key] / runs[0][key] for key in ("seconds", "memory")]
    print(f"{name}: time × {growth[0]:.1f} (limit {limits[0]}), memory × {growth[1]:.2f} (limit {limits[1]})")
    return growth[0] <= limits[0] and growth[1] <= limits[1]


def main():
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        in_fresh_process(make_survey, scratch / "warm", 100)
        met = [compare("simulated DR2", make_survey, (PAPER_STARS // 10, PAPER_STARS), (10, 10), scratch)]
        if not DATA.is_dir():
            print("No real data (set GAIASTATE_DATA): the RR Lyrae set and bulk files were not measured")
            return all(met)
        met.append(compare("real RR Lyrae", copy_rr_lyrae, (1, 10), (12, 2), scratch))
    bulk = {
        "DR2": (next((DATA / "dr2_bulk").iterdir()), 8),
        "DR3": (DATA / "layouts/dr3_bulk_arrays.csv.gz", 2000),
    }
    for release, arguments in bulk.items():
        megabytes, transits = in_fresh_process(reading_rate, *arguments)
        print(f"reading {release} bulk files: {megabytes:.0f} MB and {transits:,.0f} transits a core-second")
    return all(met)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
    else:
        sys.exit(not main())
