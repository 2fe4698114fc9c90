"""Stars' transits as the catalogue model takes them, and the astrometric solution that they allow.

The covariance of (ra, dec, parallax, pmra, pmdec) is σ² (Σ w p a aᵀ)⁻¹, over transits with chance p and

    a = (sin ψ, cos ψ, parallax factor, τ sin ψ, τ cos ψ)

for scan angle ψ and τ years from the reference epoch. σ depends on magnitude and density. The weight w allows
for the poorer first months, and for stray sunlight, which varies with the CCD row and the spin phase.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numba import njit

from gaiastate.models.catalogue.sky import patch_of
from gaiastate.spacecraft.clocks import YEAR, year_to_t
from gaiastate.spacecraft.focal_plane import FIELD_ANGLE
from gaiastate.spacecraft.orbit import SPEED_OF_LIGHT
from gaiastate.spacecraft.releases import Release
from gaiastate.spacecraft.transits import Transits

PARAMETERS = ("ra", "dec", "parallax", "pmra", "pmdec")
ERRORS = tuple(f"{name}_error" for name in PARAMETERS)
CORRELATIONS = tuple(f"{a}_{b}_corr" for a, b in combinations(PARAMETERS, 2))
N_WEIGHT_TERMS = 10

_DATES = np.array([1690.0, 1760, 1900, 2100, 2400, 2705])  # knots of log w, which is zero at the last


class Scans(NamedTuple):
    """Some stars, with their transits in one release.

    Attributes:
        chance: (transit), of a detection at a share of one.
        in_sample: (sample, transit), the chance that astrometry, photometry and spectroscopy use a detection.
        mag, density, ra, dec: (star); see `sky`.
    """

    release: Release
    transits: Transits
    chance: np.ndarray
    in_sample: np.ndarray
    mag: np.ndarray
    density: np.ndarray
    ra: np.ndarray
    dec: np.ndarray

    @property
    def patch(self) -> np.ndarray:
        """(star), the patch of sky by which a fit groups rows into fields."""
        return patch_of(self.ra, self.dec)

    @property
    def first(self) -> np.ndarray:
        """(star + 1), the index of each star's first transit."""
        return np.searchsorted(self.transits.star, np.arange(len(self.mag) + 1))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sums (star) of a value for each transit."""
        return np.bincount(self.transits.star, values, len(self.mag))

    def select(self, keep: np.ndarray) -> "Scans":
        """The stars that a boolean array marks."""
        own = keep[self.transits.star]
        transits = self.transits.select(own)
        transits = transits._replace(star=(np.cumsum(keep) - 1)[transits.star])
        per_star = (self.mag[keep], self.density[keep], self.ra[keep], self.dec[keep])
        return Scans(
            self.release, transits, self.chance[own], self.in_sample.compress(own, axis=1), *per_star
        )


def transit_weights(found: Transits, mag: np.ndarray, weight_terms: np.ndarray) -> np.ndarray:
    """The weight w of each transit, at which the star has the magnitude `mag`.

    Args:
        weight_terms: log w at five dates; then, for faint stars, its terms in the row and the spin phase.
    """
    towards_sun = (found.t_gaia - found.t_bary) * SPEED_OF_LIGHT
    log_weight = np.interp(found.t_gaia, _DATES, np.append(weight_terms[:5], 0))
    stray = _stray_light(towards_sun, found.parallax_factor_al, found.fov, found.ccd_row, weight_terms[5:])
    return np.exp(log_weight + stray * ((mag - 14) / 5).clip(0, 1))


def unit_covariance(scans: Scans, p: np.ndarray, weight_terms: np.ndarray) -> np.ndarray:
    """The covariance (star, 5, 5) for σ = 1; NaN where the transits cannot fix five parameters.

    Args:
        p: The chance that each transit is in the solution.
        weight_terms: As for `transit_weights`.
    """
    found, angle = scans.transits, np.radians(scans.transits.scan_angle).astype(np.float32)
    weight = p * transit_weights(found, scans.mag[found.star], weight_terms)
    years = (found.t_gaia - year_to_t(scans.release.ref_epoch)) / YEAR
    terms = np.sin(angle), np.cos(angle), found.parallax_factor_al, years
    return solution_covariance(weight, terms, scans.first)


def solution_covariance(weight: np.ndarray, terms: tuple[np.ndarray, ...], first: np.ndarray) -> np.ndarray:
    """(Σ weight a aᵀ)⁻¹ for each star, from `terms` = (sin ψ, cos ψ, parallax factor, τ); NaN if singular."""
    covariance = np.linalg.inv(_information(weight, *terms, first) + 1e-9 * np.eye(5))
    covariance[~(np.trace(covariance, axis1=1, axis2=2) < 1e6)] = np.nan
    return covariance


def errors_and_correlations(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Arrays (star, 5) and (star, 10), in the order of `ERRORS` and `CORRELATIONS`."""
    errors, (a, b) = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)), np.triu_indices(5, 1)
    return errors, covariance[:, a, b] / (errors[:, a] * errors[:, b])


@njit(cache=True, nogil=True, error_model="numpy")
def _stray_light(
    towards: np.ndarray, along: np.ndarray, fov: np.ndarray, ccd_row: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """A series in the row and the Sun's azimuth, from its components towards the star and along scan."""
    result = np.empty(len(fov))
    for i in range(len(fov)):
        turn = complex(np.cos(FIELD_ANGLE), (1 - 2 * fov[i]) * np.sin(FIELD_ANGLE))
        sun = turn * complex(towards[i], along[i]) * (1 / np.sqrt(towards[i] ** 2 + along[i] ** 2))
        phase = terms[0] * sun.real + (terms[1] + terms[2] * sun.real) * sun.imag
        result[i] = phase + (terms[3] + terms[4] * sun.real) * (ccd_row[i] - 4) / 3
    return result


@njit(cache=True, nogil=True)
def _information(
    weight: np.ndarray,
    sin: np.ndarray,
    cos: np.ndarray,
    factor: np.ndarray,
    years: np.ndarray,
    first: np.ndarray,
) -> np.ndarray:
    result, a = np.zeros((len(first) - 1, 5, 5)), np.empty(5)
    for star in range(len(result)):
        for i in range(first[star], first[star + 1]):
            a[0], a[1], a[2], a[3], a[4] = sin[i], cos[i], factor[i], years[i] * sin[i], years[i] * cos[i]
            for j in range(5):
                for k in range(5):
                    result[star, j, k] += weight[i] * a[j] * a[k]
    return result
