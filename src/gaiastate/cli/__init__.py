"""Argument handling for the gaiastate command."""

__all__: list[str] = []
