"""Downloads from ESA's Gaia archive."""

__all__: list[str] = []
