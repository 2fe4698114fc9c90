"""Gaps, efficiency and attitude: each a recursion, its PyTensor form and its PyMC model."""

__all__: list[str] = []
