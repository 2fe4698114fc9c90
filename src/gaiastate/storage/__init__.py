"""What is kept on disk: the run folder, locks, atomic writes and netCDF."""

__all__: list[str] = []
