"""A million simulated stars from file to arrays, against the library that users would read each format with.

python benchmarks/bench_star_lists.py

The peer only decodes the file, whole. We also find the columns, check and convert the cells, and must not
need more memory for three times the stars.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.table import Table

N_STARS, REPEATS = 1_000_000, 2

# Imports are left out of the time, and other processes' share of the cores too.
READ = """
import json, sys, time
import astropy.io.ascii, astropy.io.fits, h5py, pandas as pd
from astropy.table import Table
from gaiastate.products.positions import read_targets
path, times = sys.argv[1], []
for _ in range(int(sys.argv[2])):
    begun = time.process_time()
    count = eval(sys.argv[3])
    times.append(time.process_time() - begun)
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(min(times), int(peak) / 1e3, count)
"""
OURS = "sum(len(part.mag) for part in read_targets(path, None, None, 2016.0, 2048))"
PEERS = {
    "gaia.csv": "len(pd.read_csv(path))",
    "gaia.ecsv": "len(pd.read_csv(path, comment='#', sep=' '))",
    "sexagesimal.csv": "len(pd.read_csv(path))",
    "spaces.txt": "len(pd.read_csv(path, sep=r'\\s+'))",
    "ipac.tbl": "len(pd.read_csv(path, sep=r'\\s+', skiprows=1, header=None))",
    "gaia.parquet": "len(pd.read_parquet(path))",
    "gaia.fits": "len(Table.read(path).to_pandas())",
    "gaia.hdf5": "len(Table.read(path).to_pandas())",
    "gaia.json": "len(pd.DataFrame(json.load(open(path))['data']))",
}


def measure(reading, path, stars=N_STARS, repeats=REPEATS):
    """The least CPU time in seconds, and the peak memory in MB."""
    command = [sys.executable, "-W", "ignore", "-c", READ, path, str(repeats), reading]
    seconds, peak, count = map(
        float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split()
    )
    assert count == stars
    return seconds, peak


def write_lists(folder, copies):
    """Each of `PEERS`, with so many copies of a tenth of the stars."""
    rng, n = np.random.default_rng(0), N_STARS // 10
    stars = pd.DataFrame({"source_id": rng.integers(10**17, 6 * 10**18, n), "ra": rng.uniform(0, 360, n)})
    stars["dec"], stars["phot_g_mean_mag"] = rng.uniform(-90, 90, n), rng.uniform(6, 21, n).round(3)
    for name in ("parallax", "pmra", "pmdec"):
        stars[name] = rng.normal(0, 5, n).round(4)
    rows = list(zip(range(n), stars["ra"], stars["dec"], strict=True))
    fixed = "".join(f" S{i:<7} {ra:10.6f} {dec:10.6f} \n" for i, ra, dec in rows)
    clock = "".join(
        f"S {i},{i % 24}:{i % 60}:{ra / 7:.3f},{int(dec):+}:{i % 59}:{ra / 9:.2f}\n" for i, ra, dec in rows
    )
    heading, _, cells = stars.to_csv(index=False).partition("\n")
    Table.from_pandas(stars[:0]).write(folder / "gaia.ecsv", overwrite=True)
    arrays = ",".join([f"[{row}]" for row in cells.split()] * copies)
    texts = {
        "gaia.csv": f"{heading}\n{cells * copies}",
        "gaia.ecsv": (folder / "gaia.ecsv").read_text() + cells.replace(",", " ") * copies,
        "sexagesimal.csv": f"name,ra,dec\n{clock * copies}",
        "spaces.txt": f"name ra dec\n{fixed * copies}",
        "ipac.tbl": f"|    name|        ra|       dec|\n{fixed * copies}",
        "gaia.json": f'{{"metadata": {json.dumps([{"name": name} for name in stars])}, "data": [{arrays}]}}',
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    whole = pd.concat([stars] * copies, ignore_index=True)
    whole.to_parquet(folder / "gaia.parquet", row_group_size=n)
    Table.from_pandas(whole).write(folder / "gaia.fits", overwrite=True)
    Table.from_pandas(whole).write(folder / "gaia.hdf5", path="stars", overwrite=True)


def main(folder):
    write_lists(folder, 10)
    results = {name: [measure(code, folder / name) for code in (OURS, peer)] for name, peer in PEERS.items()}
    write_lists(folder, 30)
    misses = []
    for name, ((ours, peak), (theirs, their_peak)) in results.items():
        later = measure(OURS, folder / name, 3 * N_STARS, 1)[1]
        print(
            f"{name:16} {ours:.2f} s, {peak:.0f} MB; the peer {theirs:.2f} s, {their_peak:.0f} MB; "
            f"ratio {ours / theirs:.2f}; three times the stars, {later:.0f} MB"
        )
        mapped = (
            (folder / name).stat().st_size / 1e6 * name.endswith(".fits")
        )  # pages that the system may drop
        misses += [f"{name}'s memory grows"] * (later - mapped > 1.2 * peak)
    return f"MISS: {'; '.join(misses)}" if misses else 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
