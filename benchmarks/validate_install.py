"""Install from a built wheel and from a git URL, outside the checkout, and use the read-only package.

Each install has a new home folder, so nothing is compiled yet. The second one's is read-only too. The git
URL installs the last commit. A third install takes every dependency at the lowest version that pyproject.toml
allows, and must fit, write and predict with those.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import pandas as pd
from astropy.table import Table

ROOT = Path(__file__).resolve().parents[1]


def call(*arguments, **options):
    done = subprocess.run([*map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def read_only(*folders):
    """The start of a command that cannot write to `folders`. Root ignores modes, so they are mounted."""
    prefix = ["unshare", "--map-root-user", "--mount"]
    for folder in folders:
        prefix += ["sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', folder]
    return prefix


def read_only_installs(folder):
    call(sys.executable, "-m", "venv", folder / "venv")
    pip, gaiastate = folder / "venv/bin/pip", folder / "venv/bin/gaiastate"
    for name, source in (("wheel", next(folder.glob("*.whl"))), ("git", f"git+{ROOT.as_uri()}")):
        call(pip, "install", "--quiet", "--constraint", ROOT / "constraints.txt", source)
        package, home = next(folder.glob("venv/lib/*/site-packages/gaiastate")), folder / f"{name}-home"
        home.mkdir()
        prefix = read_only(package) if name == "wheel" else read_only(package, home)
        assert subprocess.run([*prefix, "touch", package / "probe"], capture_output=True).returncode
        user = {"cwd": folder, "env": {"HOME": str(home), "PATH": os.environ["PATH"]}}
        assert "Expected detections" in call(*prefix, gaiastate, "predict", 343.7, -51.2, "--mag", 16, **user)
        begun = time.monotonic()
        demo = call(*prefix, gaiastate, "demo", "-o", name, **user)
        assert "Posterior (full): converged" in demo and "true gaps" in demo, demo
        print(f"{name}: predict and demo work; demo took {time.monotonic() - begun:.0f} s", flush=True)
        call(pip, "uninstall", "--quiet", "--yes", "gaiastate")


def lowest(folder):
    """Each bound must itself be a release, with a wheel, that the other bounds allow."""
    call(sys.executable, "-m", "venv", venv := folder / "lowest")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    bounds = [re.sub(r">=([\d.]+).*", r"==\1", line) for line in project["dependencies"]]
    assert all("==" in bound for bound in bounds), "a dependency has no lower bound"
    call(
        venv / "bin/pip", "install", "--no-compile", "--only-binary", ":all:", *bounds, *folder.glob("*.whl")
    )
    (home := folder / "lowest-home").mkdir(exist_ok=True)
    user = {"cwd": home, "env": {"HOME": str(home), "PATH": os.environ["PATH"]}}
    (home / "stars.csv").write_text("name,l,b,G\nA,10,20,15\nB,30,-40,20.5\n")
    stars = pd.read_csv(home / "stars.csv")
    stars.to_json(home / "stars.json", orient="records")
    Table.from_pandas(stars[["l", "b", "G"]]).write(home / "stars.hdf5", path="stars", overwrite=True)
    assert "Posterior (full): converged" in call(venv / "bin/gaiastate", "demo", "-o", "run", **user)
    for words in (
        "predict 10 20 --mag 15 --run run --plot a.png",
        *(f"predict -i stars.csv --catalogue -o rows.{ending}" for ending in ("fits", "parquet", "ecsv")),
        *(f"predict -i rows.{ending} --mag 18 --counts" for ending in ("fits", "parquet", "ecsv")),
        "predict -i stars.csv --like-gost -o gost",
        "predict --sky-map sky.png --mag 20 --nside 4 --frame galactic -o sky.fits",
        *(f"predict -i {path} --counts" for path in ("stars.hdf5", "stars.json")),
        "export run --format netcdf -o draws.nc",
        "compare run --model baseline --model full --held-out stars --folds 2",
    ):
        call(venv / "bin/gaiastate", *words.split(), **user)
    program = (
        "import gaiastate, pymc, arviz\nwith gaiastate.build_model('run'): arviz.summary(pymc.sample(20))"
    )
    call(venv / "bin/python", "-c", program, **user)
    print(f"lowest: the commands and pm.sample work at all {len(bounds)} lower bounds")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        call(sys.executable, "-m", "build", "--wheel", "--outdir", scratch, ROOT)
        lowest(Path(scratch))
        if sys.argv[1:] != ["lowest"]:
            read_only_installs(Path(scratch))
