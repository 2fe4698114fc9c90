"""What the columns of a star list mean: which to take, in which units, frame and epoch."""

__all__: list[str] = []
