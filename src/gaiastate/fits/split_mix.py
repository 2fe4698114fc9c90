"""The SplitMix64 generator (Steele, Lea & Flood 2014), whose outputs can be had in any order."""

from typing import Any

import numpy as np
from numba.extending import register_jitable


@register_jitable(inline="always")
def split_mix(seed: Any, index: np.uint64) -> Any:
    """Output number `index`, from 0, for an unsigned 64-bit seed or an array of them."""
    mixed = seed + (index + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))
