"""The paper's iterated maximum likelihood."""

__all__: list[str] = []
