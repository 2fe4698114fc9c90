"""`explain`: its causes against a simulation's true ones, and its probabilities against real stars' epochs.

Arguments choose among `simulated`, `rr_lyrae`, `dr2` and `alerts`; by default all run. In each, the stars
that are explained are not among those that were fitted.
"""

import sys
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd

import gaiastate
from benchmarks.checks import check
from benchmarks.real_runs import DATA, RR_LYRAE, work_folder
from benchmarks.validate_counts import fit_without_a_fifth, observed_stars
from gaiastate.data_prep.simulation import sky
from gaiastate.data_prep.simulation import truth as true_state
from gaiastate.products.epochs.causes import CAUSES
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import on_ccd
from gaiastate.spacecraft.magnitude_bins import magnitude_bin
from gaiastate.spacecraft.releases import RELEASES
from gaiastate.spacecraft.transits import find_transits

N_STARS, DAYS, N_OUTAGES = 20_000, 400, 50
BANDS = [0, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
MOST_ERROR = 0.02  # of a cause's probability, on average over the misses


def row_outages(survey, rng):
    """The simulator has none, so some are added: a function that says which transits they take."""
    start, row = rng.uniform(survey.start, survey.end, N_OUTAGES), rng.integers(1, 8, N_OUTAGES)
    end = start + rng.lognormal(np.log(0.25), 0.8, N_OUTAGES)
    return lambda t, ccd_row: ((t[:, None] > start) & (t[:, None] < end) & (ccd_row[:, None] == row)).any(1)


def true_causes(survey, seed, in_outage, ids, rng):
    """For each crossing of some stars, a cause drawn by the simulation's own factors, were it missed."""
    state_rng, sky_rng, _ = np.random.default_rng(seed).spawn(3)
    with patch.object(true_state, "_DAYS_PER_DIP", np.inf):
        calm = true_state.draw_truth("dr3", survey.start, survey.end, 0, state_rng)
    stars, truth = sky.draw_stars(N_STARS, 2016.0, sky_rng).query("source_id in @ids"), survey.truth
    astrometry = Stars(*(stars[name] for name in ("ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch")))
    seen = find_transits(astrometry, survey.start, survey.end, truth.pointing())
    t, mag_bin = seen.t_gaia, magnitude_bin(sky.magnitudes(stars, seen.star, seen.t_bary).clip(13, 21))
    usual = calm.efficiency_at(t, mag_bin)
    kept = truth.efficiency_at(t, mag_bin) / usual
    assert np.median(kept) == 1 and kept.max() < 1.0001
    edge = truth.edge_profile(seen.offset) * on_ccd(seen.offset)
    left = np.cumprod([edge, ~truth.in_gap(t), ~in_outage(t, seen.ccd_row), kept, usual], axis=0)
    cause = (left > rng.uniform(left[-1], 1)).sum(axis=0)
    return pd.DataFrame({"source_id": stars["source_id"].to_numpy()[seen.star], "t_gaia": t, "true": cause})


def simulated(folder, seed):
    options = {"stars": N_STARS, "days": DAYS, "seed": seed, "attitude_error": 0.2}
    survey, rng = gaiastate.simulate(folder / f"survey-{seed}", **options), np.random.default_rng(seed)
    epochs, in_outage = pd.read_parquet(survey.light_curves), row_outages(survey, rng)
    fields = transit_id.decode(epochs["transit_id"].to_numpy())
    epochs = epochs[~in_outage(fields.t_gaia, fields.ccd_row)]
    held, run = (epochs["source_id"] // 128 % 5 == 0), folder / f"run-{seed}"
    gaiastate.prepare(epochs[~held], run, sources=survey.sources, release="dr3")
    gaiastate.fit(run, draws=200)
    table = gaiastate.explain(epochs[held], sources=survey.sources, release="dr3", run=run, end=survey.end)
    misses = table[~table["detected"]].to_pandas().sort_values("t_gaia")
    truth = true_causes(survey, seed, in_outage, set(misses["source_id"]), rng).sort_values("t_gaia")
    misses = pd.merge_asof(misses, truth, on="t_gaia", by="source_id", direction="nearest", tolerance=0.01)
    return misses.fillna({"true": 0})  # the others lay just beyond the field's edge


def causes_are_calibrated(folder):
    misses = pd.concat([simulated(folder, seed) for seed in (2, 3)])
    p, true = misses[list(CAUSES)].to_numpy(), misses["true"].to_numpy(int)
    print(f"Simulated: {len(misses):,} misses of held-out stars, in two surveys.")
    print(f"  the likeliest cause is the true one for {np.mean(p.argmax(1) == true):.1%}", end=", ")
    print(f"where {p.max(1).mean():.1%} is expected")
    passed = []
    for k, name in enumerate(CAUSES.values()):
        rows = pd.DataFrame({"p": p[:, k], "true": true == k})
        bands = rows.groupby(pd.cut(p[:, k], BANDS, include_lowest=True), observed=True)
        table = bands.mean().assign(n=bands.size())
        print(f"{name}: {p[:, k].sum():,.0f} expected, {np.sum(true == k):,} true. By probability:")
        print("  " + "; ".join(f"{a:.3f} is {b:.3f} ({n:,.0f})" for a, b, n in table.to_numpy()))
        error = np.average((table["p"] - table["true"]).abs(), weights=table["n"])
        passed.append(check("calibration error", error, 0, MOST_ERROR))
        passed.append(check("true over expected", np.sum(true == k) / p[:, k].sum(), 0.8, 1.25))
    return all(passed)


def log_loss(p, detected):
    p = np.clip(p, 1e-4, 1 - 1e-4)
    return -np.log(np.where(detected, p, 1 - p))


def beats_predict(label, explained, stars, **options):
    """`predict` has the same positions, and whichever G serves it better: the mean, or `g_expected`."""
    rows, predictor = explained.to_pandas().dropna(subset="p_detect"), gaiastate.Predictor(**options)
    curve = rows[["source_id", "t_bary", "g_expected"]].rename(columns={"g_expected": "mag"})
    rows = rows.sort_values("t_bary")
    for name, given in (("mean", {}), ("curve", {"light_curve": curve})):
        plain = predictor.transits(stars, **given)["source_id", "t_bary", "p_detect"].to_pandas()
        plain = plain.rename(columns={"p_detect": name}).sort_values("t_bary")
        rows = pd.merge_asof(rows, plain, on="t_bary", by="source_id", direction="nearest", tolerance=0.01)
    rows = rows.dropna(subset=["mean", "curve"])
    losses = pd.DataFrame({n: log_loss(rows[n], rows["detected"]) for n in ("p_detect", "mean", "curve")})
    best = losses[["mean", "curve"]].mean().idxmin()
    by_star = (losses[best] - losses["p_detect"]).groupby(rows["source_id"].to_numpy()).sum()
    error = by_star.std() * np.sqrt(len(by_star)) / losses[best].sum()
    print(f"{label}: {len(by_star):,} stars, {len(rows):,} crossings, {rows['detected'].mean():.1%} detected")
    print(f"  explain expects {rows['p_detect'].mean():.1%}, and predict {rows[best].mean():.1%}")
    print(f"  log-loss {losses['p_detect'].mean():.4f}, for predict's {losses[best].mean():.4f}")
    return check(f"ratio, ± {error:.3f}", losses["p_detect"].mean() / losses[best].mean(), 0, 1)


def rr_lyrae(folder):
    held, run = fit_without_a_fifth(folder), folder / "training"
    curves = [table[table["source_id"].isin(held["source_id"])] for table in map(pd.read_parquet, RR_LYRAE)]
    explained = gaiastate.explain(curves, sources=held, release="dr3", run=run)
    return beats_predict("RR Lyrae stars, with a fit to the other four fifths", explained, held, run=run)


def dr2(folder):
    gaiastate.prepare(DATA / "dr2_bulk", folder / "dr2", release="dr2")
    stars = observed_stars(folder / "dr2")
    fitted = np.concatenate([pd.read_parquet(path, columns=["source_id"])["source_id"] for path in RR_LYRAE])
    stars = stars[~np.isin(stars["source_id"].to_numpy() >> 35, fitted >> 35)]  # ids change between releases
    explained = gaiastate.explain(DATA / "dr2_bulk", sources=stars, release="dr2")
    explained = explained[np.isin(explained["source_id"], stars["source_id"])]
    return beats_predict("DR2's bulk file, with the shipped fit", explained, stars, release="dr2")


def alerts(folder):
    epochs, sources = (
        pd.read_parquet(DATA / "alerts/epochs.parquet"),
        pd.read_csv(DATA / "alerts/sources.csv"),
    )
    epochs = epochs[epochs["jd"] < RELEASES["dr3"].end + 2455197.5].rename(columns={"mag": "averagemag"})
    counts = epochs["name"].astype(str).value_counts().sort_index()
    epochs = epochs[epochs["name"].isin(counts[counts >= 10].sample(1000, random_state=0).index)]
    explained = gaiastate.explain(epochs, sources=sources[["name", "ra", "dec"]], release="dr3")
    # An epoch's G still shapes its neighbours' `g_expected`, so delete one of each star and see what changes.
    gone = epochs.groupby("name").sample(1, random_state=0).index
    again = gaiastate.explain(epochs.drop(gone), sources=sources[["name", "ra", "dec"]], release="dr3")
    pairs = explained.to_pandas().merge(again.to_pandas(), on=["source_id", "t_gaia"])
    pairs = pairs[pairs["detected_x"] & ~pairs["detected_y"]].dropna(subset="p_detect_x")
    leak = np.mean(log_loss(pairs["p_detect_y"], True) - log_loss(pairs["p_detect_x"], True))
    by_star = explained.to_pandas().groupby("source_id")
    stars = by_star[["ra", "dec"]].first().assign(phot_g_mean_mag=by_star["mag"].mean()).reset_index()
    beaten = beats_predict("Science Alerts in DR3's dates, with the shipped fit", explained, stars)
    return check(f"change of log-loss at {len(pairs)} epochs that are deleted", leak, -0.01, 0.01) and beaten


if __name__ == "__main__":
    warnings.simplefilter("ignore", gaiastate.ConvergenceWarning)  # the fits are short
    warnings.simplefilter("ignore", gaiastate.InputWarning)
    parts = {"simulated": causes_are_calibrated, "rr_lyrae": rr_lyrae, "dr2": dr2, "alerts": alerts}
    with work_folder() as work:
        results = [parts[name](work / "counts") for name in sys.argv[1:] or parts]
    sys.exit(0 if all(results) else "MISS")
