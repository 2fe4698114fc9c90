"""Single epochs: mock ones for any source, and why a real light curve lacks some."""

__all__: list[str] = []
