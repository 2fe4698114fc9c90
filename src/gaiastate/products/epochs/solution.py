"""Five-parameter solutions of epoch astrometry, by weighted least squares.

A transit at scan angle ψ, τ years from the reference epoch and with parallax factor f, measures

    x = (Δα* + τ μ_α*) sin ψ + (Δδ + τ μ_δ) cos ψ + f ϖ

Gaia's own solutions treat each CCD as a measurement. Ours have the means of a transit's n CCDs, which give
the same parameters and errors. The scatter about those means adds a χ² with Σ (n − 1) degrees of freedom:

    ruwe² = (χ² of the means + χ² within transits) / (Σ n − 5)

Errors are multiplied by `ruwe` where it is above 1, in place of the catalogue's excess noise. No outlier is
left out.
"""

from typing import NamedTuple

import numpy as np

from gaiastate.models.catalogue.laws import PERIOD_GAP
from gaiastate.models.catalogue.scans import (
    CORRELATIONS,
    ERRORS,
    errors_and_correlations,
    solution_covariance,
)
from gaiastate.products.positions import Columns
from gaiastate.spacecraft.clocks import YEAR
from gaiastate.spacecraft.directions import MAS, Stars, local_triad, sky_angles


class Abscissae(NamedTuple):
    """Along-scan measurements, in order of star and time.

    Attributes:
        x, error: In mas, from the star's given position.
        angle, factor, years: ψ in radians, f and τ.
        ccds: n.
    """

    star: np.ndarray
    x: np.ndarray
    error: np.ndarray
    angle: np.ndarray
    factor: np.ndarray
    years: np.ndarray
    ccds: np.ndarray


def partials(angle: np.ndarray, factor: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The derivatives (5, transit) of x by Δα*, Δδ, ϖ, μ_α* and μ_δ."""
    sin, cos = np.sin(angle), np.cos(angle)
    return np.array([sin, cos, factor, years * sin, years * cos])


def solve(data: Abscissae, stars: Stars, least_periods: int, z: np.ndarray) -> Columns:
    """Each star's solution under the names of `gaia_source`; NaN with fewer than `least_periods`.

    Args:
        z: (star), the standard normal deviate of the χ² within transits.
    """

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(data.star, values, len(stars))

    first = data.star.searchsorted(np.arange(len(stars) + 1))
    periods = total(
        (np.diff(data.years, prepend=0) > PERIOD_GAP / YEAR) | (np.diff(data.star, prepend=-1) > 0)
    )
    a, weight = partials(data.angle, data.factor, data.years), data.error**-2.0
    covariance = solution_covariance(weight, (*a[:3], data.years), first)
    covariance[periods < least_periods] = np.nan
    fitted = np.einsum("sij,js->is", covariance, [total(row * weight * data.x) for row in a])
    chi2 = total(weight * (data.x - np.einsum("it,it->t", a, fitted[:, data.star])) ** 2)

    within = np.maximum(total(data.ccds - 1), 1)
    spread = 2 / (9 * within)  # Wilson and Hilferty: the cube root of a χ² is nearly normal
    chi2 = chi2 + within * (1 - spread + z * np.sqrt(spread)) ** 3
    ruwe = np.sqrt(np.where(periods < least_periods, np.nan, chi2) / np.maximum(total(data.ccds) - 5, 1))

    east, north, towards = local_triad(stars.ra, stars.dec)
    ra, dec = sky_angles(towards + MAS * (east * fitted[0, :, None] + north * fitted[1, :, None]))
    errors, correlations = errors_and_correlations(covariance)
    quality = [*errors.T * np.maximum(ruwe, 1), *correlations.T, ruwe]
    return {
        **dict(zip(("ra", "dec", "parallax", "pmra", "pmdec"), (ra, dec, *fitted[2:]), strict=True)),
        **dict(zip((*ERRORS, *CORRELATIONS, "ruwe"), np.array(quality, np.float32), strict=True)),
        "astrometric_matched_transits": np.diff(first),
        "visibility_periods_used": periods.astype(int),
    }
