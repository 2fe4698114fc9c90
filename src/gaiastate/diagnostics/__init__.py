"""Convergence checks, model comparison, plots and the report."""

__all__: list[str] = []
