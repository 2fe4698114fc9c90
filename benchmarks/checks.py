"""Reporting a measured figure against its bounds."""


def check(label, value, low, high, quiet=False):
    """Print the figure, or with `quiet` only a miss, and return whether it is within the bounds."""
    passed = bool(low <= value <= high)
    if not (quiet and passed):
        print(f"  {label}: {value:.4g}{'' if passed else f'   MISS: not in {low:g} to {high:g}'}")
    return passed
