"""Install from a built wheel and from a git URL, outside the checkout, and use the read-only package."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def call(*arguments, **options):
    return subprocess.run(
        [*map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


def read_only(package):
    """The start of a command that runs with `package` read-only. Root ignores modes, so it gets a mount."""
    if os.geteuid():
        call("chmod", "-R", "a-w", package)
        return []
    return ["unshare", "--mount", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', package]


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        call(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT)
        call(sys.executable, "-m", "venv", folder / "venv")
        pip, gaiastate = folder / "venv/bin/pip", folder / "venv/bin/gaiastate"
        for name, source in (("wheel", next(folder.glob("*.whl"))), ("git", f"git+{ROOT.as_uri()}")):
            call(pip, "install", "--quiet", "--constraint", ROOT / "constraints.txt", source)
            package = next(folder.glob("venv/lib/*/site-packages/gaiastate"))
            prefix, before = read_only(package), sorted(package.rglob("*"))
            assert "p_detect" in call(
                *prefix, gaiastate, "predict", 343.7153, -51.1956, "--mag", 16, cwd=folder
            )
            assert "true gaps" in call(*prefix, gaiastate, "demo", "-o", name, cwd=folder)
            assert sorted(package.rglob("*")) == before
            call("chmod", "-R", "u+w", package)
            call(pip, "uninstall", "--quiet", "--yes", "gaiastate")
            print(f"from the {name}: predict and demo work with the package read-only", flush=True)


if __name__ == "__main__":
    main()
