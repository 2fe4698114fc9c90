"""From the states that a sampler drew at the flags to outages in continuous time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaiastate.fits.sampler.arrangement import Arrangement
from gaiastate.fits.sampler.gaps.bridges import draw_gaps, union
from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.scopes import Layer

type Floats = NDArray[np.float64]


class LayerPath(NamedTuple):
    """One draw of a layer, in little memory."""

    edges: NDArray[np.intp]  # see `MissRuns.edges`
    rates: Rates


def draw_outages(
    survey: Arrangement, draws: Sequence[dict[Layer, LayerPath]], rng: np.random.Generator
) -> dict[int, list[Floats]]:
    """By index into SCOPES, the starts and ends of the outages in each draw that holds the scope's layers."""
    flags, found = survey.flags, dict[int, list[Floats]]()
    kept = flags.detected.copy()
    kept[survey.missed] = True
    for layer, arranged in survey.by_layer.items():
        chain, paths = layer.chain(flags), [draw[layer] for draw in draws if layer in draw]
        for k in np.flatnonzero(np.diff(arranged.starts) > 1).tolist():
            t, (first, end), scope = flags.t[kept & (chain == k)], arranged.starts[k : k + 2], layer.first + k
            drawn = [
                draw_gaps(t, edges[(edges >= first) & (edges < end)] - first, rates, rng)
                for edges, rates in paths
            ]
            found[scope] = list(map(union, found[scope], drawn)) if scope in found else drawn
    return found
