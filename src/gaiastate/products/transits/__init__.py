"""Each transit's chance of a detection, and the counts and catalogue rows that follow."""

__all__: list[str] = []
