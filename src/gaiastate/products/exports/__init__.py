"""Files for other programs."""

__all__: list[str] = []
