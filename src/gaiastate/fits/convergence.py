"""The test that a posterior must pass."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from numpy.typing import NDArray

MOST_RHAT, LEAST_ESS = 1.01, 400
SUMMARIES = ("gap_days", "efficiency_mean", "efficiency_sd")  # of the hidden state, in `sample_stats`


class Convergence(NamedTuple):
    """The worst figures over all watched quantities."""

    max_rhat: float
    min_ess: float
    min_tail_ess: float
    divergences: int
    problems: list[str]  # empty if converged

    def mixed(self) -> bool:
        """Whether R-hat and the effective sample sizes pass; more draws cannot undo a divergence."""
        return self.max_rhat <= MOST_RHAT and min(self.min_ess, self.min_tail_ess) >= LEAST_ESS


def check_convergence(
    draws: Mapping[str, NDArray[Any]],
    diverging: NDArray[np.bool_],
    summaries: Mapping[str, NDArray[Any]] | None = None,
) -> Convergence:
    """Rank-normalised R-hat, and bulk and tail ESS, of arrays of shape (chain, draw, ...).

    Args:
        summaries: Of the hidden state. Unlike a hyperparameter, one of these may rightly never change.
    """
    watched = {**draws, **(summaries or {})}
    names = np.array(
        [n + "".join(f"[{i}]" for i in at) for n, v in watched.items() for at in np.ndindex(v.shape[2:])]
    )
    table = np.concatenate([v.reshape(*v.shape[:2], -1) for v in watched.values()], axis=2)
    kept = np.ptp(table, axis=(0, 1)) > 0
    kept[: sum(v[0, 0].size for v in draws.values())] = True
    names, table, axes = names[kept], table[..., kept], {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(invalid="ignore", divide="ignore"):
        rhat = np.nan_to_num(array_stats.rhat(table, **axes), nan=99.0, posinf=99.0)
        bulk = np.nan_to_num(array_stats.ess(table, method="bulk", **axes))
        tail = np.nan_to_num(array_stats.ess(table, method="tail", prob=(0.05, 0.95), **axes))
    problems = []
    if rhat.max() > MOST_RHAT:
        problems.append(f"R-hat of {names[rhat.argmax()]} is {rhat.max():.3f}, above {MOST_RHAT}")
    for kind, ess in (("bulk", bulk), ("tail", tail)):
        if ess.min() < LEAST_ESS:
            problems.append(f"{kind} ESS of {names[ess.argmin()]} is {ess.min():.0f}, below {LEAST_ESS}")
    if diverging.any():
        problems.append(f"{diverging.sum()} of {diverging.size} draws diverged")
    return Convergence(
        float(rhat.max()), float(bulk.min()), float(tail.min()), int(diverging.sum()), problems
    )
