"""One chain's gaps, outages and efficiency curves, and what each implies for the others' likelihoods."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from gaiastate.models.efficiency.cells import Counts, Filtered, draw_paths
from gaiastate.models.gaps.recursion import Rates
from gaiastate.models.gaps.runs import draw_gaps, draw_states, log_gap_odds
from gaiastate.models.gaps.scan import flip_states
from gaiastate.models.gaps.scopes import SCOPES
from gaiastate.models.survey import Survey

type Floats = NDArray[np.float64]
type Singles = NDArray[np.float32]


class Latent:
    """Starts with no gaps, and with a constant efficiency in each bin."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.states = {chain: np.zeros(len(s.runs.flag), dtype=bool) for chain, s in survey.switches.items()}
        self.weights = {chain: switch.layout.weights.copy() for chain, switch in survey.switches.items()}
        self.silenced = np.zeros(len(survey.slot), dtype=np.int8)  # by how many chains, for each miss
        self.chance = survey.typical_chance.copy()  # of each miss, if no chain silences it
        self.counts = Counts(survey.hits, np.zeros_like(survey.hits), survey.cell_days)
        self.counts.misses.flat = np.bincount(survey.slot, minlength=survey.hits.size)
        self.x = self.miss = np.empty((0, 0), dtype=np.float32)

    def data(self) -> dict[str, Any]:
        """The values of the PyMC model's data."""
        layout = self.survey.switches[0].layout
        miss_chance = np.ones(layout.dt.shape)
        elsewhere = self.silenced[layout.miss] > self.states[0][layout.miss]
        miss_chance.flat[layout.place] = np.where(elsewhere, 1, self.chance[layout.miss])
        data = {"dt": layout.dt, "possible_in_gap": layout.possible_in_gap, "miss_chance": miss_chance}
        for chain, weights in self.weights.items():
            name = f"{SCOPES[chain].family}transitions"
            data[name] = data.get(name, 0) + weights
        return data | self.counts._asdict() | {"cell_days": np.array(self.counts.cell_days)}

    def _chance_for(self, chain: int) -> Singles:
        """The chance of each of a chain's misses while it is on: 1 where another chain is off."""
        misses = self.survey.switches[chain].misses
        if len(self.states) == 1:
            return self.chance
        return np.maximum(self.chance[misses], self.silenced[misses] > self.states[chain])

    def family_likelihood(self, family: str) -> tuple[Floats, Callable[[Rates], float]]:
        """With a family's paths summed out: the weights of no outage, and the log-odds of the rest."""
        members = {c: s for c, s in self.survey.switches.items() if SCOPES[c].family == family}
        parts = [(switch.runs, self._chance_for(chain)) for chain, switch in members.items()]
        weights = np.sum([switch.layout.weights for switch in members.values()], axis=0)
        return weights, lambda rates: sum(log_gap_odds(*part, rates) for part in parts)

    def draw_switches(
        self, rates: Callable[[str], Rates], rng: np.random.Generator, turn: int | None = None
    ) -> None:
        """Draw each chain given the others and the curves, then which misses the efficiency must explain.

        Args:
            rates: Gives a family's rates. It is called just before that family's chains are drawn.
            turn: Counts the sweeps, so that runs can take turns. By default all are drawn.
        """
        for family in self.survey.families():
            self._draw_family(family, rates(family), rng, turn)
        _count_misses(
            self.survey.slot, self.survey.survival, self.chance, self.silenced, self.counts.misses, rng
        )

    def _draw_family(self, family: str, rates: Rates, rng: np.random.Generator, turn: int | None) -> None:
        for chain, switch in self.survey.switches.items():
            if SCOPES[chain].family != family:
                continue
            state, drawn = self.states[chain], self.states[chain].copy()
            chosen = switch.runs.indices() if turn is None else switch.turns[turn % len(switch.turns)]
            draw_states(switch.runs, self._chance_for(chain), rates, rng, chosen, drawn)
            changed = np.flatnonzero(drawn != state)
            flip_states(switch.runs, switch.layout.free, self.weights[chain], state, changed)
            where = changed if isinstance(switch.misses, slice) else switch.misses[changed]
            self.silenced[where] += np.where(state[changed], 1, -1).astype(np.int8)

    def draw_curves(self, filtered: Filtered, rng: np.random.Generator) -> None:
        """Draw x from the filter's result for the present counts."""
        self.x, self.miss = draw_paths(filtered, rng)
        _miss_chances(self.survey.slot, self.survey.survival, self.miss, self.chance)

    def draw_intervals(
        self, chain: int, rates: Callable[[str], Rates], rng: np.random.Generator
    ) -> NDArray[np.float64]:
        """The starts and ends of one chain's present gaps, in continuous time."""
        switch = self.survey.switches[chain]
        return draw_gaps(switch.t, switch.runs, self.states[chain], rates(SCOPES[chain].family), rng)


@njit(cache=True, nogil=True)
def _miss_chances(slot: NDArray[np.int32], survival: Singles, miss: Singles, chance: Singles) -> None:
    flat = miss.reshape(-1)
    for i in range(len(slot)):
        chance[i] = (np.float32(1) - survival[i]) + survival[i] * flat[slot[i]]


@njit(cache=True, nogil=True)
def _count_misses(
    slot: NDArray[np.int32],
    survival: Singles,
    chance: Singles,
    silenced: NDArray[np.int8],
    misses: Singles,
    rng: np.random.Generator,
) -> None:
    """Count the misses that no chain silenced and that, by a draw, the profile did not lose."""
    flat = misses.reshape(-1)
    flat[:] = 0
    for i in range(len(slot)):
        if not silenced[i]:
            flat[slot[i]] += survival[i] == 1 or rng.random() * chance[i] > 1 - survival[i]
