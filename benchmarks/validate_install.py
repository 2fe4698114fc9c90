"""Install from a built wheel and from a git URL, outside the checkout, and use the read-only package.

Each install has a new home folder, so nothing is compiled yet. The second one's is read-only too. The git
URL installs the last commit.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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


def main(folder):
    call(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT)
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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
