"""Hamiltonian Monte Carlo on a density that changes with every sweep.

PyMC's NUTS is tied to one compiled model, and its tree costs many times more than this density does.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.models.rounding import rounded

type Floats = NDArray[np.float64]
type Density = Callable[[Floats], tuple[float, Floats]]

_DIVERGENCE, _MOST_STEPS = 1000.0, 64


class Transition(NamedTuple):
    """Where a transition ended, and PyMC's statistics of it."""

    position: Floats
    energy: float
    n_steps: int
    acceptance_rate: float
    diverging: bool


def transition(
    density: Density, position: Floats, root: Floats, step_size: float, time: float, rng: np.random.Generator
) -> Transition:
    """Follow a path of about this `time`, where π/2 gives an independent draw of a standard normal.

    Args:
        root: root @ root.T is the inverse mass matrix.
    """
    step = step_size * rng.uniform(0.7, 1.3)
    steps, momentum = min(math.ceil(time / step), _MOST_STEPS), rng.standard_normal(len(position))
    moved, (value, gradient) = position, density(position)
    energy = float(momentum @ momentum / 2 - value)
    with np.errstate(over="ignore", invalid="ignore"):  # reported as a divergence
        for index in range(steps):
            momentum = momentum + (step if index else step / 2) * (gradient @ root)
            moved = moved + step * (root @ momentum)
            value, gradient = density(moved)
            if value == -math.inf:  # a user's potential forbids this place
                return Transition(position, energy, index + 1, 0.0, False)
        momentum = momentum + step / 2 * (gradient @ root)
        error = float(momentum @ momentum / 2 - value - energy)
    diverging = not error < _DIVERGENCE
    chance = 0.0 if diverging else math.exp(-max(error, 0))
    if rng.random() < chance:
        position, energy = rounded(moved), energy + error
    return Transition(position, float(rounded(energy, 10)), steps, float(rounded(chance, 10)), diverging)


def curvature(density: Density, position: Floats) -> Floats:
    """Minus the Hessian, by differences of the gradient."""
    gradient = density(position)[1]
    rows = np.array([gradient - density(position + step)[1] for step in 1e-5 * np.eye(len(position))]) / 1e-5
    return np.nan_to_num(rows + rows.T, posinf=0, neginf=0) / 2


def inverse_root(matrix: Floats) -> Floats:
    """The symmetric root of the inverse of a matrix whose eigenvalues have been made at least 1/4 in size."""
    values, vectors = np.linalg.eigh(rounded(matrix, 6))
    return (vectors / np.sqrt(np.maximum(np.abs(values), 0.25))) @ vectors.T
