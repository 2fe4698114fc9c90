"""Fit the corrections to the scanning law of late 2014: python scripts/fit_law.py DATA_FOLDER

Each transit in ESA's forecasts gives two conditions: at its time the star lies on AF1, and the scan has its
position angle. The short segment in which precession starts must also meet its neighbours.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebval
from scipy.optimize import approx_fprime, least_squares

from gaiastate.spacecraft import orbit
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.directions import Stars, apparent_directions, local_triad, sky_angles, unit_vectors
from gaiastate.spacecraft.focal_plane import ARCSEC, FIELD_ANGLE
from gaiastate.spacecraft.scanning_law import CORRECTIONS_FILE, SEGMENTS, Segment, attitude


def fit(grid: pd.DataFrame, segment: Segment, degree: int, ends: np.ndarray | None = None) -> np.ndarray:
    """Chebyshev coefficients (2, degree + 1) in arcseconds. `ends` are attitudes to start and finish at."""
    rows = grid[grid["t_gaia"].between(segment.start, segment.end)]
    t = rows["t_gaia"].to_numpy()
    seen = apparent_directions(Stars(rows["ra"], rows["dec"]), t)
    east, north, _ = local_triad(*sky_angles(seen))

    def misses(flat: np.ndarray) -> np.ndarray:
        axes = quat.to_axes(attitude(segment, t, flat.reshape(2, -1)))
        x, y, _ = np.einsum("nij,nj->in", axes, seen)
        along = np.cross(axes[:, 2], seen)
        angle = np.arctan2(np.sum(along * east, 1), np.sum(along * north, 1))
        turn = (angle - np.radians(rows["scan_angle"].to_numpy()) + np.pi) % (2 * np.pi) - np.pi
        parts = [np.abs(np.arctan2(y, x)) - FIELD_ANGLE, turn]
        if ends is not None:
            own = attitude(segment, np.array([segment.start, segment.end]), flat.reshape(2, -1))
            parts.append(30 * quat.to_rotation_vector(quat.multiply(quat.inverse(ends), own)).ravel())
        return np.concatenate(parts) / ARCSEC

    best = least_squares(
        misses, np.zeros(2 * degree + 2), lambda x: approx_fprime(x, misses, 0.1), method="lm"
    )
    largest = np.abs(chebval(np.linspace(-1, 1, 200), best.x[: degree + 1])).max()
    print(f"{segment.name}: {len(t)} transits, turn up to {largest:.0f} arcsec, rms {best.fun.std():.3f}")
    return best.x.reshape(2, -1).round(4)


def main(data: Path) -> None:
    """Write the corrections and print how well they fit."""
    grid = pd.read_parquet(data / "gost" / "grid.parquet").query("t_bary < 1730")
    towards, t_bary = unit_vectors(grid["ra"], grid["dec"]), grid["t_bary"].to_numpy()
    grid["t_gaia"] = t_bary - orbit.light_time(t_bary - orbit.light_time(t_bary, towards), towards)
    poles, start, nominal = SEGMENTS[:3]
    found = {nominal.name: fit(grid, nominal, 12)}
    ends = [attitude(poles, np.array(poles.end)), attitude(nominal, np.array(start.end), found[nominal.name])]
    found[start.name] = fit(grid, start, 6, np.array(ends))
    segments = {
        name: {"about_sun": sun.tolist(), "about_spin_axis": spin.tolist()}
        for name, (sun, spin) in found.items()
    }
    text = json.dumps({"format_version": 1, "unit": "arcsec", "segments": segments}, indent=1)
    CORRECTIONS_FILE.write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
