"""Choose rows of `gaia_source`, and sample the catalogue model's posterior for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gaiastate.fits.catalogue.relations import fit_relations
from gaiastate.fits.catalogue.sample import Sampler
from gaiastate.fits.convergence import Convergence
from gaiastate.models.catalogue.laws import count_likelihood
from gaiastate.models.catalogue.model import Evidence, catalogue_model, surfaces
from gaiastate.models.catalogue.row import ASTROMETRY, N_DRAWS, Relations, selection
from gaiastate.models.catalogue.scans import Scans
from gaiastate.models.catalogue.share import N_NODES, Shares
from gaiastate.models.catalogue.sky import DENSITY_KNOTS, MAG_KNOTS, class_of, count_by_class
from gaiastate.state.calibration import Calibration, summarise

_MOST_PROBLEMS = 6
_ATTEMPTS = ((500, 0.85), (1500, 0.95))  # draws for each chain, and the target rate of acceptance


def spread_out(
    mag: np.ndarray, density: np.ndarray, patch: np.ndarray, most: int, in_field: int
) -> np.ndarray:
    """Mark at most `most` rows: the first of each class of magnitude and density, so that rare ones are kept.

    A choice by magnitude and place cannot bias the fit. Classes from G = 8 to 19 say little, and get fewer.

    Args:
        in_field: The most that one field may give to one class of magnitude.
    """
    classes = pd.Series(class_of(mag, density))
    allowed = classes.groupby([patch, class_of(mag, 0 * density)]).cumcount().to_numpy() < in_field
    turn = (classes[allowed].groupby(classes).cumcount() + 1) * np.where((mag > 8) & (mag < 19), 4, 1)[
        allowed
    ]
    return np.isin(np.arange(len(mag)), turn.sort_values(kind="stable").index[:most])


def fit_calibration(
    scans: Scans,
    rows: pd.DataFrame,
    counted: np.ndarray,
    draws: int | None,
    seed: int,
    elsewhere: Relations | None,
) -> tuple[Calibration, xr.DataTree]:
    """The calibration, as yet without a probe of the fit, and the sampler's trace.

    Args:
        rows: As `read_rows` gives them, one for each star of `scans`. All serve the regressions.
        counted: The rows whose `matched_transits` are fitted.
        draws: For each chain; None for as many as it takes, within a limit.
        elsewhere: As for `fit_relations`.
    """
    relations = fit_relations(scans, rows, elsewhere)
    evidence = _evidence(scans.select(counted), rows[counted], relations)
    trace, checks = Sampler(catalogue_model(evidence)).sample(_ATTEMPTS, draws, seed)
    attrs = {"release": scans.release.name, "rows": int(counted.sum()), "seed": seed} | verdict({"": checks})
    shares = _at_knots({str(name): values.to_numpy() for name, values in trace["posterior"].dataset.items()})
    n_rows = count_by_class(evidence.mag, evidence.density)
    return Calibration(shares, relations, summarise(shares), n_rows, np.zeros(0), attrs), trace


def verdict(checks: Mapping[str, Convergence], earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """What a calibration records of the convergence of some named fits, and of `earlier` ones."""
    earlier = earlier or {"max_rhat": 1.0, "min_ess": np.inf, "problems": "none"}
    problems = [f"{name}: " * bool(name) + text for name, one in checks.items() for text in one.problems]
    problems = [earlier["problems"]] * (earlier["problems"] != "none") + problems
    return {
        "converged": int(not problems),
        "max_rhat": max([earlier["max_rhat"], *(one.max_rhat for one in checks.values())]),
        "min_ess": min([earlier["min_ess"], *(one.min_ess for one in checks.values())]),
        "problems": "; ".join(problems[:_MOST_PROBLEMS] + ["and more"] * (len(problems) > _MOST_PROBLEMS))
        or "none",
    }


def _evidence(scans: Scans, rows: pd.DataFrame, relations: Relations) -> Evidence:
    """Given the count, being selected no longer depends on the share, so it enters the denominator alone."""
    matched, in_sample = relations.chances(scans)
    chosen = selection(scans, relations, in_sample[ASTROMETRY], np.ones((len(rows), N_NODES)))
    needs_parallax = rows["needs_parallax"].to_numpy()[:, None] & (chosen.parallax[:, -1:] > 0.01)
    selected = np.where(needs_parallax, chosen.parallax, chosen.published)
    likelihood = count_likelihood(matched, scans.first, rows["matched_transits"].to_numpy().astype(np.int64))
    return Evidence(scans.mag, scans.density, scans.patch, likelihood, selected)


def _at_knots(posterior: dict[str, np.ndarray]) -> Shares:
    """The functions at their knots, for `N_DRAWS` evenly spaced draws."""
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in posterior.items()}
    mag, density = np.meshgrid(MAG_KNOTS, DENSITY_KNOTS, indexing="ij")
    picks = np.linspace(0, len(flat["pivot_level"]) - 1, N_DRAWS).astype(int)
    tables = [surfaces({name: v[i] for name, v in flat.items()}, mag.ravel(), density.ravel()) for i in picks]
    return Shares._make(np.stack(tables, axis=-1).reshape(-1, *mag.shape, N_DRAWS))
