"""The scanning law against the Science Alerts to 2024, and their dead times where DR3 knows the truth."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from gaiastate.products.provenance import load_fit
from gaiastate.spacecraft.alert_gaps import SHORTEST_GAP
from gaiastate.spacecraft.clocks import DAY, t_to_year, utc_to_t
from gaiastate.spacecraft.focal_plane import CCD_HALF_WIDTH
from gaiastate.spacecraft.releases import RELEASES
from scripts.build_dead_times import DATA, MATCH, alert_flags, dead_times, gap_counts, read_alerts

MISTIMED = utc_to_t(["2021-09-24", "2021-10-07"])  # the feed's own times are up to 15 minutes off


def law_holds(alerts):
    """Every year's detections fall on predicted transits, at a steady delay, and on the CCDs."""
    delay, t = alerts.delay * DAY, alerts.t_bary
    matched, mistimed = np.abs(alerts.delay) < MATCH, (t > MISTIMED[0]) & (t < MISTIMED[1])
    rows = pd.DataFrame(
        {
            "matched": matched,
            "delay": np.where(matched, delay, np.nan),
            "within_3_s": np.abs(delay) < 3,
            "on_ccd": matched & (np.abs(alerts.transits.offset[alerts.nearest]) < CCD_HALF_WIDTH + 3),
        }
    )
    years = rows.groupby(t_to_year(t).astype(int))
    table = years.mean().assign(delay=years["delay"].median(), detections=years.size())
    table["scatter"] = years["delay"].agg(lambda x: 1.48 * (x - x.median()).abs().median())
    print(table.round(4).to_string())
    print(f"All {len(t):,}:", rows.drop(columns="delay").mean().round(5).to_dict())
    print(f"{np.sum(mistimed & ~rows['within_3_s']):,} of those beyond 3 s are from 2021-09-24 to 10-06")
    close = (table["matched"] > 0.995) & (table["within_3_s"] > 0.97) & (table["on_ccd"] > 0.99)
    return close.all() and np.ptp(table["delay"]) < 0.6 and table["scatter"].max() < 1


def dead_times_hold(alerts):
    """The method, given only DR2's gaps, on DR3's last year, against the gaps fitted to light curves."""
    state, (start, end) = load_fit(None, None), (RELEASES[name].end for name in ("dr2", "dr3"))
    gaps = state.outages[0]
    table = dead_times(
        alert_flags(alerts), start, end, gap_counts(gaps, state.start, start), start - state.start
    )
    days, chance = (table["end"] - table["start"]).to_numpy(), table["probability"].to_numpy()
    dead = np.array(
        [gaps.probability(np.linspace(*row, 200)).mean() for row in table[["start", "end"]].to_numpy()]
    )
    lengths = gaps.end - gaps.start
    total = lengths[(gaps.start > start) & (lengths >= SHORTEST_GAP)].sum() / gaps.n_draws
    number, sd = np.sum(dead > 0.5), np.sqrt(chance @ (1 - chance))
    print(f"DR3's last year has {len(table)} empty stretches, of {days.sum():.1f} days.")
    print(f"  Gaia's: {chance.sum():.1f} ± {sd:.1f} expected, {number} by the fit")
    print(f"  days: {days @ chance:.1f} expected, {days @ dead:.1f} by the fit")
    print(f"  they hold {days @ dead / total:.0%} of the fit's time in gaps of an hour or more")
    return abs(number - chance.sum()) < 3 * sd and days @ dead > 0.85 * total


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit("no real Gaia data: set GAIASTATE_DATA")
    found = read_alerts(DATA / "alerts")
    results = {"scanning law": law_holds(found), "dead times": dead_times_hold(found)}
    for name, passed in results.items():
        print("ok  " if passed else "MISS", name)
    sys.exit(not all(results.values()))
