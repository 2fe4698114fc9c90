"""From columns to light curves, star lists, gap lists and pointings."""

__all__: list[str] = []
