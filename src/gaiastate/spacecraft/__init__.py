"""What is known beforehand: clocks, releases, orbit, commanded law, focal plane, transit search."""

__all__: list[str] = []
