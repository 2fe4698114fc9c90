"""The PyMC term and the grid against calls of their selection function, and the term's fits to mocks.

python benchmarks/validate_selection_function.py [term] [grid] [slopes] [many]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import healpy
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from bench_predict import random_stars
from checks import KnownMiss, check
from scipy.special import logsumexp, ndtr, ndtri

import gaiastate

USUAL = "parallax IS NOT NULL AND bp_rp IS NOT NULL AND ruwe < 1.4"
SHARP = "visibility_periods_used >= 15 AND parallax_error < 0.3"
CLAUSES = {  # and the range of G in which each does something
    USUAL: (14, 21),
    "parallax_over_error > 5 AND phot_g_mean_mag < 19": (12, 19.1),
    "radial_velocity IS NOT NULL": (8, 16.5),
    SHARP: (16, 21),
}
N_MOCKS, N_MANY, SLOPE, BRIGHT, FAINT = 50, 300, 0.3, 19, 21
SHAPE = 20, 150  # places, and true stars at each
STEPS = BRIGHT + (FAINT - BRIGHT) * (np.arange(40) + 0.5) / 40
FIELD = 110.23, 1.81  # Saurer 1, which Gaia seldom scanned


def compare(means, intervals, table, worst, known):
    """Print the errors of some means and of the ends (2, point) of their intervals."""
    error, true = np.abs(means - table[0]), np.array(table[1:])
    wide = np.ptp(true, axis=0) > 0.02
    print(f"  error of the mean: average {error.mean():.4f}, greatest {error.max():.3f}")
    print(f"  error of the interval's ends: average {np.abs(intervals - true).mean():.4f}")
    ratio = np.ptp(intervals, axis=0)[wide] / np.ptp(true, axis=0)[wide]
    print(f"  ratio of widths over 0.02, 5 to 95%: {np.quantile(ratio, [0.05, 0.95]).round(2)}")
    return [
        check("99th percentile of the mean's error", np.quantile(error, 0.99), 0, worst, known=known),
        check("median ratio of widths", np.median(ratio), 0.85, 1.15),
    ]


def term():
    """Over the nuisances' prior, at random stars. Antithetic draws leave little noise in the mean."""
    results, rng = [], np.random.default_rng(1)
    known = KnownMiss("the term of a cut on visibility periods: 99th percentile of its error", 0.032, 0.005)
    ra, dec, _ = random_stars(2000)
    for where, span in CLAUSES.items():
        print(f"The term of {where}")
        mag, parallax = span[1] - np.ptp(span) * rng.random(len(ra)) ** 2, rng.lognormal(-0.5, 1, len(ra))
        selection = gaiastate.SelectionFunction(where)
        with pm.Model() as model:
            p = selection.variable("p", ra, dec, mag, parallax=parallax)
        print(f"  {model['p_shared'].type.shape[0]} shared modes and {model['p_field'].type.shape[1]} fields")
        function, draws = pytensor.function(model.free_RVs, p), []
        for _ in range(1000):
            z = [rng.normal(size=variable.type.shape) for variable in model.free_RVs]
            draws += [function(*z), function(*(-part for part in z))]
        table = selection({"ra": ra, "dec": dec, "parallax": parallax}, mag=mag)
        table = [np.asarray(table[f"p_selected{end}"]) for end in ("", "_low", "_high")]
        results += compare(
            np.mean(draws, axis=0),
            np.quantile(draws, [0.05, 0.95], axis=0),
            table,
            0.02,
            known if where == SHARP else None,
        )
    return results


def grid():
    """Pixels of nside 64 against the mean of calls at 64 places in each."""
    results, rng = [], np.random.default_rng(2)
    known = KnownMiss("the grid of a cut on visibility periods: 99th percentile of its error", 0.27, 0.05)
    for where, mags in ((USUAL, [17, 20, 20.5, 20.8]), (SHARP, [17, 19, 19.5])):
        print(f"The grid of {where}")
        with tempfile.TemporaryDirectory() as folder:
            gaiastate.export(None, Path(folder) / "grid.nc", "selection", where=where, mags=mags)
            found = xr.load_dataset(Path(folder) / "grid.nc")
        pixel, index = rng.integers(12 * 64**2, size=300), rng.integers(len(mags), size=300)
        ra, dec = healpy.pix2ang(512, (64 * pixel[:, None] + np.arange(64)).ravel(), nest=True, lonlat=True)
        table = gaiastate.SelectionFunction(where)(ra, dec, mag=np.take(mags, index).repeat(64), draws=True)
        points = np.reshape(table["p_selected"], (300, 64))
        draws = np.reshape(table["p_selected_draw"], (300, 64, -1)).mean(axis=1)
        true = [points.mean(axis=1), *np.quantile(draws, [0.05, 0.95], axis=1, method="hazen")]
        ours = np.array([found[f"p_selected{end}"].values[pixel, index] for end in ("", "_low", "_high")])
        results += compare(ours[0], ours[1:], true, 0.1, known if where == SHARP else None)
        print(f"  a single place in the pixel errs on average by {np.abs(points.T - true[0]).mean():.4f}")
    return results


def field():
    """Places (place, 1) in the field, and the generator that goes on to draw the mocks' true stars."""
    rng = np.random.default_rng(3)
    return *np.add(FIELD, rng.uniform(-0.15, 0.15, (SHAPE[0], 2))).T[..., None], rng


def samples(count):
    """The rows that pass the usual cuts, in each of some mocks with counts dN/dG ∝ 10^(slope G)."""
    ra, dec, rng = field()
    for seed in range(count):
        true = np.log10(rng.uniform(*10 ** (SLOPE * np.array([BRIGHT - 0.1, FAINT + 0.2])), SHAPE)) / SLOPE
        rows = gaiastate.mock_catalogue(
            ra.repeat(SHAPE[1]), dec.repeat(SHAPE[1]), mag=true.ravel(), seed=seed
        )
        passes = np.isfinite(rows["parallax"]) & np.isfinite(rows["bp_rp"]) & (rows["ruwe"] < 1.4)
        yield rows[passes & (rows["phot_g_mean_mag"] > BRIGHT) & (rows["phot_g_mean_mag"] < FAINT)]


def slopes():
    """Fits by NUTS, star by star. The true stars always lie at the same places, so one model serves all."""
    (ra, dec, _), selection = field(), gaiastate.SelectionFunction(USUAL)
    with pm.Model() as model:
        mag, kept = pm.Data("mag", np.full(SHAPE, 20.0)), pm.Data("kept", np.ones(SHAPE))
        rate = np.log(10) * pm.Normal("slope", 0, 1)
        of_stars = selection.variable("stars", ra, dec, mag, mag_range=(BRIGHT, FAINT))
        total = (selection.variable("grid", ra, dec, STEPS) * pt.exp(rate * (STEPS - 20))).sum()
        pm.Potential("counts", (kept * (rate * (mag - 20) + pt.log(of_stars) - pt.log(total))).sum())
    compiled = nutpie.compile_pymc_model(model)
    mean = selection(ra.repeat(len(STEPS)), dec.repeat(len(STEPS)), mag=np.tile(STEPS, len(ra)))["p_selected"]
    fixed = {
        "p_selected with no nuisances": np.reshape(mean, (len(ra), -1)).mean(axis=0),
        "no selection": 1.0,
    }

    fits, divergences, sizes = {name: [] for name in ("the term", *fixed)}, 0, []
    for seed, rows in enumerate(samples(N_MOCKS)):
        data = {"mag": np.full(SHAPE, 20.0), "kept": np.zeros(SHAPE)}
        data["mag"].flat[rows["source_id"] - 1], data["kept"].flat[rows["source_id"] - 1] = (
            rows["phot_g_mean_mag"],
            1,
        )
        trace = nutpie.sample(
            compiled.with_data(**data), draws=500, tune=250, chains=1, seed=seed, progress_bar=False
        )
        fits["the term"].append(np.quantile(trace["posterior"]["slope"], [0.05, 0.5, 0.95]))
        divergences, sizes = divergences + int(trace["sample_stats"]["diverging"].sum()), [*sizes, len(rows)]
        for name, p in fixed.items():
            fits[name].append(plain_fit(np.asarray(rows["phot_g_mean_mag"], float), p))

    print(f"{N_MOCKS} mocks of {np.mean(sizes):.0f} selected stars, slope {SLOPE}; {divergences} divergences")
    covered = {}
    for name, (low, median, high) in ((name, np.transpose(found)) for name, found in fits.items()):
        covered[name] = np.mean((low <= SLOPE) & (high >= SLOPE))
        print(
            f"  {name}: slope {median.mean():.3f}, scatter {median.std():.3f}, "
            f"90% half-width {np.mean(high - low) / 2:.3f}, covers {covered[name]:.0%}"
        )
    known = KnownMiss("true slopes of 50 mocks inside the PyMC term's 90% intervals", 0.76, 0.04)
    return [check("coverage", covered["the term"], 0.8, 0.98, known=known)]


def many():
    """The same mocks and more, fitted by Laplace's method to their counts in G, which is far quicker."""
    with pm.Model() as model:
        p = gaiastate.SelectionFunction(USUAL).variable("p", *field()[:2], STEPS)
    function, shapes = pytensor.function(model.free_RVs, p), [part.type.shape for part in model.free_RVs]
    size = sum(map(np.prod, shapes))
    points = (np.split(z, shapes[0]) for z in np.vstack([np.zeros(size), np.eye(size)]))
    centre, *moved = (ndtri(function(shared, fields.reshape(shapes[1]))) for shared, fields in points)
    loadings = np.stack(moved, axis=-1) - centre[..., None]  # the probit is linear in the nuisances
    terms, prior = np.column_stack([np.ones(len(STEPS)), np.log(10) * (STEPS - 20)]), np.eye(2 + size)
    prior[0, 0], scores = 0, []
    for rows in samples(N_MANY):
        counts = np.histogram(rows["phot_g_mean_mag"], len(STEPS), (BRIGHT, FAINT))[0]
        best = np.append(np.log(counts.mean()), np.zeros(1 + size))
        for _ in range(60):  # damped Fisher scoring
            probit = centre + loadings @ best[2:]
            selected = ndtr(probit).mean(axis=0)
            response = (np.exp(-(probit[..., None] ** 2) / 2) * loadings).mean(axis=0) / np.sqrt(2 * np.pi)
            design, rate = (
                np.hstack([terms, response / selected[:, None]]),
                np.exp(terms @ best[:2]) * selected,
            )
            information = design.T * rate @ design + prior
            best += 0.3 * np.linalg.solve(information, design.T @ (counts - rate) - prior @ best).clip(-1, 1)
        scores.append((best[1] - SLOPE) / np.sqrt(np.linalg.inv(information)[1, 1]))
    inside = np.abs(scores) < ndtri(0.95)
    print(f"{N_MANY} mocks: error over sd has mean {np.mean(scores):.2f} and sd {np.std(scores):.2f}")
    print(f"  coverage in each {N_MOCKS}: {inside.reshape(-1, N_MOCKS).mean(axis=1)}")
    return [check("coverage", inside.mean(), 0.8, 0.98)]


def plain_fit(mag, p):
    """The 5%, 50% and 95% quantiles of the slope for a fixed selection function, by quadrature."""
    slope = np.linspace(-1, 1, 4001)
    rate = np.log(10) * slope
    density = rate * mag.sum() - len(mag) * logsumexp(np.outer(rate, STEPS), axis=1, b=p)
    total = np.exp(density - density.max()).cumsum()
    return slope[total.searchsorted(total[-1] * np.array([0.05, 0.5, 0.95]))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gaiastate.InputWarning)  # some of the sky is extrapolated
    parts = {part.__name__: part for part in (term, grid, slopes, many)}
    sys.exit(0 if all([all(parts[name]()) for name in sys.argv[1:] or parts]) else "MISS")
