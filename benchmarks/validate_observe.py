"""The errors of a transit and mock epochs, against real stars that were not fitted and against ESA's solver.

python benchmarks/validate_observe.py [PART ...]
"""

import sys
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from astropy.table import Table
from scipy.stats import median_abs_deviation

import gaiastate
from benchmarks.checks import KnownMiss, check
from benchmarks.peers import run_peer
from benchmarks.real_runs import DATA, work_folder
from benchmarks.validate_counts import fit_without_a_fifth
from gaiastate.models.noise.astrometry import astrometry
from gaiastate.models.noise.photometry import BANDS, MAG_PER_LOG_FLUX, ZERO_POINTS, photometry
from scripts.build_noise import fit_prerelease, prerelease_transits, real_epochs, real_rejections, stars_of

CLASSES = [0, 11, 13, 14, 15, 16, 17, 18, 19, 20, 20.5, 22]
PER_CLASS = 1500
PREFIX = {"g": "g_transit", "bp": "bp", "rp": "rp"}
PARAMETERS = ("ra", "dec", "parallax", "pmra", "pmdec")
SUPDATE = """
import pandas as pd
from gaiasupdate.epoch_astrometry import GaiaEpochAstrometryArchive
stars = pd.read_parquet("mock.parquet").groupby("source_id")
fits = [GaiaEpochAstrometryArchive.supdate(rows, source_id) for source_id, rows in stars]
print(json.dumps([[fit["parameters"][2], fit["parameters_formal_uncertainty"][2]] for fit in fits]))
"""


def anywhere(count, **columns):
    """A list of stars at random places."""
    rng = np.random.default_rng(0)
    place = {"ra": rng.uniform(0, 360, count), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))}
    return pd.DataFrame(place | {name: np.asarray(values) for name, values in columns.items()})


def spread(values):
    return median_abs_deviation(values, scale="normal", nan_policy="omit")


def errors(_):
    """Each real epoch stands for a star of its G and colour, whose mock errors give the 5 to 95% range."""
    results = []
    for band, real in real_epochs(fitted=False).items():
        real = real.assign(kind=pd.cut(real["g"], CLASSES)).sample(frac=1, random_state=0)
        real = real.groupby("kind", observed=True).head(PER_CLASS).reset_index(drop=True)
        stars = anywhere(len(real), phot_g_mean_mag=real["g"], bp_rp=real["colour"].fillna(0.7))
        ours = gaiastate.predict(stars, errors=True)["source_id", f"{band}_error"].to_pandas()
        real["ratio"] = ours.groupby("source_id").first().iloc[:, 0].to_numpy() / real["error"]
        # Errors of flux, since a noisy flux would widen the range of errors in magnitudes.
        mock = gaiastate.observe(stars).epochs["source_id", f"{PREFIX[band]}_flux_error"].to_pandas().dropna()
        ends = mock.groupby("source_id")[mock.columns[1]].apply(np.quantile, [0.05, 0.95], method="weibull")
        ends = pd.DataFrame(ends.tolist(), ends.index - 1).reindex(real.index)
        flux = 10 ** (0.4 * (ZERO_POINTS[BANDS.index(band)] - real["mag"]))
        inside = (flux * real["error"] / MAG_PER_LOG_FLUX).between(ends[0], ends[1])
        real["inside"] = inside.where(ends[0].notna()).astype(float)
        print(
            f"{band.upper()}: class of G, stars, epochs; our median error over the real one; inside 5 to 95%"
        )
        for kind, own in real.groupby("kind", observed=True):
            ratio, held = own["ratio"].median(), own["inside"].mean()
            print(f"  {kind!s:>13} {own['source_id'].nunique():5} {len(own):5} {ratio:6.2f} {held:6.1%}")
            results += [check("ratio", ratio, 0.85, 1.15, True), check("inside", held, 0.85, 0.95, True)]
    return results + quiet_stars()


def quiet_stars():
    real = Table.read(DATA / "layouts" / "dr3_several_sources.xml", table_id=0).to_pandas()
    real = real[real["band"] == "G"].groupby("source_id")[["mag", "flux_over_error"]].median()
    ours = photometry().median_errors(np.tile(real["mag"], (3, 1)))[0]
    print(f"{len(real)} stars of other kinds, of G = {real['mag'].min():.1f} to {real['mag'].max():.1f}")
    ratio = np.median(ours * real["flux_over_error"] / MAG_PER_LOG_FLUX)
    known = KnownMiss("G errors of eight quiet stars brighter than 13: ours over real", 1.44, 0.03)
    return [check("our median error of G over the real one", ratio, 0.85, 1.15, known=known)]


def pair_scatter(epochs):
    """Of the differences of G within two hours, in units of their stated errors."""
    step = epochs.sort_values(["source_id", "g_transit_time"])
    pair = (step["source_id"].diff() == 0) & (step["g_transit_time"].diff() < 0.08)
    return spread((step["g_transit_mag"].diff() / np.hypot(step["error"], step["error"].shift()))[pair])


def colour_scatter(epochs):
    """Of BP + RP about each star's parabola in G, in stated errors. The sum hardly feels the colour."""
    kept = ~epochs[["variability_flag_bp_reject", "variability_flag_rp_reject"]].fillna(True).any(axis=1)
    table = epochs[kept][["source_id", "g_transit_flux"]].assign(
        flux=epochs["bp_flux"] + epochs["rp_flux"],
        error=np.hypot(epochs["bp_flux_error"], epochs["rp_flux_error"]),
    )
    residuals = []
    for _, star in table.dropna().groupby("source_id"):
        _, g, flux, error = star.to_numpy(float).T
        if len(g) >= 15:
            curve = np.polynomial.Polynomial.fit(g, flux, 2)
            residuals += list((flux - curve(g)) / error * np.sqrt(len(g) / (len(g) - 3)))
    return spread(residuals)


def scatter(_):
    """The scatter of fluxes was fitted to the catalogue alone, so any real light curves can test it."""
    results, quasars = [], stars_of("dr3_quasars/epochs.parquet", fitted=False)
    mean = quasars.groupby("source_id")["g_transit_mag"].transform("median")
    print("Scatter over stated error: real, mock")
    for low in (17, 18, 19, 20):
        real = quasars[mean // 1 == low].rename(columns={"g_transit_mag_error": "error"})
        mock = gaiastate.observe(anywhere(500), mag=low + 0.4, colour=0.6).epochs.to_pandas()
        mock["error"] = MAG_PER_LOG_FLUX * mock["g_transit_flux_error"] / mock["g_transit_flux"]
        both = pair_scatter(real), pair_scatter(mock)
        print(f"  G of quasars at G = {low} to {low + 1}: {both[0]:.2f}, {both[1]:.2f}")
        results.append(check("ratio", both[1] / both[0], 0.7, 1.3, True))
    lyrae = stars_of("bp_rp/epochs.parquet", fitted=False)
    mean = ZERO_POINTS[0] - 2.5 * np.log10(lyrae.groupby("source_id")["g_transit_flux"].transform("median"))
    for low in (16, 17, 18):
        curve = {"light_curve": lambda t, low=low: low + 0.4 + 0.3 * np.sin(11 * t)}
        mock = gaiastate.observe(anywhere(200), colour=0.8, **curve).epochs.to_pandas()
        both = colour_scatter(lyrae[mean // 1 == low]), colour_scatter(mock)
        print(f"  BP + RP of RR Lyrae stars at G = {low} to {low + 1}: {both[0]:.2f}, {both[1]:.2f}")
        known = KnownMiss("scatter of BP + RP in RR Lyrae stars: mock over real", 0.62, 0.04)
        results.append(check("ratio", both[1] / both[0], 0.7, 1.3, known=known))
    return results


def rejections(_):
    t, outcomes = real_rejections(fitted=False)
    lost, p = outcomes.any(axis=0), photometry().rejected(t).sum(axis=0)
    ours, constant = (-np.mean(np.log(np.where(lost, q, 1 - q))) for q in (p, lost.mean()))
    print(f"{len(t):,} detections, {lost.mean():.2%} of them not usable")
    print(f"  log-loss {ours:.3f}, for the best constant's {constant:.3f}")
    return [
        check("expected / seen", p.sum() / lost.sum(), 0.9, 1.1),
        check("log-loss ratio", ours / constant, 0, 1),
    ]


def light_curves(folder):
    held = fit_without_a_fifth(folder / "counts")
    mean = held.set_index("source_id")["phot_g_mean_mag"]

    def pulsation(t, source_id):
        return mean[source_id].to_numpy() + 0.3 * np.sin(2 * np.pi * t / 0.57)

    results, training = [], {"run": folder / "counts" / "training", "calibration": "shipped"}
    for name, options in (("a fit to the other four fifths", training), ("the shipped fit", {})):
        epochs, _ = gaiastate.observe(held, colour=0.7, light_curve=pulsation, **options)
        gaiastate.write_table(epochs, file := folder / "mock.parquet")
        gaiastate.prepare(file, run := folder / "run-mock", overwrite=True)
        found = pd.read_parquet(run / "sources.parquet").merge(held, on="source_id", suffixes=("", "_true"))
        apart = np.hypot(
            (found["ra"] - found["ra_true"]) * np.cos(np.radians(found["dec"])),
            found["dec"] - found["dec_true"],
        )
        kept = len(pd.read_parquet(run / "detections.parquet", columns=["source_id"]))
        print(f"{len(held):,} RR Lyrae stars, with {name}: {held['n_true'].sum():,} real epochs")
        print(
            f"  prepare located {len(found):,} stars from their epochs, to {3600 * apart.median():.2f} arcsec"
        )
        results.append(check("share of the mock epochs that it kept", kept / len(epochs), 0.998, 1))
        results.append(check("those over the real epochs", kept / held["n_true"].sum(), 0.98, 1.02))
    return results


def solutions(_):
    results, rng, count = [], np.random.default_rng(1), 1000
    print("Release, G; the five pulls' largest mean, and their sds; errors over --catalogue's; ruwe")
    for release in ("dr3", "dr4"):
        predictor = gaiastate.Predictor(release=release)
        for seed, mag in enumerate((8, 12, 15, 18, 20, 20.5, 20.7, 20.9)):
            stars = anywhere(count, **dict(zip(PARAMETERS[2:], rng.uniform(0, 20, (3, count)), strict=True)))
            fits = gaiastate.observe(stars, mag=mag, colour=1, release=release, seed=seed).sources.to_pandas()
            expected, names = (
                predictor.catalogue(stars, mag=mag).to_pandas(),
                [f"{p}_error" for p in PARAMETERS],
            )
            wrong = fits[list(PARAMETERS)] - stars[list(PARAMETERS)]
            wrong["ra"] = ((wrong["ra"] + 180) % 360 - 180) * np.cos(np.radians(stars["dec"]))
            pulls = wrong * [3.6e6, 3.6e6, 1, 1, 1] / fits[names].to_numpy()
            bias, sd, ratio = pulls.mean().abs().max(), pulls.std(), (fits[names] / expected[names]).median()
            print(
                f"  {release} {mag:4}; {bias:.2f}, {sd.min():.2f} to {sd.max():.2f}; "
                f"{ratio.min():.2f} to {ratio.max():.2f}; {fits['ruwe'].median():.3f}"
            )
            results.append(check("mean pull", bias, 0, 0.12, True))
            results += [check("sd of pulls", value, 0.9, 1.1, True) for value in sd]
            worst = ratio[np.log(ratio).abs().idxmax()]
            known = KnownMiss("mock solutions at G = 20.9: errors over the catalogue's", 1.23, 0.05)
            results.append(
                check("errors over --catalogue's", worst, 0.9, 1.1, True, known if mag > 20.8 else None)
            )
    return results


def dr4(_):
    """The real error is the formal one of ESA's used CCDs. It leaves out the three binaries' excess noise."""
    transits, results = prerelease_transits(), []
    print("DR4's pre-release: G; parallax error in microarcseconds, real and ours without that star")
    for _, real in sorted(transits.groupby("source_id"), key=lambda pair: pair[1]["g_mag"].iloc[0]):
        angle, years = np.radians(real["scan_angle"]), real["t_gaia"] / 365.25 - 7.5
        sin, cos = np.sin(angle), np.cos(angle)
        design = np.array([real["parallax_factor_al"], sin, cos, years * sin, years * cos])
        error = np.linalg.inv(design * real["weight"].to_numpy() @ design.T)[0, 0] ** 0.5
        others = astrometry()._replace(**fit_prerelease(transits.drop(real.index)))
        ra, dec, mag = real[["ra0", "dec0", "g_mag"]].iloc[0]
        with patch("gaiastate.products.provenance.astrometry", lambda others=others: others):
            ours = gaiastate.Predictor(release="dr4").catalogue(ra, dec, mag=mag)["parallax_error"][0]
        print(f"  {mag:5.1f} {1e3 * error:6.1f} {1e3 * ours:6.1f}   ratio {ours / error:.2f}")
        results += [check("ratio", ours / error, 0.75, 1.25, True)] if mag < 15 else []
    return results


def gaiasupdate(folder):
    count = 100
    stars = anywhere(
        count, phot_g_mean_mag=np.linspace(8, 20, count), parallax=5, pmra=30, pmdec=-20, bp_rp=1
    )
    epochs, sources = gaiastate.observe(stars, release="dr4")
    gaiastate.write_table(epochs, folder / "mock.parquet")
    parallax, error = np.transpose(run_peer(SUPDATE, folder, ["gaiasupdate==0.1.2"]))
    pulls, apart = (parallax - 5) / error, np.abs(parallax - sources["parallax"].value) / error
    print(f"ESA's gaiasupdate, on the file of {count} mock stars of DR4")
    return [
        check("mean pull of its parallaxes", pulls.mean(), -0.3, 0.3),
        check("their sd", pulls.std(), 0.8, 1.2),
        check("median distance from our own solutions, in errors", np.median(apart), 0, 0.1),
        check("its errors over ours", np.median(error / sources["parallax_error"].value), 0.95, 1.05),
    ]


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (errors, scatter, rejections, light_curves, solutions, dr4, gaiasupdate)
    }
    if not DATA.is_dir() or set(sys.argv[1:]) - set(parts):
        sys.exit(f"set GAIASTATE_DATA to the real Gaia data, and choose parts from {', '.join(parts)}")
    warnings.simplefilter("ignore", gaiastate.ConvergenceWarning)  # the fit to four fifths is a short one
    with work_folder() as folder:
        passed = [result for name in sys.argv[1:] or parts for result in parts[name](folder)]
    sys.exit(not all(passed))
