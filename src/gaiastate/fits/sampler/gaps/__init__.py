"""The sampler's moves of the two-state chains: gaps, outages of rows, and bursts."""

__all__: list[str] = []
