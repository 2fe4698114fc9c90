"""Fit the regressions of a published row, each to the rows that say something of it.

A regression for stars with known neighbours starts from the posterior of the one without them. A user's
regressions start from the shipped ones, which are kept where the user's rows have nothing to add.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gaiastate.fits.catalogue.laplace import Mode, Observations, conditional, expand
from gaiastate.fits.catalogue.sample import Sampled, Sampler
from gaiastate.models.catalogue.families import Number
from gaiastate.models.catalogue.features import Features, predictors_of
from gaiastate.models.catalogue.generative import RowModel
from gaiastate.models.catalogue.hierarchy import VARIABLES, Gaussian, data_of, hierarchical_model
from gaiastate.models.catalogue.published_row import BP_FLUX, G_FLUX, PERIODS, RP_FLUX
from gaiastate.models.catalogue.quantities import QUANTITIES, Quantity
from gaiastate.models.catalogue.regression import (
    COUPLING_MAGS,
    WITH_NEIGHBOURS,
    Regression,
    field_spreads,
    field_weights,
)
from gaiastate.models.catalogue.row import N_DRAWS
from gaiastate.models.catalogue.sky import MAG_CLASSES, TYPICAL_DENSITY, circle_around, count_by_class, hats
from gaiastate.models.catalogue.summary import Stars

LEAST_ROWS = 30  # for a regression, and for a field to have an effect of its own

_MOST_ROWS = {1: 60_000, 4: 20_000}  # by the family's number of predictors
_MOST_OWN_FIELDS = 100
_ATTEMPTS = ((750, 0.8), (2000, 0.9))
_LOOSENING = (
    0.3  # the part of the first prior's sd that is added to a posterior which serves as a looser prior
)
_MEASURED = {
    "density",
    "brighter",
    "past_depth",
    "cluster",
    "window_loss",
    "crowded",
}  # features that neighbours supersede


class Sample(NamedTuple):
    """Rows of `read_rows` with a `field`, and the same as stars, without their neighbours and with them."""

    rows: pd.DataFrame
    alone: Stars
    among: Stars

    def select(self, keep: np.ndarray) -> "Sample":
        """The rows that a boolean array marks."""
        return Sample(self.rows[keep], self.alone.select(keep), self.among.select(keep))


@dataclass
class _Chains:
    """Samples one regression after another, with the model that it compiled for the first."""

    draws: int | None
    seed: int
    sampler: Sampler | None = None

    def sample(self, mode: Mode, priors: tuple[Gaussian, Gaussian]) -> Sampled:
        data = data_of(mode.found, *priors)
        self.sampler = self.sampler or Sampler(hierarchical_model(data))
        for name, values in data.items():
            self.sampler.model.set_data(name, values)
        start = dict(zip(VARIABLES, (mode.coefficients, mode.log_spreads), strict=True))
        return self.sampler.sample(_ATTEMPTS, self.draws, self.seed, start)


def fit_regressions(
    model: RowModel, sample: Sample, draws: int | None, seed: int, loosen: bool = False
) -> tuple[dict[str, Regression], dict[str, Sampled]]:
    """The model's regressions, updated by some rows; and the traces of those that were sampled.

    Args:
        draws: For each chain; None for as many as it takes, within a limit.
        loosen: The model's regressions were made for other shares and relations, so they bind less.
    """
    fitted, traces, chains = dict(model.regressions), {}, _Chains(draws, seed)
    for suffix, stars in (("", sample.alone), (WITH_NEIGHBOURS, sample.among)):
        x = observed_features(model, sample.rows, stars)
        known = stars.crowding.covered | (not suffix)
        for name, quantity in QUANTITIES.items():
            if suffix and not quantity.close:
                continue
            rows, own = observations(quantity, bool(suffix), sample.rows, x, known)
            if len(rows.y) < LEAST_ROWS:
                continue
            earlier = model.regressions.get(key := name + suffix)
            priors = priors_of(quantity, bool(suffix), earlier, fitted.get(name), loosen)
            mode = expand(rows, *priors)
            traces[key] = chains.sample(mode, priors)
            fitted[key] = _regression(mode, traces[key], own, rows.field, earlier, seed)
        if not model.regressions:  # one field cannot improve on the shipped couplings
            fitted |= _coupled(
                replace(model, regressions=fitted), sample.rows[known], x.select(known), suffix
            )
    return fitted, traces


def observations(
    quantity: Quantity, neighbours: bool, rows: pd.DataFrame, x: Features, allowed: np.ndarray
) -> tuple[Observations, Features]:
    """The allowed rows that a regression is fitted to, and their features. Larger fields come first."""
    with np.errstate(invalid="ignore"):
        y = np.asarray(quantity.observed(rows), dtype=float)
        y = quantity.transformed(y[:, None], x)[:, 0] if quantity.family is Number else y
    use = allowed & np.isfinite(y) & (x["mag"] <= quantity.faintest)
    use[use] = evenly(rows[use], x["density"][use], _MOST_ROWS[quantity.family.predictors])
    _, field, sizes = np.unique(rows["field"].to_numpy()[use], return_inverse=True, return_counts=True)
    rank = np.where(sizes >= LEAST_ROWS, np.argsort(np.argsort(-sizes, kind="stable")), -1)
    x, terms = x.select(use), quantity.all_terms(neighbours)
    design, weights = x.design(terms).astype(float), field_weights(quantity, x["mag"])
    return Observations(
        quantity.family, y[use], design, predictors_of(terms), rank[field], weights, x["crowded"]
    ), x


def observed_features(model: RowModel, rows: pd.DataFrame, stars: Stars) -> Features:
    """The stars' features in the states that their rows show."""
    state = rows["parallax"].isna().to_numpy(), (rows["has_colour"] == 0).to_numpy()
    return model.features(stars).given(no_parallax=state[0], no_colour=state[1])


def evenly(rows: pd.DataFrame, density: np.ndarray, most: int) -> np.ndarray:
    """Mark at most so many rows: the first of each field and class of G and density, to keep rare ones."""
    classes = np.searchsorted(MAG_CLASSES, rows["phot_g_mean_mag"]), np.rint(3 * density)
    turn = rows.groupby([rows["field"].to_numpy(), *classes]).cumcount().to_numpy()
    return np.argsort(np.argsort(turn, kind="stable")) < most


def priors_of(
    quantity: Quantity, neighbours: bool, earlier: Regression | None, alone: Regression | None, loosen: bool
) -> tuple[Gaussian, Gaussian]:
    """Of the coefficients, and of the log spreads."""
    terms, k = quantity.all_terms(neighbours), len(quantity.field_mags)
    means, covariances = zip(*(term.prior() for term in terms), strict=True)
    mean, covariance = np.concatenate(means), block_diag(*covariances)
    spreads = Gaussian(np.append(np.full(k, np.log(0.25)), 0.5), block_diag(0.5 + 0.25 * np.eye(k), 0.7**2))
    if earlier is not None:
        known = Gaussian(earlier.log_spreads.mean(axis=0), np.cov(earlier.log_spreads.T))
        widened = earlier.root @ earlier.root.T + loosen * _LOOSENING**2 * covariance
        return Gaussian(earlier.coefficients.mean(axis=0), widened), known
    if neighbours and alone is not None:
        size = len(alone.root)
        free = np.repeat(
            [bool(_MEASURED & {curve.feature for curve in t.curves}) for t in terms], [t.size for t in terms]
        )
        mean[:size] = alone.coefficients.mean(axis=0)
        covariance[:size, :size] = (
            alone.root @ alone.root.T + (covariance * np.outer(free, free))[:size, :size]
        )
        spreads = Gaussian(alone.log_spreads.mean(axis=0), spreads.covariance / 3)
    return Gaussian(mean, covariance), spreads


def _regression(
    mode: Mode, sampled: Sampled, x: Features, field: np.ndarray, earlier: Regression | None, seed: int
) -> Regression:
    """`N_DRAWS` of the draws, moved to have the mean of all, with the effects of the largest fields."""
    chains = (sampled.trace["posterior"][name].to_numpy() for name in VARIABLES)
    beta, log_spreads = (values.reshape(-1, values.shape[-1]) for values in chains)
    picks = np.linspace(0, len(beta) - 1, N_DRAWS).astype(int)
    kept = beta[picks] + beta.mean(axis=0) - beta[picks].mean(axis=0)
    own = [field == one for one in range(min(field.max() + 1, _MOST_OWN_FIELDS))]
    return Regression(
        coefficients=kept,
        root=np.linalg.cholesky(mode.covariance),
        log_spreads=log_spreads[picks],
        coupling=earlier.coupling if earlier else np.zeros(len(COUPLING_MAGS)),
        n_rows=count_by_class(x["mag"], x["sky_density"] + TYPICAL_DENSITY)
        + (earlier.n_rows if earlier else 0),
        own_fields=np.reshape([circle_around(x["ra"][rows], x["dec"][rows]) for rows in own], (-1, 3)),
        own_effects=_effects(mode, kept, log_spreads[picks], np.random.default_rng(seed))[:, : len(own)],
    )


def _effects(mode: Mode, beta: np.ndarray, log_spreads: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draw, field, k), jointly with these draws."""
    result = []
    for coefficients, spreads in zip(beta, log_spreads, strict=True):
        mean, slope, covariance = conditional(mode.found, field_spreads(spreads, mode.found.crowded) ** 2)
        noise = np.linalg.cholesky(covariance) @ rng.standard_normal((*mean.shape, 1))
        result.append(mean - slope @ coefficients + noise[..., 0])
    return np.array(result)


def _coupled(model: RowModel, rows: pd.DataFrame, x: Features, suffix: str) -> Mapping[str, Regression]:
    """The regressions with their `coupling`: the correlation of two scores within fields."""
    laws, result = model.laws(bool(suffix)), {}
    use = rows[["parallax_error", "ruwe"]].notna().all(axis=1).to_numpy()
    rows, x = rows[use], x.select(use)
    with np.errstate(invalid="ignore"):
        error = laws.here("parallax_error", x).score(rows[["parallax_error"]].to_numpy())[:, 0]
        for column in ("ruwe", PERIODS, G_FLUX, BP_FLUX, RP_FLUX):
            name = {PERIODS: "periods", "ruwe": "good_ruwe"}.get(column, column)
            if name + suffix not in model.regressions:
                continue
            values = np.asarray(rows[column], dtype=float)[:, None]
            pairs = np.column_stack([error, laws.of_column(column, x, True).score(values)[:, 0]])
            both = np.isfinite(pairs).all(axis=1)
            if both.sum() >= LEAST_ROWS:
                scores = pd.DataFrame(pairs[both].clip(-4, 4))
                scores -= scores.groupby(rows["field"].to_numpy()[both]).transform("mean")
                a, b = scores.to_numpy().T
                product, first, second = np.array([a * b, a * a, b * b]) @ hats(x["mag"][both], COUPLING_MAGS)
                coupling = product / np.sqrt((first + 1) * (second + 1))
                result[name + suffix] = model.regressions[name + suffix]._replace(coupling=coupling)
    return result
