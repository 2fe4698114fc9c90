"""Reporting a measured figure against its target.

A target that the project is known to miss stays as it is, and its check is given a `KnownMiss`:

    check("calibration error", error, 0, 0.005, known=KnownMiss("calibration on quasars", 0.0054, 0.0003))

Each is listed under "Known misses" in docs/evidence.md. tests/test_known_misses.py holds that list to
the scripts, so write the three arguments as literals.
"""

from typing import NamedTuple


class KnownMiss(NamedTuple):
    """A figure's name in the evidence, its last measured value, and how much worse chance can make it."""

    name: str
    recorded: float
    allowance: float


def check(label, value, low, high, quiet=False, known=None):
    """Print the figure, or with `quiet` only a miss, and return whether it passes.

    It passes between `low` and `high`. With a `known` miss, it also passes outside them on the side of the
    recorded value, as far as that value and its allowance.
    """
    target = f"not in {low:g} to {high:g}"
    if low <= value <= high:
        passed, remark = (
            True,
            "" if known is None else f"   on target, though recorded as a miss at {known.recorded:g}",
        )
    elif known is None:
        passed, remark = False, f"   MISS: {target}"
    else:
        above = known.recorded > high
        limit = known.recorded + (known.allowance if above else -known.allowance)
        passed = bool(high < value <= limit if above else limit <= value < low)
        record = f"{known.recorded:g}, with {known.allowance:g} allowed for chance"
        remark = (
            f"   KNOWN MISS: {target}; recorded as {record}"
            if passed
            else f"   MISS: {target}, and worse than the recorded {record}"
        )
    if remark or not quiet:
        print(f"  {label}: {value:.4g}{remark}")
    return passed
