"""Downloads from ESA's Gaia archive, and stars by name or id."""

__all__: list[str] = []
