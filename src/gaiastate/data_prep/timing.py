"""Two small measured effects on transit times, which matter when a star is located from them.

Gaia turns by 1″ in 17 ms. The constants come from real DR3 light curves (scripts/fit_transit_timing.py).
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.releases import get_release

CONSTANTS_FILE = Path(__file__).with_name("timing.json")
DELAY_EPOCH = 2200.0
STRIP_START = 1200  # above this pixel, transits in row 5 lack one CCD of the nine
GATED_MAG = 12.5  # brighter stars are exposed for only the end of each CCD


@cache
def _constants() -> dict[str, Any]:
    return json.loads(CONSTANTS_FILE.read_text(encoding="utf-8"))


def photometry_delay(t: np.ndarray, ccd_row: np.ndarray, pixel: np.ndarray, mag: np.ndarray) -> np.ndarray:
    """Days from the time in a transit_id to the light curve's time, a mean over the CCDs that were read.

    Row 4 has no ninth CCD. About one transit in six lacks some other CCD and is off by 0.6 s or more.
    """
    c = _constants()
    seconds = c["delay"] + c["drift"] * (t - DELAY_EPOCH)
    seconds += c["row_4"] * (ccd_row == 4) + c["strip"] * ((ccd_row == 5) & (pixel > STRIP_START))
    return (seconds + np.interp(np.nan_to_num(mag, nan=20), c["gate_mags"], c["gates"], right=0)) / DAY


def along_scan_offset(t: np.ndarray, fov: np.ndarray) -> np.ndarray:
    """The η (arcsec) that the commanded law gives a star at the time in its transit_id; 0 where not known."""
    knots, preceding, following = np.array(_constants()["offsets"]).T
    offset = np.where(fov == 0, np.interp(t, knots, preceding), np.interp(t, knots, following))
    return np.where(offset_is_known(t), offset, 0.0)


def offset_is_known(t: np.ndarray) -> np.ndarray:
    """Whether `along_scan_offset` was measured at these times."""
    return t <= get_release("dr3").end
