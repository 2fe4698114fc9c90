"""The profile and the dips, which are calibrated first and held while the posterior is sampled."""

__all__: list[str] = []
