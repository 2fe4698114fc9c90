"""Regressions of the catalogue's other columns on the transits and on `matched_transits`.

These are point estimates. Thousands of rows fix them far better than one star's scatter about them.
"""

import numpy as np
import pandas as pd
from scipy.optimize import least_squares, minimize
from scipy.special import expit

from gaiastate.models.catalogue.laws import visibility
from gaiastate.models.catalogue.row import (
    ASTROMETRY,
    FAINTEST_PARALLAX,
    KEPT,
    WINDOW_CHANGE,
    Relations,
    least_periods,
    precision_terms,
    with_surplus,
)
from gaiastate.models.catalogue.scans import (
    CORRELATIONS,
    N_WEIGHT_TERMS,
    Scans,
    errors_and_correlations,
    unit_covariance,
)
from gaiastate.models.catalogue.share import SHARES
from gaiastate.models.catalogue.sky import DENSITY_KNOTS, MAG_KNOTS, hats, interpolate

_LEAST = 20  # rows for a regression; with fewer, its column is unknown
_LEAST_AT_KNOT = 2
_MOST_FOR_WEIGHTS = 1500
_PRECISE_GUESS = np.array([6.0, 0, 0, 0, 0, -2, 2])
_SHAPE = len(MAG_KNOTS), len(DENSITY_KNOTS)


def fit_relations(scans: Scans, rows: pd.DataFrame, elsewhere: Relations | None = None) -> Relations:
    """From rows as `read_rows` gives them, and the same stars' transits.

    Args:
        elsewhere: Gives the tables at magnitudes where there are no rows, and with them `window_step`.
            By default they are extrapolated.
    """
    matched, solved = (rows[f"{kind}matched_transits"].to_numpy() for kind in ("", "astrometric_"))
    expected, crossings = scans.total(scans.chance), np.diff(scans.first)
    sound = (scans.mag > 8) & (scans.mag < 17) & (np.abs(matched / expected - 1) < 0.15)
    surplus = np.clip(
        (matched - expected)[sound].sum() / ((crossings - expected)[sound].sum() + 10), 0.01, 0.5
    )
    chance = with_surplus(scans, surplus)
    totals = np.array([scans.total(chance * part) for part in scans.in_sample])
    in_sample = matched * totals / scans.total(chance)
    bright = scans.mag <= max(19, np.median(scans.mag))  # publication favours the luckier of the faint ones
    usable = min(solved[bright].sum() / in_sample[ASTROMETRY, bright].sum(), 1)

    kept = [_kept(scans, rows[k.name].to_numpy() / k.each, in_sample[k.sample], k.least) for k in KEPT]
    spectra = scans.mag[rows["rv_nb_transits"] > 0]
    astrometric = usable * chance * scans.in_sample[ASTROMETRY]
    log_error, step, weight_terms = _errors(scans, rows, astrometric, elsewhere and elsewhere.window_step)
    covariance = unit_covariance(scans, astrometric, weight_terms)
    share = solved / np.maximum(usable * totals[ASTROMETRY], 1)
    found = Relations(
        surplus=float(surplus),
        usable=float(usable),
        clustering=_clustering(scans, rows, astrometric, share),
        kept=np.stack([fraction for fraction, _ in kept], axis=-1),
        kept_correlation=np.stack([correlation for _, correlation in kept], axis=-1),
        faintest_spectrum=float(spectra.max(initial=0)),
        log_error=log_error,
        weight_terms=weight_terms,
        precise=_precise(scans, rows, covariance, share),
        window_step=step,
    )
    return found if elsewhere is None else _completed(found, elsewhere, scans, rows)


def unsampled(mag: np.ndarray) -> np.ndarray:
    """Whether each knot of magnitude has too few of these stars beside it to fix a table's value there."""
    return hats(mag, MAG_KNOTS).sum(axis=0) < _LEAST_AT_KNOT


def _completed(own: Relations, other: Relations, scans: Scans, rows: pd.DataFrame) -> Relations:
    """`own`, with the tables of `other` at the knots where a column was fitted to no rows."""

    def choose(name: str, blank: np.ndarray) -> np.ndarray:
        table = getattr(own, name)
        return np.where(blank & ~np.isnan(table), getattr(other, name), table)

    counts = np.column_stack([unsampled(scans.mag[rows[k.name] >= k.least * k.each]) for k in KEPT])[:, None]
    shallow = own.faintest_spectrum > 0 and scans.mag.max() < other.faintest_spectrum
    return own._replace(
        log_error=choose("log_error", unsampled(scans.mag[_good_solutions(scans, rows)])[:, None]),
        kept=choose("kept", counts),
        kept_correlation=choose("kept_correlation", counts),
        faintest_spectrum=other.faintest_spectrum if shallow else own.faintest_spectrum,
    )


def _surface(mag: np.ndarray, density: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A smooth table through y, by weighted least squares. The penalties count as a few typical rows."""
    design = (hats(mag, MAG_KNOTS)[:, :, None] * hats(density, DENSITY_KNOTS)[:, None]).reshape(len(y), -1)
    step, across = (np.diff(np.eye(size), axis=0) for size in _SHAPE)
    bend, level = np.diff(step / np.diff(MAG_KNOTS)[:, None], axis=0), np.ones((1, _SHAPE[1])) / _SHAPE[1]
    parts = (np.kron(bend, level), 0.3 * np.kron(step, level), 4 * np.kron(step, across))
    penalty = np.vstack([*parts, 0.7 * np.kron(np.eye(_SHAPE[0]), across)])
    weighted = design.T * (weight / weight.mean())
    return np.linalg.solve(weighted @ design + penalty.T @ penalty, weighted @ y).reshape(_SHAPE)


def _clustering(scans: Scans, rows: pd.DataFrame, p: np.ndarray, share: np.ndarray) -> float:
    """The value that gives the right total of periods, for safely published stars that lost many transits."""
    use = (share < 0.9) & (rows["astrometric_matched_transits"] >= 10) & ~rows["needs_parallax"]
    if use.sum() < _LEAST:
        return 0.0
    few, trials = scans.select(use.to_numpy()), np.linspace(0, 0.8, 5)
    given = p[use.to_numpy()[scans.transits.star]], few.transits.t_gaia, few.first, hats(share[use], SHARES)
    totals = np.array([np.nansum(visibility(*given, trial, 0)[1][0]) for trial in trials])
    return float(np.interp(-rows["visibility_periods_used"][use].sum(), -totals, trials))


def _kept(scans: Scans, count: np.ndarray, trials: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """A beta-binomial's mean and correlation by their moments, for what a count has beyond `least`."""
    use = (count >= least) & (trials >= least + 2)
    if use.sum() < _LEAST:
        return np.full(_SHAPE, np.nan), np.full(_SHAPE, np.nan)
    place, k, n = (scans.mag[use], scans.density[use]), count[use] - least, trials[use] - least
    fraction = np.clip(_surface(*place, k / n, n), 0.02, 0.99)
    p = interpolate(fraction, *place)
    excess = ((k - n * p) ** 2 / (n * p * (1 - p)) - 1) / (n - 1)
    return fraction, np.clip(_surface(*place, excess, n * p * (1 - p)), 1e-3, 0.6)


def _good_solutions(scans: Scans, rows: pd.DataFrame) -> np.ndarray:
    """The rows with a low RUWE and five parameters; or with six, at magnitudes where five are rare."""
    five = (rows["astrometric_params_solved"] != 95).to_numpy() | (scans.mag > 20.7)
    return five & ((rows["parallax_error"] > 0) & ~(rows["ruwe"] >= 1.4)).to_numpy()


def _errors(
    scans: Scans, rows: pd.DataFrame, p: np.ndarray, held: float | None
) -> tuple[np.ndarray, float, np.ndarray]:
    """The median log σ of good solutions, its step unless that is `held`, and the transits' weights.

    The weights come first, from the correlations. Least squares are then reweighted towards the median.
    """
    terms, error = np.zeros(N_WEIGHT_TERMS), rows["parallax_error"].to_numpy()
    good = _good_solutions(scans, rows) & np.isfinite(unit_covariance(scans, p, terms)[:, 0, 0])
    if good.sum() < _LEAST:
        return np.full(_SHAPE, np.nan), 0.0, terms
    correlations = rows[list(CORRELATIONS)].to_numpy()
    some = good & np.isfinite(correlations).all(axis=1)
    some &= np.cumsum(some) % -(-(some.sum() + 1) // _MOST_FOR_WEIGHTS) == 0
    few, chance = scans.select(some), p[some[scans.transits.star]]

    def misfit(trial: np.ndarray) -> np.ndarray:
        found = errors_and_correlations(unit_covariance(few, chance, trial))[1]
        return np.append(np.nan_to_num(found - correlations[some]), 0.1 * trial)

    terms = least_squares(misfit, terms, loss="soft_l1", f_scale=0.03, max_nfev=6).x
    y = np.log(error[good]) - np.log(unit_covariance(scans, p, terms)[good, 2, 2]) / 2
    place, weight = (scans.mag[good], scans.density[good]), np.ones(len(y))
    bright, step = 1.0 * (place[0] < WINDOW_CHANGE), float(held or 0)
    for _ in range(10):
        if held is None:  # regress on the part of the step that a smooth table cannot follow
            sharp = weight / weight.mean() * (bright - interpolate(_surface(*place, bright, weight), *place))
            step = float(sharp @ y / (sharp @ bright + 1))
        table = _surface(*place, y - step * bright, weight)
        weight = 1 / np.maximum(np.abs(y - step * bright - interpolate(table, *place)), 0.02)
    return table, step, terms


def _precise(scans: Scans, rows: pd.DataFrame, covariance: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Who has a parallax, of those in uncut samples that pass the tests of G and of visibility periods."""
    use = ~rows["needs_parallax"] & (rows["visibility_periods_used"] >= least_periods(scans.release.name))
    use = use.to_numpy() & (scans.mag <= FAINTEST_PARALLAX)
    design = np.column_stack([precision_terms(scans, covariance), np.log(np.clip(share, 1e-3, 1))])[use]
    passed = rows["parallax"].notna().to_numpy()[use]

    def loss(trial: np.ndarray) -> tuple[float, np.ndarray]:
        odds, prior = design @ trial, (trial - _PRECISE_GUESS) / 2
        value = np.sum(np.logaddexp(0, odds) - passed * odds) + prior @ prior / 2
        return value, design.T @ (expit(odds) - passed) + prior / 2

    return minimize(loss, _PRECISE_GUESS, jac=True).x
