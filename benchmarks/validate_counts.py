"""Predicted against true numbers of detections, for real RR Lyrae stars that the fit never saw.

A fifth of the stars are left out of the light curves, and a short fit is made to the rest. Each held-out star
is then predicted as a user would do it: from its position and mean magnitude alone.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import gaiastate
from benchmarks.real_runs import DATA, work_folder


def observed_stars(run):
    """Each star's position, mean magnitude and number of published detections."""
    stars = pd.read_parquet(run / "sources.parquet").set_index("source_id")
    detections = pd.read_parquet(run / "detections.parquet", columns=["source_id", "mag"]).groupby(
        "source_id"
    )
    stars["phot_g_mean_mag"], stars["n_true"] = detections["mag"].mean(), detections.size()
    return stars.reset_index()


def fit_without_a_fifth(folder):
    files, sources = sorted((DATA / "dr3_rrlyrae").glob("epochs_*.parquet")), DATA / "dr3_rrlyrae/sources.csv"
    gaiastate.prepare(files, folder / "all", sources=sources, release="dr3")
    stars = observed_stars(folder / "all")
    held = np.random.default_rng(0).choice(np.sort(stars["source_id"]), len(stars) // 5, replace=False)
    kept = [
        table.filter(~np.isin(table["source_id"].to_numpy(), held)) for table in map(pq.read_table, files)
    ]
    gaiastate.prepare(kept, folder / "training", sources=sources, release="dr3")
    gaiastate.fit(folder / "training", draws=50)
    return stars[stars["source_id"].isin(held)]


def score(label, predictor, stars):
    """Print the figures, and return the coverage of the 90% interval."""
    counts = predictor.counts(stars).to_pandas().assign(n_true=stars["n_true"].to_numpy())
    counts = counts.dropna(subset="n_mean")
    below, above = counts["n_true"] < counts["n_low"], counts["n_true"] > counts["n_high"]
    z = (counts["n_true"] - counts["n_mean"]) / counts["n_sd"]
    rows = predictor.distribution(stars).to_pandas().merge(counts[["source_id", "n_low", "n_high"]])
    claimed = rows["probability"][rows["n"].between(rows["n_low"], rows["n_high"])].sum() / len(counts)
    coverage = 1 - below.mean() - above.mean()
    print(f"{label}: {len(counts):,} of {len(stars):,} stars have a prediction")
    print(f"  mean count: {counts['n_mean'].mean():.2f} predicted, {counts['n_true'].mean():.2f} true")
    print(f"  90% interval covers {coverage:.1%} ({below.mean():.1%} below, {above.mean():.1%} above)")
    print(f"  whole-number ends make its predicted content {claimed:.1%}")
    print(f"  standardised errors: sd {z.std():.2f}, or {z[z >= -4].std():.2f} without the", end=" ")
    print(f"{(z < -4).mean():.1%} that lie below -4")
    return coverage


def main(folder):
    warnings.simplefilter("ignore", gaiastate.ConvergenceWarning)  # 50 draws are too few for the checks
    held = fit_without_a_fifth(folder)
    coverage = score("Held-out RR Lyrae stars", gaiastate.Predictor(run=folder / "training"), held)
    gaiastate.prepare(DATA / "dr2_bulk", folder / "dr2", release="dr2")
    score(
        "DR2 bulk file, from the shipped DR3 fit",
        gaiastate.Predictor(release="dr2"),
        observed_stars(folder / "dr2"),
    )
    return 0 if 0.85 <= coverage <= 0.97 else "MISS: the held-out coverage is outside 85 to 97%"


if __name__ == "__main__":
    with work_folder() as folder:
        sys.exit(main(folder / "counts"))
