"""Which stars reach the catalogue: calibrations and maps of the sky."""

__all__: list[str] = []
