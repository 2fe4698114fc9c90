"""Gaia's attitude, data gaps and detection efficiency, inferred from its public light curves."""

__all__: list[str] = []
