import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real Gaia data. Without it a test is skipped, or fails under .ci/run."""
    folder = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        reason = "no real Gaia data: set GAIASTATE_DATA"
        (pytest.fail if os.environ.get("GAIASTATE_REQUIRE_DATA") else pytest.skip)(reason)
    return folder
