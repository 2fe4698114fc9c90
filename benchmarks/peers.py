"""Runs code against other Gaia packages, such as scanninglaw and gaiaunlimited, in their own environment.

The environment is $GAIASTATE_PEERS, or build/peers, and is made with pip if it is missing. The packages get
only gaiastate's exports: astroquery, which calls ESA when it is imported, is replaced, and so are their
downloads.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

_PACKAGES = ("gaiaunlimited==0.3.3", "scanninglaw==1.1.1")
_OFFLINE = """
import json, socket, sys, types
for name in ("astroquery", "astroquery.gaia"):
    sys.modules[name] = types.ModuleType(name)
sys.modules["astroquery.gaia"].Gaia = sys.modules["astroquery.gaia"].GaiaClass = types.SimpleNamespace()
def refuse(*args, **kwargs):
    raise RuntimeError("the peer packages must not use the network")
socket.getaddrinfo = socket.socket.connect = refuse
"""


def peer_python(packages=_PACKAGES):
    """The environment's interpreter, once it has these packages."""
    folder = Path(os.environ.get("GAIASTATE_PEERS", Path(__file__).parents[1] / "build" / "peers"))
    python = folder / "bin" / "python"
    if not all(any(folder.glob(f"lib/*/site-packages/{p.replace('==', '-')}.dist-info")) for p in packages):
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
    return python


def run_json(python, code, folder):
    """Run code in `folder`, and return the JSON on the last line that it prints."""
    environment = os.environ | {"HOME": str(folder), "GAIAUNLIMITED_DATADIR": str(folder)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    done = subprocess.run([python, "-c", code], cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def run_peer(code, folder, packages=_PACKAGES):
    """`run_json` in the peers' environment, offline."""
    return run_json(peer_python(packages), _OFFLINE + code, folder)
