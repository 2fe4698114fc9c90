"""The columns of `--catalogue`: what a star's row is expected to hold, and the chance that it has one.

The errors are those of a good five-parameter solution. In a globular cluster, or where the neighbours are
known, they are the median of all solutions by the model of a whole row, since few there may be good.
"""

import numpy as np

from gaiastate.models.catalogue.crowding import Crowding
from gaiastate.models.catalogue.cuts import Interval
from gaiastate.models.catalogue.fields import field_draws
from gaiastate.models.catalogue.generative import RowModel, n_fields
from gaiastate.models.catalogue.laws import count_column, published_laws
from gaiastate.models.catalogue.row import (
    ASTROMETRY,
    COUNTS,
    FAINTEST_PARALLAX,
    KEPT,
    N_DRAWS,
    SPECTROSCOPY,
    Relations,
    selection,
)
from gaiastate.models.catalogue.scans import CORRELATIONS, ERRORS, Scans, errors_and_correlations
from gaiastate.models.catalogue.share import Shares
from gaiastate.models.catalogue.sky import interpolate
from gaiastate.models.catalogue.summary import Stars, summarise_scans

_SOLVED = {"parallax": Interval()}
_IN_CLUSTER = (
    0.1  # the `Crowding.cluster` at which the change from one kind of error to the other is complete
)


def predict_rows(
    scans: Scans,
    shares: Shares,
    relations: Relations,
    crowding: Crowding | None = None,
    model: RowModel | None = None,
) -> dict[str, np.ndarray]:
    """The catalogue's columns for each star; and `p_published_draw` and `p_parallax_draw`, (star, draw).

    Args:
        crowding: Its losses enter the probabilities. The counts are given publication, and ignore it.
        model: With the crowding, it gives the chance of a parallax and what crowding does to the errors.
            Files of the older formats have none, and follow Gaia's rules as `selection` has them.
    """
    fields = field_draws(scans.ra, scans.dec, n_fields(_SOLVED), N_DRAWS)
    survival = 1 if crowding is None else crowding.survival(fields[..., 1])
    draws = shares.weights(scans.mag, scans.density, fields[..., 0])
    mean = np.full(N_DRAWS, 1 / N_DRAWS, np.float32) @ draws
    weights = shares.of_rows(mean, scans.mag, scans.density)
    matched, in_sample = relations.chances(scans)
    chosen = selection(scans, relations, in_sample[ASTROMETRY], weights)

    columns: dict[str, np.ndarray] = {}
    counts = _counts(scans, relations, matched, in_sample, weights) | {COUNTS[2]: chosen.periods}
    for name in COUNTS:
        columns |= dict(zip((name, f"{name}_low", f"{name}_high"), counts[name], strict=True))
    errors, correlations = errors_and_correlations(chosen.covariance)
    errors = errors * relations.sigma(scans.mag, scans.density)[:, None]
    by_node = np.stack([chosen.published, chosen.parallax], axis=-1).astype(np.float32)
    published, parallax = np.moveaxis(draws @ by_node, -1, 0).clip(0, 1) * survival
    if model is not None and crowding is not None:
        unknown = np.full(len(scans.mag), np.nan)
        stars = Stars(summarise_scans(scans, relations, chosen), crowding, scans.mag, unknown, unknown)
        parallax = published * model.among_published(stars, _SOLVED, fields, np.arange(N_DRAWS))
        weight = np.maximum(np.minimum(crowding.cluster / _IN_CLUSTER, 1), crowding.covered)
        if (some := weight > 0).any():
            errors[some] *= ((model.median_error(stars.select(some)) / errors[some, 2]) ** weight[some])[
                :, None
            ]
    solved = np.where(scans.mag <= FAINTEST_PARALLAX, 1, np.nan)
    columns |= dict(zip(ERRORS + CORRELATIONS, solved * np.vstack([errors.T, correlations.T]), strict=True))
    for name, p in (("p_published", published), ("p_parallax", parallax)):
        ordered, tail = np.sort(p, axis=1), N_DRAWS // 20
        low, high = (ordered[:, k - 1 : k + 1].mean(axis=1) for k in (tail, N_DRAWS - tail))
        columns |= {name: p.mean(axis=1), f"{name}_low": low, f"{name}_high": high, f"{name}_draw": p}
    return columns


def _counts(
    scans: Scans, relations: Relations, matched: np.ndarray, in_sample: np.ndarray, weights: np.ndarray
) -> dict[str, np.ndarray]:
    first, solution = scans.first, scans.total(in_sample[ASTROMETRY])

    def laws_of(p: np.ndarray) -> np.ndarray:
        return published_laws(p, first, weights, np.minimum(solution / np.maximum(scans.total(p), 1e-9), 1))

    spectra = in_sample[SPECTROSCOPY] * (scans.mag <= relations.faintest_spectrum)[scans.transits.star]
    laws, everything = [laws_of(p) for p in (*in_sample[:2], spectra)], np.zeros((len(weights), 2))
    counts = {
        COUNTS[0]: count_column(laws_of(matched), first, everything, 0),
        COUNTS[1]: count_column(laws[ASTROMETRY], first, everything, 0),
    }
    fraction = interpolate(relations.kept, scans.mag, scans.density)
    size = 1 / interpolate(relations.kept_correlation, scans.mag, scans.density) - 1
    for k, (name, sample, each, least) in enumerate(KEPT):
        kept = np.column_stack([fraction[:, k], 1 - fraction[:, k]]) * size[:, [k]]
        counts[name] = each * count_column(laws[sample], first, kept, least)
    return counts
