"""What astronomers take away: predictions and exports."""

__all__: list[str] = []
