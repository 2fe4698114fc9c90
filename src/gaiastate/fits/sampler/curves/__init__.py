"""The sampler's moves of the efficiency curves."""

__all__: list[str] = []
