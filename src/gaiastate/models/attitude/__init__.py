"""Gaia's attitude, from where and when catalogued stars crossed the focal plane.

| module | job |
|---|---|
| `observations` | each detection as a pair of uncertain directions: on the sky and in the body |
| `mekf`, `paper` | the paper's multiplicative extended Kalman filter, and the model made of it |
| `departure`, `guided` | a linear filter for the departure from the commanded law, and the model made of it |
| `interface` | what the two models have in common |
| `slices`, `quadrature` | each day's likelihood as curves, and the integral over its values |
| `population`, `density` | the PyMC model of the population of days, and its density in NumPy |
"""
