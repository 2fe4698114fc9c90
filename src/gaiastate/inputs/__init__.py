"""Users' files and tables: `tables` makes columns of bytes, and `readers` makes lists of columns."""

__all__: list[str] = []
