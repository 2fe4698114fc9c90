"""The test that a posterior must pass."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from numpy.typing import NDArray

MOST_RHAT, LEAST_ESS = 1.01, 400


class Convergence(NamedTuple):
    """The worst figures over all hyperparameters."""

    max_rhat: float
    min_ess: float
    divergences: int
    problems: list[str]  # empty if converged

    def mixed(self) -> bool:
        """Whether R-hat and the effective sample size pass; more draws cannot undo a divergence."""
        return self.max_rhat <= MOST_RHAT and self.min_ess >= LEAST_ESS


def check_convergence(draws: Mapping[str, NDArray[Any]], diverging: NDArray[np.bool_]) -> Convergence:
    """Rank-normalised R-hat and bulk ESS of arrays of shape (chain, draw, ...)."""
    names = [
        name + "".join(f"[{i}]" for i in at) for name, v in draws.items() for at in np.ndindex(v.shape[2:])
    ]
    table = np.concatenate([v.reshape(*v.shape[:2], -1) for v in draws.values()], axis=2)
    with np.errstate(invalid="ignore", divide="ignore"):
        rhat = np.nan_to_num(array_stats.rhat(table, chain_axis=0, draw_axis=1), nan=99.0, posinf=99.0)
        ess = np.nan_to_num(array_stats.ess(table, chain_axis=0, draw_axis=1, method="bulk"))
    problems = []
    if rhat.max() > MOST_RHAT:
        problems.append(f"R-hat of {names[rhat.argmax()]} is {rhat.max():.3f}, above {MOST_RHAT}")
    if ess.min() < LEAST_ESS:
        problems.append(f"bulk ESS of {names[ess.argmin()]} is {ess.min():.0f}, below {LEAST_ESS}")
    if diverging.any():
        problems.append(f"{diverging.sum()} of {diverging.size} draws diverged")
    return Convergence(float(rhat.max()), float(ess.min()), int(diverging.sum()), problems)
