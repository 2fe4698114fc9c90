"""Hamiltonian Monte Carlo on a density that changes with every sweep.

PyMC's NUTS is tied to one compiled model, and its tree costs many times more than this density does.
In the neck of a funnel a step is halved, reversibly, as in WALNUTS (Bou-Rabee et al. 2025).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.rounding import rounded

type Floats = NDArray[np.float64]
type Density = Callable[[Floats], tuple[float, Floats]]

_DIVERGENCE, _MOST_STEPS = 1000.0, 64
_STEP_ERROR, _MOST_HALVINGS = 3.0, 6  # a step that changes the energy so much is halved


class _Phase(NamedTuple):
    position: Floats
    momentum: Floats
    value: float
    gradient: Floats

    @property
    def energy(self) -> float:
        return float(self.momentum @ self.momentum / 2 - self.value)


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
    steps = min(math.ceil(time / step), _MOST_STEPS)
    start = end = _Phase(position, rng.standard_normal(len(position)), *density(position))
    with np.errstate(over="ignore", invalid="ignore"):  # such a step is halved
        for index in range(steps):
            end, halvings = _smooth_step(density, end, root, step, _MOST_HALVINGS)
            forbidden = end.value == -math.inf  # by a user's potential
            diverging = not (forbidden or end.energy - start.energy < _DIVERGENCE)
            if diverging or forbidden or (halvings and not _leads_back(density, end, root, step, halvings)):
                return Transition(position, float(rounded(start.energy, 10)), index + 1, 0.0, diverging)
    chance = math.exp(-max(end.energy - start.energy, 0))
    position, energy = (
        (rounded(end.position), end.energy) if rng.random() < chance else (position, start.energy)
    )
    return Transition(position, float(rounded(energy, 10)), steps, float(rounded(chance, 10)), False)


def _smooth_step(density: Density, start: _Phase, root: Floats, step: float, most: int) -> tuple[_Phase, int]:
    """One step, halved up to `most` times until it keeps the energy; and how often that was."""
    for halvings in range(most + 1):
        end = _leapfrog(density, start, root, step / 2**halvings, 2**halvings)
        if _stands(start, end):
            break
    return end, halvings


def _leads_back(density: Density, end: _Phase, root: Floats, step: float, halvings: int) -> bool:
    """Whether the step back would be halved as often."""
    return not any(_stands(end, _leapfrog(density, end, root, -step / 2**k, 2**k)) for k in range(halvings))


def _stands(start: _Phase, end: _Phase) -> bool:
    return end.value == -math.inf or abs(end.energy - start.energy) < _STEP_ERROR


def _leapfrog(density: Density, at: _Phase, root: Floats, step: float, steps: int) -> _Phase:
    for _ in range(steps):
        momentum = at.momentum + step / 2 * (at.gradient @ root)
        position = at.position + step * (root @ momentum)
        value, gradient = density(position)
        at = _Phase(position, momentum + step / 2 * (gradient @ root), value, gradient)
        if not math.isfinite(value):
            break
    return at


def curvature(density: Density, position: Floats) -> Floats:
    """Minus the Hessian, by differences of the gradient."""
    gradient = density(position)[1]
    rows = np.array([gradient - density(position + step)[1] for step in 1e-5 * np.eye(len(position))]) / 1e-5
    return np.nan_to_num(rows + rows.T, posinf=0, neginf=0) / 2


def inverse_root(matrix: Floats) -> Floats:
    """The symmetric root of the inverse of a matrix whose eigenvalues have been made at least 1/4 in size."""
    values, vectors = np.linalg.eigh(rounded(matrix, 6))
    return (vectors / np.sqrt(np.maximum(np.abs(values), 0.25))) @ vectors.T
