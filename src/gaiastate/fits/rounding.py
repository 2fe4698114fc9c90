"""Rounding that lets seeded runs repeat.

Two compilations of one PyTensor graph can differ in the last bit, and NUTS amplifies that into other draws.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def rounded(values: Any, bits: int = 24) -> NDArray[np.float64]:
    """The nearest multiples of 2**-bits."""
    return np.ldexp(np.rint(np.ldexp(values, bits)), -bits)
