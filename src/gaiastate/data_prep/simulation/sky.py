"""A made-up catalogue of variable stars, as uneven over the sky as Gaia's and filling every magnitude bin."""

import erfa
import numpy as np
import pandas as pd
from astropy_healpix import xyz_to_healpix

from gaiastate.spacecraft.directions import MAS, local_triad, sky_angles, unit_vectors

# Share of the stars, Galactic l and b of the centre, and the spread in each (degrees); others are isotropic.
_POPULATIONS = (
    (0.25, 0.0, 0.0, 75.0, 8.0),  # disc
    (0.17, 0.0, 0.0, 10.0, 7.0),  # bulge
    (0.035, 280.5, -32.9, 3.5, 3.0),  # Large Magellanic Cloud
    (0.01, 302.8, -44.3, 2.0, 1.5),  # Small Magellanic Cloud
)
_FOUND_ELSEWHERE = 0.09  # set so that a star has as many flags in DR2 as in the paper, 35.8
_ECLIPTIC_POLE = (270.0, 66.56)
_MAGNITUDES = (7.0, 13.0, 16.0, 18.0, 19.0, 20.0, 21.0, 21.2)
_FRACTION_BRIGHTER = (0.0, 0.07, 0.30, 0.52, 0.65, 0.80, 0.975, 1.0)


def _positions(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Variables are more often found where Gaia looks most often, near ecliptic latitudes of ±45°."""
    drawn = 4 * count
    longitude, latitude = rng.uniform(0, 360, drawn), np.degrees(np.arcsin(rng.uniform(-1, 1, drawn)))
    population = np.searchsorted(np.cumsum([p[0] for p in _POPULATIONS]), rng.random(drawn))
    for index, (_, l_0, b_0, l_spread, b_spread) in enumerate(_POPULATIONS):
        member = population == index
        longitude[member] = rng.normal(l_0, l_spread, member.sum())
        latitude[member] = rng.normal(b_0, b_spread, member.sum())
    ra, dec = np.degrees(erfa.g2icrs(np.radians(longitude), np.radians(latitude)))
    ecliptic_latitude = np.degrees(np.arcsin(unit_vectors(ra, dec) @ unit_vectors(*_ECLIPTIC_POLE)))
    weight = _FOUND_ELSEWHERE + np.exp(-0.5 * ((np.abs(ecliptic_latitude) - 45) / 10) ** 2)
    chosen = rng.permutation(np.argsort(rng.exponential(1 / weight))[:count])
    return ra[chosen], dec[chosen]


def draw_stars(count: int, ref_epoch: float, rng: np.random.Generator) -> pd.DataFrame:
    """True astrometry, mean magnitudes and pulsations, ordered by source_id."""
    ra, dec = _positions(count, rng)
    pixel = xyz_to_healpix(*unit_vectors(ra, dec).T, 4096, order="nested").astype(np.int64)
    mag = np.interp(rng.random(count), _FRACTION_BRIGHTER, _MAGNITUDES)
    parallax = rng.lognormal(-1.0 - 0.15 * (mag - 16), 0.7)
    stars = pd.DataFrame(
        {
            "source_id": (pixel << 35) | ((np.arange(count) + 1) << 7),
            "ra": ra,
            "dec": dec,
            "parallax": parallax,
            "pmra": rng.normal(0, 2 + 8 * parallax),
            "pmdec": rng.normal(0, 2 + 8 * parallax),
            "ref_epoch": ref_epoch,
            "phot_g_mean_mag": mag,
            "amplitude": rng.uniform(0.2, 1, count) * np.interp(mag, (17, 19.5), (0.4, 0.08)),
            "period": np.exp(rng.uniform(np.log(0.3), np.log(300), count)),
            "phase": rng.uniform(0, 2 * np.pi, count),
        }
    )
    return stars.sort_values("source_id", ignore_index=True)


def magnitudes(stars: pd.DataFrame, star: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The true G of row `star[i]` at time `t[i]`: a lopsided pulsation."""
    mean, amplitude, period, phase = (
        stars[column].to_numpy()[star] for column in ("phot_g_mean_mag", "amplitude", "period", "phase")
    )
    angle = 2 * np.pi * t / period + phase
    return mean + amplitude * np.sin(angle) * (1 + 0.6 * np.cos(angle))


def magnitude_error(mag: np.ndarray) -> np.ndarray:
    """The error of one transit's G: a floor of 2 mmag, and 0.03 at G = 20."""
    return np.hypot(0.002, 0.03 * 10 ** (0.3 * (mag - 20)))


def measured_catalogue(stars: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The stars as the archive would list them, with errors that grow with magnitude."""
    error = np.hypot(0.015, 0.4 * 10 ** (0.28 * (stars["phot_g_mean_mag"].to_numpy() - 20)))
    noise = rng.normal(0, error, (5, len(stars)))
    east, north, towards = local_triad(stars["ra"], stars["dec"])
    ra, dec = sky_angles(towards + (east * noise[0, :, None] + north * noise[1, :, None]) * MAS)
    motion = {name: stars[name] + noise[2 + i] for i, name in enumerate(("parallax", "pmra", "pmdec"))}
    errors = {f"{name}_error": error.astype(np.float32) for name in ("ra", "dec", *motion)}
    return pd.DataFrame(
        {"source_id": stars["source_id"], "ref_epoch": stars["ref_epoch"], "ra": ra, "dec": dec}
        | {name: column.astype(np.float32) for name, column in motion.items()}
        | errors
        | {"phot_g_mean_mag": stars["phot_g_mean_mag"].astype(np.float32)}
    )
