"""The process that compiles ahead fails in silence, so its work is checked here."""

from unittest.mock import patch

import pytest
from numba import typeof

from gaiastate.fits.sampler import latent, precompile
from gaiastate.fits.sampler.densities import Densities


def test_the_toy_reaches_the_kernels_and_leaves_the_scan_for_last():
    toy = precompile._toy("full")
    with (
        patch.object(latent, "hop", wraps=latent.hop) as hop,
        patch.object(Densities, "scan", side_effect=AssertionError("scanned")),
    ):
        precompile._compile_first(toy)
        sampled = hop.call_count
        precompile._compile_last(toy)
    assert 0 < sampled == hop.call_count - 1
    assert len({tuple(map(typeof, call.args)) for call in hop.call_args_list}) == 1


def test_a_failure_in_the_block_stops_the_other_process():
    with patch("subprocess.Popen") as popen, patch.object(precompile, "_running", [popen()]) as running:
        with pytest.raises(KeyError), precompile.compiling_ahead("full"):
            raise KeyError
        assert popen().kill.call_count == 1 and not running
