"""Fill the sampler's caches of compiled code in another process, while a first run is busy with its data."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gaiastate.parallel import core_count

_running: list[subprocess.Popen[bytes]] = []


@contextmanager
def compiling_ahead(model: str) -> Iterator[None]:
    """Compile beside the block, if that is needed and a core is free, and then wait. Blocks may nest.

    A failure costs only time.
    """
    from gaiastate.models.efficiency.cells import filter_cells

    cached = any(Path(filter_cells.stats.cache_path).glob("cells.filter_cells-*.nbi"))
    if not (_running or cached or core_count() < 2):
        quiet, command = subprocess.DEVNULL, [sys.executable, "-m", __name__, model]
        _running.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
    try:
        yield
    except BaseException:
        for process in _running:
            process.kill()
        raise
    finally:
        while _running:
            _running.pop().wait()


def _sample_a_toy(model: str) -> None:
    from gaiastate.fits.posterior.chain import Problem
    from gaiastate.fits.posterior.densities import Densities
    from gaiastate.fits.posterior.sampling import Sampler
    from gaiastate.models.flags import Flags
    from gaiastate.models.joint import joint_model
    from gaiastate.models.options import MODELS
    from gaiastate.models.survey import arrange

    index = np.arange(200)  # with enough misses for a lattice
    small, zero = (index % 3).astype(np.int8), np.zeros(len(index), dtype=np.float32)
    survey = arrange(
        Flags(1800 + index / 100, small, index % 50 > 9, index, small, zero, zero, index < 0), MODELS[model]
    )
    Sampler(Problem(survey, Densities(joint_model(survey))), seed=0, chains=1, tune=20).advance(2, thinning=1)


if __name__ == "__main__":
    _sample_a_toy(sys.argv[1])
