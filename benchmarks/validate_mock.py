"""Do mock rows pass a clause as often as `SelectionFunction` says? Simulated stars, all over the sky.

SQLite applies each clause to the mocks. The stars of one mock share a draw of the model, so the sampling
error is taken from the scatter between mocks.
"""

import sys

import numpy as np
from scipy import stats

import gaiastate
from benchmarks.checks import check
from tests.populations import passing_ids, random_population

STARS, SEEDS, EDGES = 5000, range(0, 100, 4), [15, 18, 20, 20.7]
CLAUSES = {
    "dr3": [
        "",
        "parallax IS NOT NULL AND bp_rp IS NOT NULL AND ruwe < 1.4",
        "parallax_over_error > 5",
        "parallax_over_error > 3 AND ruwe < 1.1 AND visibility_periods_used > 15",
        "parallax BETWEEN 0.1 AND 2 AND pmra_error < 0.3 AND phot_g_mean_mag < 20.4",
        "bp_rp BETWEEN 0.8 AND 1.5 AND phot_bp_mean_flux_over_error > 10 "
        "AND phot_g_mean_flux_over_error > 150",
        "radial_velocity IS NOT NULL AND radial_velocity_error < 3",
        "has_xp_continuous = TRUE AND ruwe > 1.2",
    ],
    "dr4": ["parallax_over_error > 5 AND ruwe < 1.4 AND bp_rp IS NOT NULL"],
}


def main():
    stars, scores = random_population(STARS), []
    level = np.digitize(stars["phot_g_mean_mag"], EDGES)
    print(f"Passed over expected, in all and in the classes of G with edges at {EDGES}")
    for release, clauses in CLAUSES.items():
        mocks = [gaiastate.mock_catalogue(stars, seed=seed, release=release).to_pandas() for seed in SEEDS]
        for where in clauses:
            expected = np.bincount(
                level, gaiastate.SelectionFunction(where, release=release)(stars)["p_selected"]
            )
            passed = np.array(
                [np.bincount(level, stars["source_id"].isin(passing_ids(m, where))) for m in mocks]
            )
            tested = expected * len(mocks) > 100
            mean, error = passed.mean(axis=0)[tested], stats.sem(passed)[tested]
            # A class in which nearly every star passes may show no scatter at all.
            scores += [*((mean - expected[tested]) / np.hypot(error, 1 / len(mocks)))]
            total = passed.sum(axis=1) / expected.sum()
            print(f"{release}: {where or 'no cut'}\n  {total.mean():.4f} ± {stats.sem(total):.4f};", end=" ")
            print(
                *(f"{m:.3f} ± {e:.3f}," for m, e in np.transpose([mean, error] / expected[tested])),
                flush=True,
            )
    most = stats.t.isf(0.025 / len(scores), len(SEEDS) - 1)
    print(f"{len(scores)} classes, with an rms score of {np.sqrt(np.mean(np.square(scores))):.2f}")
    return check("the largest score, at 5% for all together", np.abs(scores).max(), 0, most)


if __name__ == "__main__":
    sys.exit(not main())
