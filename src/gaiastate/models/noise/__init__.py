"""The errors of one transit, and the chance that its photometry is rejected."""

__all__: list[str] = []
