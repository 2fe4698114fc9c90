"""From the chances of single transits to an ordinary star's row of the catalogue."""

__all__: list[str] = []
