"""Fits of Gaia's attitude."""

__all__: list[str] = []
