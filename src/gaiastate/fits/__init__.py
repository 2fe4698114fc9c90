"""The paper's iterated maximum likelihood, posterior sampling, and the fitted state."""

__all__: list[str] = []
