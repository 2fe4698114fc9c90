"""Make the bundled orbit: python scripts/fit_orbit.py DATA_FOLDER

Until JPL's ephemeris ends, the states are JPL's. After that Gaia's offset from the L2 point is a spline,
fitted to the light travel times in ESA's forecasts. Their times at Gaia come from the package, and depend on
the orbit only through aberration, so a second run changes the result by a few kilometres.
"""

import sys
from pathlib import Path

import erfa
import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, CubicHermiteSpline

from gaiastate.spacecraft import orbit
from gaiastate.spacecraft.clocks import DAY, JD_ZERO, t_to_tdb
from gaiastate.spacecraft.directions import unit_vectors

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.gost import match_grid

STEP = 4.0
KNOT_SPACING = 20.0
MOON_SHARE = 0.0121506  # of the mass of the Earth and Moon


def near_l2(t: np.ndarray) -> np.ndarray:
    """Position and velocity (n, 6) of a point 1% farther from the Sun than the Earth-Moon barycentre."""
    heliocentric, barycentric = erfa.epv00(JD_ZERO, t_to_tdb(t))
    moon = erfa.moon98(JD_ZERO, t_to_tdb(t))
    return np.hstack([barycentric[k] + 0.01 * heliocentric[k] + 1.01 * MOON_SHARE * moon[k] for k in "pv"])


def main(data: Path) -> None:
    """Write the states and print how well they fit."""
    table = pd.read_parquet(data / "ephemeris" / "gaia_horizons.parquet")
    tdb = table["jd_tdb"].to_numpy() - JD_ZERO
    horizons = CubicHermiteSpline(tdb, table[["x", "y", "z"]], table[["vx", "vy", "vz"]])
    t = np.arange(1660.0, 5501.0, STEP)
    known = t_to_tdb(t) <= tdb[-1]
    states = np.hstack([horizons(t_to_tdb(t)), horizons(t_to_tdb(t), 1)])

    join = t[known][-1]
    knots = np.arange(join - 8 * KNOT_SPACING, t[-1] + 5 * KNOT_SPACING, KNOT_SPACING)
    size = len(knots) - 6
    basis = BSpline(knots, np.eye(size), 5)
    grid = match_grid(data).query("found and in_gost and t_gaia > @join")
    u, when = unit_vectors(grid["ra"], grid["dec"]), grid["t_gaia"].to_numpy()
    wanted = (grid["gost_t_bary"].to_numpy() - when) * orbit.SPEED_OF_LIGHT - np.sum(
        near_l2(when)[:, :3] * u, 1
    )
    design = (basis(when)[:, :, None] * u[:, None, :]).reshape(len(u), -1)
    # JPL's last weeks, heavily weighted, make the two parts meet.
    overlap = np.arange(join - 40, join, 0.25)
    anchor = horizons(t_to_tdb(overlap)) - near_l2(overlap)[:, :3]
    rows = np.vstack([design, 10 * np.kron(basis(overlap), np.eye(3))])
    solution = np.linalg.lstsq(rows, np.append(wanted, 10 * anchor), rcond=1e-6)[0]
    offset = BSpline(knots, solution.reshape(size, 3), 5)
    states[~known] = near_l2(t[~known]) + np.hstack([offset(t[~known]), offset(t[~known], 1)])

    np.save(orbit.STATES_FILE, np.column_stack([t, states]))
    misses = np.abs(design @ solution - wanted) / orbit.SPEED_OF_LIGHT * DAY * 1e3
    print(
        f"after t = {join}: light time off by {np.median(misses):.1f} ms, 99% {np.quantile(misses, 0.99):.1f}"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
