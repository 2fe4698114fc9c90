"""The numbers in the default priors, as tabled in docs/models.md."""

from typing import NamedTuple

from gaiastate.models.options import ModelOptions

NEIGHBOUR_CORRELATION = 0.8
SPREAD_SIGMA = 0.35
EFFECT_SIGMA = 0.25  # of a covariate's effect times the distance between its anchors


class LogNormal(NamedTuple):
    """A log-normal prior; with a `sigma` of 0, a constant."""

    median: float
    sigma: float


class BinPrior(NamedTuple):
    """The prior of a parameter that each magnitude bin has."""

    mean: tuple[float, float]  # the normal prior of the population's mean
    spread: float  # the median of the population's standard deviation
    alone: tuple[float, float]  # the normal prior of each bin, where they are not pooled


BIN_PRIORS = {
    "level": BinPrior((1.2, 0.7), 0.4, (1.2, 1.0)),
    "log_sd": BinPrior((-0.9, 0.6), 0.3, (-0.3, 0.8)),
    "log_timescale": BinPrior((0.3, 1.2), 0.6, (0.5, 1.5)),
}


# In days. Many short outages look like a constant loss, which is the efficiency's to explain, so these
# priors keep near what real data show. A fixed length defines its family: were it free, families could
# take over one another's events, and the posterior would have several modes.
_TIME_SCALES = {
    "": (LogNormal(50.0, 1.0), LogNormal(1.0, 0.7)),
    "short_": (LogNormal(20.0, 0.7), LogNormal(0.025, 0)),
    "brief_": (LogNormal(20.0, 0.9), LogNormal(0.002, 0)),
    "row_": (LogNormal(60.0, 0.7), LogNormal(0.06, 0.4)),
    "burst_": (LogNormal(50.0, 0.7), LogNormal(0.02, 0)),
    # A short cleaned period can also be read as gaps or as cleaned rows, and chains seldom change their
    # reading, so the number of these periods cannot be estimated.
    "cleaned_": (LogNormal(45.0, 0), LogNormal(1.0, 0)),
    "cleaned_row_": (LogNormal(3.0, 0.7), LogNormal(0.015, 0.4)),
}


def time_scale_priors(family: str, options: ModelOptions) -> tuple[LogNormal, LogNormal]:
    """The priors of a family's q and r."""
    return (
        _TIME_SCALES[family] if family or options.short_gaps else (LogNormal(3.0, 1.2), LogNormal(0.05, 1.2))
    )
