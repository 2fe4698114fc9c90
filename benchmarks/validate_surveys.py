"""The default `run` on twenty simulated surveys that its model did not generate, with ESA's real gaps.

Each must converge, and estimate the efficiency better than the baseline. Pooled over all, its 90% intervals
must hold the truth, and each class of doubtful gap probability must agree with its frequency. The runs are
kept in $GAIASTATE_WORK, if that is set.
"""

import sys
import warnings

import numpy as np
from scipy import stats

import gaiastate
from benchmarks.checks import KnownMiss, check
from benchmarks.real_runs import work_folder
from gaiastate.fits.run_flags import read_flags
from gaiastate.models.gaps.runs import stretches_of
from gaiastate.state.stored import open_state
from gaiastate.storage.run_folder import RunFolder

# Stars and days, by seed; None is all of DR3.
SURVEYS = [
    *(
        (1000, 60),
        (1000, None),
        (30_000, 60),
        (2000, 200),
        (4000, 400),
        (6000, 90),
        (3000, 120),
        (10_000, 200),
    ),
    *(
        (1500, 700),
        (15_000, 100),
        (5000, 60),
        (8000, 300),
        (2500, 500),
        (20_000, 150),
        (1000, 300),
        (12_000, 75),
    ),
    *((6000, 250), (3000, None), (7000, 160), (30_000, None)),
]
EDGES = np.array([0.02, 0.07, 0.15, 0.3, 0.5, 0.7, 0.9, 0.98])


def coverage(state, flags, truth):
    """The share of true efficiencies inside the 90% intervals: of all, and of those in a dip."""
    true = truth.efficiency_at(flags.t, flags.mag_bin)
    _, low, high = state.summary(flags, observing=np.ones(len(true)))
    inside, usual = (low <= true) & (true <= high), np.median(truth.efficiency.iloc[:, 1:], axis=0)
    return inside.mean(), inside[true < 0.75 * usual[flags.mag_bin]].mean()


def one_survey(folder, seed, stars, days):
    """Whether it passes, its seconds, its `coverage`, and P(gap) and the truth amid each run of misses."""
    survey, run = (
        gaiastate.simulate(folder / f"sky-{seed}", stars=stars, days=days, seed=seed),
        folder / f"run-{seed}",
    )
    with warnings.catch_warnings(action="ignore", category=gaiastate.ConvergenceWarning):
        fit = gaiastate.run(survey.light_curves, run, sources=survey.sources)["posterior"]
    flags, truth, errors = read_flags(RunFolder(run)), survey.truth, []
    middle = flags.select(~truth.in_gap(flags.t) & (np.abs(flags.offset) < 160))
    # A model with no profile estimates the efficiency averaged across the scan.
    for state, scale in ((open_state(run, "paper"), truth.mean_profile), (open_state(run), 1)):
        fitted = state.probability(middle) / state.observing(middle).clip(1e-3) / scale
        errors.append(np.sqrt(np.mean((fitted - truth.efficiency_at(middle.t, middle.mag_bin)) ** 2)))
    seconds = RunFolder(run).stages()["fit-full-posterior"]["seconds"]
    print(
        f"seed {seed:2}: {stars:6,} stars, {days or 'all':>3} days: "
        f"{fit['problems'] or 'converged'} in {seconds:.0f} s; "
        f"rms error of the efficiency {errors[1]:.4f}, baseline {errors[0]:.4f}",
        flush=True,
    )
    # The misses of one run share their fate, so only one of each is a binomial trial.
    first, end = stretches_of(~flags.detected).T
    t = flags.t[(first + end) // 2]
    return (
        fit["converged"] and errors[1] < errors[0],
        seconds,
        coverage(state, middle, truth),
        state.outages[0].probability(t),
        truth.in_gap(t),
    )


def main(folder):
    passed, seconds, covered, p, in_gap = zip(
        *(one_survey(folder, seed, *size) for seed, size in enumerate(SURVEYS)), strict=True
    )
    print(
        f"{sum(passed)} of {len(passed)} pass; "
        f"the slowest fit, seed {np.argmax(seconds)}, took {max(seconds):.0f} s"
    )
    overall, in_dips = np.mean(covered, axis=0)
    known = KnownMiss("efficiencies in dips inside their 90% intervals", 0.69, 0.05)
    coverages = [
        check("share of efficiencies in their 90% intervals", overall, 0.85, 0.95),
        check("the same in dips", in_dips, 0.85, 0.95, known=known),
    ]
    level, agree = np.digitize(np.concatenate(p), EDGES), []
    counts = (
        np.bincount(level, w, len(EDGES) + 1)[1:-1] for w in (None, np.concatenate(p), np.concatenate(in_gap))
    )
    known = {0: KnownMiss("gaps seen over expected, at P(gap) from 0.02 to 0.07", 0.68, 0.1)}
    for index, (n, expected, seen) in enumerate(zip(*counts, strict=True)):
        # A binomial test, at 5% for all classes together.
        tests = [stats.binomtest(k, n, expected / n).pvalue for k in range(n + 1)]
        low, high = np.flatnonzero(np.array(tests) > 0.05 / (len(EDGES) - 1))[[0, -1]] / expected
        label = f"{n:5} runs at P(gap) = {expected / n:.3f}, {seen / n:.3f} in a gap; seen over expected"
        agree.append(check(label, seen / expected, low, high, known=known.get(index)))
    # The lowest class must be large enough to tell 4% from 15%.
    return all([*passed, *coverages, *agree]) and np.sum(level == 1) >= 150


if __name__ == "__main__":
    with work_folder() as folder:
        sys.exit(not main(folder / "surveys"))
