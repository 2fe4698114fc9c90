"""The catalogue model fitted to rows of `gaia_source`: a calibration."""

__all__: list[str] = []
