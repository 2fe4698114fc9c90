"""The process that compiles ahead fails in silence, so its work is checked here."""

from unittest.mock import patch

import pytest

from gaiastate.fits.sampler import efficiency_block, precompile
from gaiastate.fits.sampler.densities import Densities


def test_the_toy_reaches_the_kernels_and_leaves_the_scan_for_last():
    with (
        patch.object(efficiency_block, "transport", wraps=efficiency_block.transport) as transport,
        patch.object(Densities, "scan", side_effect=AssertionError("scanned")),
    ):
        precompile._compile_sweep(precompile._toy("full"))
        precompile._compile_scan()
    assert transport.called


def test_a_failure_in_the_block_stops_the_other_process():
    with patch("subprocess.Popen") as popen, patch.object(precompile, "_running", [popen()]) as running:
        with pytest.raises(KeyError), precompile.compiling_ahead("full"):
            raise KeyError
        assert popen().kill.call_count == 1 and not running
