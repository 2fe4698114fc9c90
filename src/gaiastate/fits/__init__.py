"""The paper's iterative maximum likelihood, posterior sampling and the run folder."""

__all__: list[str] = []
