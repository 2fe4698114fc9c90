"""A star's share of its transits, when its G changes.

The calibration gives the distribution F_G of the share at each G. A star keeps one rank u in all of them,
its *luck*, so at a transit with magnitude G its share is F_G⁻¹(u). Whatever makes it lose transits when it
is bright, such as a close neighbour, is taken to do so when it is faint.

Sums over u go by classes. In each, a transit has the mean of F_G⁻¹ over that class, so every transit keeps
its mean share exactly, however few the classes are.
"""

import numpy as np
from numba import njit

from gaiastate.models.catalogue.share import SHARES


@njit(cache=True, nogil=True, error_model="numpy")
def shares_by_luck(weights: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The mean share (transit, draw, class) in each class of luck, from the least to the most.

    Args:
        weights: (transit, draw, node), the probability of each of the `SHARES`.
        classes: (draw, class), the probability of each class.
    """
    result = np.zeros((*weights.shape[:2], classes.shape[1]), np.float32)
    for transit, draw in np.ndindex(weights.shape[:2]):
        node, left = 0, float(weights[transit, draw, 0])
        for k in range(classes.shape[1]):
            wanted, total = float(classes[draw, k]), 0.0
            while wanted > left and node < len(SHARES) - 1:
                total, wanted, node = total + left * SHARES[node], wanted - left, node + 1
                left = float(weights[transit, draw, node])
            total, left = total + wanted * SHARES[node], max(left - wanted, 0.0)
            result[transit, draw, k] = total / classes[draw, k] if classes[draw, k] > 0 else SHARES[node]
    return result


def draws_by_luck(draws: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One star's probabilities (transit, draw, class), and the probability (draw, class) of each class.

    The classes are the nodes of the transit whose probability depends most on luck. So a constant G gives
    the same sum as no light curve.

    Args:
        draws: (transit, draw), at a share of one.
        weights: (transit, draw, node).
    """
    mean = weights.mean(axis=1)
    variance = mean @ SHARES**2 - (mean @ SHARES) ** 2
    classes = weights[np.argmax(variance * draws.mean(axis=1) ** 2)]
    return draws[..., None] * shares_by_luck(weights, classes), classes
