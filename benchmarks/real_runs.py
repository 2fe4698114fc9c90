"""The runs of real stars that several checks share.

They lie in the folder $GAIASTATE_WORK, whose finished stages are reused, or else in a temporary one. A stage
does not know which code made it, so empty that folder after a change. The notebooks' GAIASTATE_RUN can be its
run-real, and the `--run` of scripts/build_shipped.py its run-shipped.
"""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import gaiastate

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
RR_LYRAE, SOURCES = sorted(DATA.glob("dr3_rrlyrae/epochs_*.parquet")), DATA / "dr3_rrlyrae" / "sources.csv"
QUASARS = DATA / "dr3_quasars" / "epochs.parquet"


@contextmanager
def work_folder():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("GAIASTATE_WORK") or scratch)
        folder.mkdir(parents=True, exist_ok=True)
        yield folder


def _on_attitude(files, run):
    if not DATA.is_dir():
        raise SystemExit("no real Gaia data: set GAIASTATE_DATA")
    gaiastate.prepare(files, run, sources=SOURCES, release="dr3")
    gaiastate.fit_attitude(run)
    gaiastate.prepare(files, run, sources=SOURCES, release="dr3")
    return run


def rr_lyrae_run(folder):
    """The RR Lyrae stars, prepared on their inferred attitude as `gaiastate run` does it."""
    return _on_attitude(RR_LYRAE, folder / "run-real")


def shipped_run(folder):
    """The RR Lyrae stars and the quasars, prepared as for the built-in fit."""
    return _on_attitude([*RR_LYRAE, QUASARS], folder / "run-shipped")


def quasar_run(folder):
    """The quasars, which give no attitude, prepared on the commanded law."""
    gaiastate.prepare(QUASARS, folder / "run-quasars")
    return folder / "run-quasars"
