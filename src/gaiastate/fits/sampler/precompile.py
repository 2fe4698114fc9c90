"""Fill the sampler's caches of compiled code in another process, while a first run is busy with its data."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gaiastate.parallel import core_count

if TYPE_CHECKING:
    from gaiastate.fits.sampler.arrangement import Arrangement

_running: list[subprocess.Popen[bytes]] = []


@contextmanager
def compiling_ahead(model: str) -> Iterator[None]:
    """Compile beside the block, if that is needed and a core is free; then help, and wait. Blocks may nest.

    A failure of the other process costs only time.
    """
    from gaiastate.fits.sampler.curves.filtering import filter_cells

    cached = any(Path(filter_cells.stats.cache_path).glob("filtering.filter_cells-*.nbi"))
    if not (_running or cached or core_count() < 2):
        quiet, command = subprocess.DEVNULL, [sys.executable, "-m", __name__, model]
        _running.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
    try:
        yield
        if _running and _running[0].poll() is None:
            _compile_scan()
    except BaseException:
        for process in _running:
            process.kill()
        raise
    finally:
        while _running:
            _running.pop().wait()


def _toy(model: str) -> "Arrangement":
    """A small survey that reaches every kernel."""
    from gaiastate.fits.sampler.arrangement import arrange
    from gaiastate.models.flags import Flags
    from gaiastate.models.options import MODELS

    index = np.arange(200)
    small, zero = (index % 3).astype(np.int8), np.zeros(len(index), dtype=np.float32)
    detected = (index % 50 > 9) & ((index < 150) | (small > 0))
    flags = Flags(1800 + index / 100, small, detected, index, small, zero, zero, index < 0)
    return arrange(flags, MODELS[model])


def _compile_sweep(survey: "Arrangement") -> None:
    """Sample, and throw the draws away. So the scan can be left out."""
    from gaiastate.fits.sampler.chain import Problem
    from gaiastate.fits.sampler.densities import Densities
    from gaiastate.fits.sampler.results import posterior_state
    from gaiastate.fits.sampler.sampling import Sampler
    from gaiastate.models.joint import joint_model

    class Unscanned(Densities):
        def scan(self, rates: np.ndarray, *tables: np.ndarray) -> np.ndarray:
            return np.zeros(len(rates))

    sampler = Sampler(Problem(survey, Unscanned(joint_model(survey))), seed=0, chains=1, tune=20)
    sampler.advance(2, thinning=1)
    posterior_state(sampler).probability(survey.flags)


def _compile_scan() -> None:
    """It needs no model, so whichever process is free first can take it."""
    from gaiastate.models.gaps.recursion import switching_rates
    from gaiastate.models.gaps.scan import compile_scan

    compile_scan()(np.array(switching_rates(1.0, 0.1, continuous=True)), *np.ones((3, 2, 2)))


if __name__ == "__main__":
    _compile_sweep(_toy(sys.argv[1]))
    _compile_scan()
