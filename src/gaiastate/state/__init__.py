"""All that products need of a fit: the fitted `State`, its file, its forecast and its calibration."""

__all__: list[str] = []
