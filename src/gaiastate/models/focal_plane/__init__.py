"""How detection depends on a transit's place in the focal plane."""

__all__: list[str] = []
