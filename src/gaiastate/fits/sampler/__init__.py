"""The blocked sampler of the gaps and the efficiency."""

__all__: list[str] = []
