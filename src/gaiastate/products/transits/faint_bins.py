"""Which of a fit's magnitude bins a calibrated probability starts from.

Beyond G = 19 a fit's bins are narrow and noisy, and hold only sources that were often detected. Read as they
are, they could give a fainter star a higher chance. So a star of G ≥ 19 starts from the bin of G = 19.5.
Then, for each of two fainter bins b in turn, and at each transit,

    p ← p + w_b(G) min(p_b − p, 0),

where w_b rises linearly from 0 to 1 over a range of G. The calibration's share carries the rest of the fall.
Intervals and draws move with the same weights as the mean. docs/predictions.md explains this to users.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gaiastate.models.catalogue.sky import covers
from gaiastate.spacecraft.magnitude_bins import magnitude_bin

# Each fainter bin, and the range of G over which its weight rises.
FAINTER = {int(magnitude_bin(20.15)): (19.9, 20.3), int(magnitude_bin(20.45)): (20.4, 20.8)}


def base_bin(mag: np.ndarray) -> np.ndarray:
    """The fit's bin from which a calibration starts, or −1 for none."""
    return magnitude_bin(np.where(covers(mag), np.where(mag >= 19, 19.5, np.maximum(mag, 6)), np.nan))


def lower_to_fainter_bins(
    values: Sequence[np.ndarray],
    in_bin: Callable[[int, np.ndarray], Sequence[np.ndarray]],
    mag: np.ndarray,
    star: np.ndarray,
    constrained: np.ndarray,
) -> None:
    """Apply the rule in place.

    Args:
        values: Arrays (..., transit) in the base bins. The first is the mean p, which decides for all.
        in_bin: Gives the same arrays in a bin b, for the transits with some indices.
        mag: (star), G.
        star: (transit), indices into `mag`.
        constrained: (bin), whether the fit had enough flags there. Other bins are passed over.
    """
    for mag_bin, span in FAINTER.items():
        faint = (mag > span[0]) & covers(mag)
        if faint.any() and constrained[mag_bin] and len(index := np.flatnonzero(faint[star])):
            fainter = in_bin(mag_bin, index)
            weight = np.interp(mag, span, [0, 1])[star[index]] * (fainter[0] < values[0][index])
            for old, new in zip(values, fainter, strict=True):
                old[..., index] += weight.astype(old.dtype) * (new - old[..., index])
