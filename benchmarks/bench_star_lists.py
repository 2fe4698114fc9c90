"""A million simulated stars from file to arrays, against the code of commit 25fc1a3; and the memory it takes.

python benchmarks/bench_star_lists.py [SRC]

SRC is the `src` folder of that commit. By default it is taken from this repository's history.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.table import Table

ROOT, RELEASED, N_STARS, REPEATS = Path(__file__).parents[1], "25fc1a3", 1_000_000, 3

# As a prediction reads them. Imports are left out of the time, and other processes' share of the cores too.
READ = """
import sys, time
import astropy.io.ascii, astropy.io.fits, astropy.table, pandas
from gaiastate.products.positions import read_targets
times = []
for _ in range(int(sys.argv[2])):
    begun = time.process_time()
    count = sum(len(part.mag) for part in read_targets(sys.argv[1], None, None, 2016.0, 2048))
    times.append(time.process_time() - begun)
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(min(times), int(peak) / 1e3, count)
"""


def measure(source, path, stars=N_STARS, repeats=REPEATS):
    """The least CPU time in seconds, and the peak memory in MB."""
    command = [sys.executable, "-W", "ignore", "-c", READ, path, str(repeats)]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(source)}, stdout=subprocess.PIPE, check=True
    )
    seconds, peak, count = map(float, done.stdout.split())
    assert count == stars
    return seconds, peak


def write_lists(folder):
    """Files that both versions read, and the header and rows of each kind that only this one does."""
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
    (folder / "gaia.csv").write_text(f"{heading}\n{cells * 10}")
    (folder / "sexagesimal.csv").write_text(f"name,ra,dec\n{clock * 10}")
    (folder / "spaces.txt").write_text(f"name ra dec\n{fixed * 10}")
    whole = pd.concat([stars] * 10, ignore_index=True)
    whole.to_parquet(folder / "gaia.parquet", row_group_size=n)
    Table.from_pandas(whole).write(folder / "gaia.fits")
    rule = "-" * 80 + "\n"
    columns = "  2-  9 A8 --- Name Name\n 11- 20 F10.6 deg RAdeg RA\n 22- 31 F10.6 deg DEdeg Dec\n"
    return fixed, {
        "IPAC": "|    name|        ra|       dec|\n",
        "MRT": f"Byte-by-byte Description of file: t\n{rule}Bytes Format Units Label\n{rule}{columns}{rule}",
        "ruled": " name     ra         dec\n -------- ---------- ----------\n",
    }


def main(folder):
    if len(sys.argv) > 1:
        released = Path(sys.argv[1])
    else:
        archive = subprocess.run(
            ["git", "archive", RELEASED, "src"], cwd=ROOT, stdout=subprocess.PIPE, check=True
        )
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
        released = folder / "src"
    rows, headers = write_lists(folder)
    misses = []
    for name in ("gaia.csv", "sexagesimal.csv", "spaces.txt", "gaia.parquet", "gaia.fits"):
        (old, old_peak), (new, peak) = (measure(source, folder / name) for source in (released, ROOT / "src"))
        print(
            f"{name:16} {new:.2f} s, {peak:.0f} MB; was {old:.2f} s, {old_peak:.0f} MB; ratio {new / old:.2f}"
        )
        misses += [f"{name} is slower"] * (new > old)
    for name, header in headers.items():
        results = []
        for copies in (10, 30):
            (folder / "fixed.txt").write_text(header + rows * copies)
            results.append(measure(ROOT / "src", folder / "fixed.txt", N_STARS * copies // 10, 1))
        (seconds, peak), (_, later) = results
        print(f"{name:16} {seconds:.2f} s, {peak:.0f} MB; three times the stars, {later:.0f} MB")
        misses += [f"{name}'s memory grows"] * (later > 1.2 * peak)
    return f"MISS: {'; '.join(misses)}" if misses else 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch)))
