"""Simulated surveys, with their truth."""

__all__: list[str] = []
