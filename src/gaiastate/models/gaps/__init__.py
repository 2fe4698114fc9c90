"""The two-state chains that switch detection off: gaps, and outages of single CCD rows."""

__all__: list[str] = []
