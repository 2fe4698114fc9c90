"""The forecast against real detections that it has not seen: DR4's pre-release stars, and DR3's last year.

    python benchmarks/validate_forecast.py [--only dr4|back-test] [--draws N]

The back-test fits four fifths of the RR Lyrae stars on DR2's dates, and forecasts the others' counts for the
year after. It uses the commanded law throughout, as a forecast must.
"""

import argparse
import gzip
import io
import sys

import numpy as np
import pandas as pd
from astropy.io import votable

import gaiastate
from benchmarks.checks import KnownMiss, check
from benchmarks.real_runs import DATA, work_folder
from gaiastate.fits.run_flags import read_flags
from gaiastate.fits.star_sample import in_sample
from gaiastate.products.transits.counts import count_summary, count_tails
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.alert_gaps import ALERT_GAPS_FILE
from gaiastate.spacecraft.releases import RELEASES
from gaiastate.state.forecast import WholeMission
from gaiastate.state.stored import open_state
from gaiastate.storage.run_folder import RunFolder


def log_loss(p, seen):
    return -np.mean(np.log(np.where(seen, p, 1 - p)))


def dr4_stars():
    """The default prediction, for the transits after DR3 that fall on a CCD."""
    text = gzip.decompress((DATA / "layouts" / "dr4_prerelease_epoch_astrometry.xml.gz").read_bytes())
    table = votable.parse_single_table(io.BytesIO(text), verify="ignore").to_table(use_names_over_ids=True)
    epochs = table[["source_id", "ra0", "dec0", "g_mag"]].to_pandas()
    epochs["t_gaia"] = transit_id.decode(np.asarray(table["transit_id"])).t_gaia
    stars = epochs.groupby("source_id").median().reset_index()
    stars = stars.rename(columns={"ra0": "ra", "dec0": "dec", "g_mag": "phot_g_mean_mag"}).drop(
        columns="t_gaia"
    )
    rows = gaiastate.predict(stars, release="dr4")["source_id", "t_gaia", "on_ccd", "p_detect"].to_pandas()
    rows = rows[rows["on_ccd"] & (rows["t_gaia"] > RELEASES["dr3"].end)].sort_values("t_gaia")
    rows = pd.merge_asof(
        rows, epochs.sort_values("t_gaia"), on="t_gaia", by="source_id", direction="nearest", tolerance=1e-3
    )
    p, seen, t = rows["p_detect"].to_numpy(float), rows["ra0"].notna().to_numpy(), rows["t_gaia"].to_numpy()
    print(f"{len(stars)} DR4 stars have {len(p)} such transits, and {seen.sum()} were seen.")
    constant, ours = log_loss(seen.mean(), seen), log_loss(p, seen)
    unrecorded = p.copy()
    for gap in pd.read_csv(ALERT_GAPS_FILE).dropna(subset="record").itertuples():
        unrecorded[(t > gap.start) & (t < gap.end)] *= (1 - gap.p_from_alerts) / (1 - gap.probability)
    recorded = unrecorded != p
    print(f"  {recorded.sum()} lie in the events on record, and {seen[recorded].sum()} of those were seen.")
    for name, q, part in (("Without that record", unrecorded, slice(None)), ("Outside them", p, ~recorded)):
        gain = 1 - log_loss(q[part], seen[part]) / log_loss(seen[part].mean(), seen[part])
        print(
            f"  {name}: expected / seen = {q[part].sum() / seen[part].sum():.3f}, log-loss {gain:.0%} lower"
        )
    print(f"  log-loss {ours:.3f}, for the best constant's {constant:.3f}")
    count = KnownMiss("DR4 stars: expected over seen", 0.956, 0.005)
    loss = KnownMiss("DR4 stars: log-loss over the best constant's", 0.77, 0.02)
    return [
        check("expected / seen", p.sum() / seen.sum(), 0.96, 1.04, known=count),
        check("log-loss / the best constant's", ours / constant, 0, 0.75, known=loss),
    ]


def back_test(folder, draws):
    files, sources = sorted((DATA / "dr3_rrlyrae").glob("epochs_*")), DATA / "dr3_rrlyrae" / "sources.csv"
    cut, early = RELEASES["dr2"].end, []
    for table in map(pd.read_parquet, files):
        t = transit_id.decode(table["transit_id"].to_numpy()).t_gaia
        early.append(table[(t < cut) & in_sample(table["source_id"].to_numpy(), 0.8)])
    gaiastate.prepare(early, folder / "early", sources=sources, release="dr3")
    gaiastate.prepare(files, folder / "whole", sources=sources, release="dr3")
    fitted = gaiastate.fit(folder / "early", draws=draws)
    state, flags = WholeMission(open_state(folder / "early")), read_flags(RunFolder(folder / "whole"))
    later = state.is_forecast(flags.t) & (flags.t > cut) & ~in_sample(flags.star, 0.8)
    flags = flags.select(np.flatnonzero(later & state.knows(flags)))
    flags = flags.select(np.argsort(flags.star, kind="stable"))
    star = np.unique(flags.star, return_inverse=True)[1]
    seen, chances = np.bincount(star, flags.detected).astype(int), state.draws(flags)
    tails = count_tails(chances.T, star, len(seen))
    counts, at_least = count_summary(tails, 5), np.append(tails.at_least.mean(axis=1), 0)
    print(f"{len(seen):,} held-out stars, {len(star):,} transits; {later.sum() - len(star)} more unanswered.")

    low, high = np.quantile(chances.sum(axis=1) / seen.sum(), [0.05, 0.95])
    ratio, held = (
        counts["n_mean"].sum() / seen.sum(),
        np.mean((counts["n_low"] <= seen) & (seen <= counts["n_high"])),
    )
    # Intervals of whole numbers hold more than they claim. Splitting the seen count's probability does not.
    row = tails.first[:-1] + seen
    upper, lower = at_least[row], np.where(row + 1 < tails.first[1:], at_least[row + 1], 0)
    split = np.mean((upper.clip(0.05, 0.95) - lower.clip(0.05, 0.95)) / np.maximum(upper - lower, 1e-12))
    print(f"  the fit to DR2's dates: {fitted['problems'] or 'converged'}")
    known = KnownMiss("forecast counts inside their 90% intervals", 0.974, 0.006)
    return [
        fitted["converged"],
        check(f"expected / seen (90% interval {low:.3f} to {high:.3f})", ratio, 0.97, 1.03),
        check(f"share in 90% intervals ({split:.1%} with ties split)", held, 0.85, 0.97, known=known),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=["dr4", "back-test"])
    parser.add_argument("--draws", type=int, help="per chain; by default, until the fit converges")
    options = parser.parse_args()
    if not DATA.is_dir():
        sys.exit("no real Gaia data: set GAIASTATE_DATA")
    results = dr4_stars() if options.only != "back-test" else []
    if options.only != "dr4":
        with work_folder() as folder:
            results += back_test(folder / "forecast", options.draws)
    sys.exit(not all(results))
