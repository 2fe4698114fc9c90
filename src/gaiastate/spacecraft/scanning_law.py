"""The commanded scanning law, from its equations and two starting phases per segment.

The spin axis stays ξ = 45° from a nominal Sun at ecliptic longitude λ, and precesses about it with phase ν.
The spin phase Ω keeps the inertial rate about the spin axis at ω_z:

    dν/dλ = (σ √(S² − cos²ν) + cos ξ sin ν) / sin ξ          σ = ±1; ν is fixed where σ = 0
    dΩ/dt = ω_z − cos ξ dν/dt − sin ξ sin ν dλ/dt

Both right-hand sides depend on ν alone, so one precession loop is integrated once and then repeated.
In August and September 2014 the real law departs from the equations. There, Chebyshev series fitted by
scripts/fit_law.py add a turn about the Sun and a turn about the spin axis.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gaiastate.spacecraft.focal_plane import ARCSEC
from gaiastate.spacecraft.quaternions import about_axis, multiply

SPIN_RATE = 59.96049907 * ARCSEC * 86400  # ω_z, radians per day
SOLAR_ASPECT = np.radians(45.0)  # ξ
CORRECTIONS_FILE = Path(__file__).parent / "data" / "law_corrections.json"
_PRECESSION_SPEED = 4.220745  # S
_OBLIQUITY = np.radians(23.4392794)


class Segment(NamedTuple):
    """A span with one solution of the equations: σ is `sense`, and ν and Ω at `epoch` are in degrees."""

    name: str
    start: float
    end: float
    sense: int
    epoch: float
    precession_phase: float
    spin_phase: float


SEGMENTS = (
    Segment("ecliptic poles", 1666.4, 1694.906, 0, 1666.4, 180.0, 213.63913),
    Segment("start of precession", 1694.906, 1695.09, 0, 1666.4, 180.0, 213.63913),
    Segment("first nominal law", 1695.09, 1728.485, 1, 1695.05, 180.28673, 42.27538),
    Segment("both phases reset", 1728.485, 2595.759, 1, 1728.485, 129.42621, 181.94580),
    Segment("spin phase reset", 2595.759, 3483.9713, 1, 2595.759, 52.81777, 181.29717),
    Segment("reversed precession", 3483.9713, 3862.5195, -1, 3483.9713, 236.29039, 180.52730),
    Segment("forward precession", 3862.5195, 5493.27, 1, 3862.5195, 232.25672, 70.49350),
)
JUMPS = tuple(segment.start for segment in SEGMENTS[3:])  # the attitude is discontinuous at these times


def solar_longitude(t: np.ndarray | float) -> np.ndarray:
    """λ of the nominal Sun, in radians and not wrapped."""
    days, eccentricity = np.asarray(t) + 3652.5, 0.016709
    anomaly = np.radians(357.529 + 0.98560020 * days)
    centre = 2 * eccentricity * np.sin(anomaly) + 1.25 * eccentricity**2 * np.sin(2 * anomaly)
    return np.radians(280.458 + 0.98560911 * days) + centre + 8.16 * ARCSEC


def phases(segment: Segment, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ν and Ω in radians, not wrapped, as the equations give them."""
    nu_0, omega_0 = np.radians(segment.precession_phase), np.radians(segment.spin_phase)
    spun = omega_0 + SPIN_RATE * (t - segment.epoch)
    travelled = solar_longitude(t) - solar_longitude(segment.epoch)
    if segment.sense == 0:
        return np.full_like(t, nu_0), spun - np.sin(SOLAR_ASPECT) * np.sin(nu_0) * travelled
    longitude, turned, swept = _loop(segment.sense, nu_0)
    loops, within = np.divmod(travelled, longitude[-1])
    nu = loops * turned[-1] + np.interp(within, longitude, turned)
    sine_integral = loops * swept[-1] + np.interp(within, longitude, swept)
    return nu_0 + nu, spun - np.cos(SOLAR_ASPECT) * nu - np.sin(SOLAR_ASPECT) * sine_integral


def attitude(segment: Segment, t: np.ndarray, series: np.ndarray | None = None) -> np.ndarray:
    """Quaternions (..., 4) of one segment's law. `series` (2, n) replaces the bundled corrections."""
    nu, omega = phases(segment, t)
    series = _corrections().get(segment.name) if series is None else series
    if series is not None:
        x = 2 * (t - segment.start) / (segment.end - segment.start) - 1
        nu = nu + np.polynomial.chebyshev.chebval(x, series[0]) * ARCSEC
        omega = omega + np.polynomial.chebyshev.chebval(x, series[1]) * ARCSEC
    q = multiply(about_axis(0, _OBLIQUITY), about_axis(2, solar_longitude(t)))  # x points at the Sun
    q = multiply(q, about_axis(0, nu - np.pi / 2))
    q = multiply(q, about_axis(1, np.pi / 2 - SOLAR_ASPECT))  # z is the spin axis
    return multiply(q, about_axis(2, omega))


def _loop(sense: int, nu_0: float, steps: int = 2**14) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The change of λ, of ν and of ∫ sin ν dλ along one precession loop, by the midpoint rule."""
    turned = np.linspace(0, sense * 2 * np.pi, steps + 1)
    sine = np.sin(nu_0 + (turned[1:] + turned[:-1]) / 2)
    speed = sense * np.sqrt(_PRECESSION_SPEED**2 - 1 + sine**2) + np.cos(SOLAR_ASPECT) * sine
    step = np.sin(SOLAR_ASPECT) / speed * turned[1]
    return np.append(0, np.cumsum(step)), turned, np.append(0, np.cumsum(sine * step))


@cache
def _corrections() -> dict[str, np.ndarray]:
    segments = json.loads(CORRECTIONS_FILE.read_text(encoding="utf-8"))["segments"]
    return {
        name: np.array([turns["about_sun"], turns["about_spin_axis"]]) for name, turns in segments.items()
    }
