"""The named models, as options of one builder."""

from dataclasses import dataclass, fields

from gaiastate.errors import InputError

CELL_DAYS = 1 / 48  # the time cells of every fit's results
SLOW_CELLS = 12  # with `long_cells`, x is constant for this many cells: one revolution


@dataclass(frozen=True)
class ModelOptions:
    """Departures from Section 4 of the paper, in the order that they are climbed."""

    mean_bins: bool = False  # a flag's bin is that of its star's other epochs, whatever its own outcome
    continuous: bool = False  # gaps are a Markov process in continuous time
    means: bool = False  # each bin's efficiency reverts to its own level, not to 50%
    pooled: bool = False  # the bins' parameters are partly pooled along magnitude
    profile: bool = False  # detection depends on the field, the CCD row and the place across it
    drift: bool = False  # and on how fast stars drift across scan; needs `profile`
    row_dips: bool = False  # each CCD row has outages of its own
    short_gaps: bool = False  # two more chains of gaps, which last minutes; needs `continuous`
    long_cells: bool = False  # x is constant for a revolution, not for half an hour
    bursts: bool = False  # each bin has outages of its own
    samples: bool = False  # light curves that were cleaned of rejected epochs lose more
    crowding: bool = False  # detection depends on how crowded the two fields are; needs `profile`
    dips: bool = False  # the efficiency has sudden dips that several bins share

    @property
    def stride(self) -> int:
        """The number of cells over which x is constant."""
        return SLOW_CELLS if self.long_cells else 1


OPTION_NAMES = tuple(field.name for field in fields(ModelOptions))
MODELS = {
    "paper": ModelOptions(),
    "hierarchical": ModelOptions(mean_bins=True, continuous=True, means=True, pooled=True),
    "full": ModelOptions(**dict.fromkeys(OPTION_NAMES, True)),
}
DEFAULT_MODEL = "full"


def model_options(name: str) -> ModelOptions:
    """The options of a named model."""
    if name not in MODELS:
        raise InputError(f"unknown model {name!r}; choose from {', '.join(MODELS)}")
    return MODELS[name]
