"""Build the table of Gaia's likely dead times after DR3, from the Science Alerts in $GAIASTATE_DATA.

    python scripts/build_dead_times.py

1. Each alert's transits are predicted and matched to its detections. A transit's chance of giving one is the
   share of the star's neighbouring transits that did, lowered where the whole feed is thin.
2. A stretch between two detections is empty by chance, or holds a *silence*. The missed transits give the
   odds, and the silence's edges. The rate of silences in each class of length is fitted by EM.
3. A silence is Gaia's or the feed's. The shipped DR3 fit says how many of each length Gaia should have had.
   With a flat prior on the feed's rate, that gives the share that are Gaia's.
"""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import nbinom

from gaiastate.products.provenance import load_fit
from gaiastate.spacecraft.alert_gaps import ALERT_GAPS_FILE, ALERTS_END, ALERTS_START, SHORTEST_GAP
from gaiastate.spacecraft.clocks import DAY, JD_ZERO, t_to_utc, utc_to_t
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import on_ccd
from gaiastate.spacecraft.releases import RELEASES
from gaiastate.spacecraft.transits import Transits, find_transits
from gaiastate.state.intervals import Intervals
from gaiastate.storage.atomic import atomic_path

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
LENGTHS = SHORTEST_GAP * np.array([0.5, 1, 2, 4, 12, 36, 480])  # the classes; the first is not shipped
# A time inside each event that ESA announced. Its announcements give the days, but not the hours.
ON_RECORD = {"2018-02-23": "safe mode", "2019-07-16T12:00": "eclipse avoidance manoeuvre"}
RECORDED = 0.99  # the probability given to those
MATCH = 1200 / DAY  # some epochs of 2021 are 15 minutes off; a star's transits are 106 minutes apart or more
_OWN_NEIGHBOURS, _FEED_NEIGHBOURS, _EDGE_TRANSITS = 6, 100, 40  # transits on each side
_LEAST_PROBABILITY = 0.005


class Alerts(NamedTuple):
    """The alerts' predicted transits; and for each detection, its time, nearest transit and delay in days."""

    transits: Transits
    t_bary: np.ndarray
    nearest: np.ndarray
    delay: np.ndarray


def read_alerts(folder: Path) -> Alerts:
    """The epochs of the light curves and the detection that raised each alert, against the commanded law."""
    sources = pd.read_csv(folder / "sources.csv")
    first = sources[["name", "alert_jd"]].rename(columns={"alert_jd": "jd"})
    epochs = pd.concat([pd.read_parquet(folder / "epochs.parquet", columns=["name", "jd"]), first])
    epochs = epochs.round({"jd": 5}).drop_duplicates()
    stars, mission = Stars(sources["ra"].to_numpy(), sources["dec"].to_numpy()), RELEASES["mission"]
    transits = find_transits(stars, mission.start, mission.end, margin=15.0)
    t = epochs["jd"].to_numpy() - JD_ZERO
    keys = transits.star * 1e4 + transits.t_bary
    wanted = pd.Index(sources["name"]).get_indexer(epochs["name"]) * 1e4 + t
    nearest = np.searchsorted(keys, wanted).clip(1, len(keys) - 1)
    nearest -= wanted - keys[nearest - 1] < keys[nearest] - wanted
    return Alerts(transits, t, nearest, wanted - keys[nearest])


def alert_flags(alerts: Alerts) -> pd.DataFrame:
    """In order of `t`: the transits that were `detected` or could have been, and the `chance` of each."""
    found = alerts.transits
    detected = np.zeros(len(found.star), bool)
    detected[alerts.nearest[np.abs(alerts.delay) < MATCH]] = True
    keep = detected | on_ccd(found.offset)
    star, t, detected = found.star[keep], found.t_gaia[keep], detected[keep]
    index, total = np.arange(len(t)), np.append(0, np.cumsum(detected))
    low = np.maximum(index - _OWN_NEIGHBOURS, np.searchsorted(star, star))
    high = np.minimum(index + _OWN_NEIGHBOURS + 1, np.searchsorted(star, star, side="right"))
    chance = (total[high] - total[low] - detected) / (high - low)  # as if one more neighbour had been missed
    flags = pd.DataFrame({"t": t, "detected": detected, "chance": chance})
    return flags[detected | (chance > 0)].sort_values("t", ignore_index=True)


def silences(flags: pd.DataFrame, start: float, end: float) -> tuple[pd.DataFrame, np.ndarray]:
    """The stretches that may hold a silence of `SHORTEST_GAP` or more between two times.

    Returns:
        Their likeliest `start` and `end`, and the probability (stretch, class) of a silence in each.
    """
    t, detected, chance = (flags[name].to_numpy() for name in ("t", "detected", "chance"))
    seen = np.flatnonzero(detected & (t >= start) & (t <= end))
    pairs = np.column_stack([seen[:-1], seen[1:]])[np.diff(t[seen]) > LENGTHS[0]]
    parts = []
    for a, b in pairs:
        around = np.r_[max(a - _FEED_NEIGHBOURS, 0) : a, b + 1 : min(b + 1 + _FEED_NEIGHBOURS, len(t))]
        feed = min(1.0, detected[around].sum() / chance[around].sum())
        parts.append(_evidence(t[a : b + 1], feed * chance[a + 1 : b]))
    log_factor, edges = (np.array(part) for part in zip(*parts, strict=True))
    rate = np.full(len(LENGTHS) - 1, 0.01)
    for _ in range(200):
        log_odds = log_factor + np.log(rate)
        share = np.exp(log_odds - np.logaddexp(0, np.logaddexp.reduce(log_odds, axis=1))[:, None])
        rate = (share.sum(axis=0) + 0.5) / (end - start)
    long = share[:, 1:].sum(axis=1) > 0
    share, edges = share[long, 1:], edges[long, 1:]
    mean = np.einsum("nk,nke->ne", share / share.sum(axis=1, keepdims=True), edges)
    return pd.DataFrame(mean, columns=["start", "end"]), share


def _evidence(t: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each class: the log of the odds of a silence at a rate of one a day, and its mean start and end.

    `t` holds a detection, the missed transits whose chances are given, and the next detection. Within a class
    the logarithm of the length is uniform.
    """
    gained = np.append(0, np.cumsum(-np.log1p(-chance)))  # the log-odds of the misses before each step
    steps = np.unique(
        np.clip(np.r_[:_EDGE_TRANSITS, len(gained) - _EDGE_TRANSITS : len(gained)], 0, len(chance))
    )
    width = np.repeat(np.diff(t)[steps], 3) / 3
    place = np.repeat(t[steps], 3) + width * np.tile([0.5, 1.5, 2.5], len(steps))
    gained, length = np.repeat(gained[steps], 3), place - place[:, None]
    first, last = np.nonzero((length > LENGTHS[0]) & (length < LENGTHS[-1]))
    kind, length = np.searchsorted(LENGTHS, length[first, last]) - 1, length[first, last]
    weight = np.exp(gained[last] - gained[first] - gained[-1]) * width[first] * width[last]
    weight /= length * np.diff(np.log(LENGTHS))[kind]
    total, *ends = (np.bincount(kind, weight * x, len(LENGTHS) - 1) for x in (1, place[first], place[last]))
    with np.errstate(divide="ignore"):
        return np.log(total) + gained[-1], np.transpose(ends) / np.maximum(total, 1e-300)[:, None]


def gap_counts(gaps: Intervals, start: float, end: float) -> np.ndarray:
    """A fit's mean number of gaps between two times, in each shipped class of length."""
    inside = (gaps.start >= start) & (gaps.start < end)
    return np.histogram((gaps.end - gaps.start)[inside], LENGTHS[1:])[0] / gaps.n_draws


def gaias_share(count: float, known: float, ratio: float) -> float:
    """The share of `count` silences that are Gaia's, if it had `known` gaps in a span `ratio` times shorter.

    Gaia's rate has Jeffreys' prior and the feed's a flat one, so the number that are Gaia's is negative
    binomial, cut off at the count.
    """
    number = np.arange(max(round(count), 1) + 1)
    weight = nbinom.pmf(number, known + 0.5, 1 / (1 + ratio))
    return float(weight @ number / weight.sum() / number[-1])


def dead_times(
    flags: pd.DataFrame, start: float, end: float, known: np.ndarray, known_days: float
) -> pd.DataFrame:
    """The table between two times, given `gap_counts` over `known_days` other days."""
    table, share = silences(flags, start, end)
    table["p_silence"], table["record"] = share.sum(axis=1), ""
    for date, name in ON_RECORD.items():
        table.loc[(table["start"] < utc_to_t(date)) & (table["end"] > utc_to_t(date)), "record"] = name
    recorded, ratio = (table["record"] != "").to_numpy(), (end - start) / known_days
    shares = [gaias_share(*pair, ratio) for pair in zip(share.sum(axis=0), known, strict=True)]
    table["p_from_alerts"] = share @ shares
    table["probability"] = np.where(recorded, RECORDED, table["p_from_alerts"])
    for edge in ("start", "end"):
        table[f"{edge}_utc"] = np.datetime_as_string(t_to_utc(table[edge]), unit="m")
    columns = ["start", "end", "start_utc", "end_utc", "probability", "p_from_alerts", "p_silence", "record"]
    return table.loc[table["probability"] >= _LEAST_PROBABILITY, columns].round(4)


def main() -> None:
    """Write the table."""
    if not (DATA / "alerts").is_dir():
        sys.exit("no Science Alerts: set GAIASTATE_DATA")
    state = load_fit(None, None)
    known = gap_counts(state.outages[0], state.start, state.end)
    flags = alert_flags(read_alerts(DATA / "alerts"))
    table = dead_times(flags, ALERTS_START, ALERTS_END, known, state.end - state.start)
    with atomic_path(ALERT_GAPS_FILE) as temporary:
        table.to_csv(temporary, index=False, lineterminator="\n")
    days = table["end"] - table["start"]
    dead = days @ table["probability"]
    print(f"{len(table)} stretches hold {days.sum():.1f} days, of which {dead:.1f} should be Gaia's")
    print(table[days > 0.25].to_string(index=False))


if __name__ == "__main__":
    main()
