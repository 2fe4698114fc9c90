"""The named models, as options of one builder."""

from dataclasses import dataclass, fields

from gaiastate.errors import InputError


@dataclass(frozen=True)
class ModelOptions:
    """Departures from Section 4 of the paper, in the order that they are climbed."""

    continuous: bool = False  # gaps are a Markov process in continuous time
    means: bool = False  # each bin's efficiency reverts to its own level, not to 50%
    pooled: bool = False  # the bins' parameters are partly pooled along magnitude
    profile: bool = False  # detection depends on the field, the CCD row and the place across it
    row_dips: bool = False  # each CCD row has outages of its own
    samples: bool = False  # light curves that were cleaned of rejected epochs lose more
    crowding: bool = False  # detection depends on how crowded the two fields are; needs `profile`


OPTION_NAMES = tuple(field.name for field in fields(ModelOptions))
MODELS = {
    "paper": ModelOptions(),
    "hierarchical": ModelOptions(continuous=True, means=True, pooled=True),
    "full": ModelOptions(**dict.fromkeys(OPTION_NAMES, True)),
}
DEFAULT_MODEL = "full"


def model_options(name: str) -> ModelOptions:
    """The options of a named model."""
    if name not in MODELS:
        raise InputError(f"unknown model {name!r}; choose from {', '.join(MODELS)}")
    return MODELS[name]
