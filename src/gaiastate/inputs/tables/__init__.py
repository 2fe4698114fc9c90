"""From the bytes of a user's file to columns."""

__all__: list[str] = []
