"""The archive's or the Science Alerts' light curves, as the tables that `prepare` matches to crossings."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gaiastate.data_prep.ingest import STARS_PER_BATCH, expand
from gaiastate.data_prep.prepare import place_light_curves
from gaiastate.data_prep.table_files import DETECTIONS, SOURCES, read_placed
from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.alerts import Alert, is_alert, read_alerts
from gaiastate.inputs.readers.star_lists import STAR_COLUMNS
from gaiastate.inputs.tables.reader import TableSource, is_path
from gaiastate.products.positions import Targets, read_targets
from gaiastate.spacecraft import orbit
from gaiastate.spacecraft.directions import local_triad
from gaiastate.spacecraft.releases import Release, get_release

FEED_LOSSES = (
    "the Science Alerts' feed loses epochs that Gaia recorded: about a tenth of bright ones, and a third or "
    "more beyond G = 20. Those show here as ordinary losses, and a miss is only a weak upper limit"
)
_CLEANED = (
    "some light curves have neither transit ids nor rejection flags. If their rejected epochs were removed, "
    "those show here as misses"
)


class Batch(NamedTuple):
    """Some stars' rows of sources.parquet and detections.parquet; and for alerts, the alerts themselves."""

    sources: pa.Table
    detections: pa.Table
    alerts: Sequence[Alert] = ()


class Sightings(NamedTuple):
    """The release that some light curves are of, and their stars."""

    release: str
    batches: Iterable[Batch]
    are_alerts: bool


def read_sightings(files: Any, sources: Any, position: Any, release: str | None, scratch: Path) -> Sightings:
    """Read light curves that are all of the first one's kind. The batches are kept in `scratch`."""
    curves = expand(files, leave_out=[sources])
    if is_alert(curves[0]):
        if (position is None) == (sources is None):
            raise InputError(
                f"{curves[0] if is_path(curves[0]) else 'the table'}: is a Science Alerts light curve, which "
                "holds no position; give either position (--position) or a list with names (--sources)"
            )
        return _alerts(curves, sources if position is None else position, get_release(release or "mission"))
    if position is not None:
        raise InputError(
            "position is for a Science Alerts light curve. The archive's stars are located from their own "
            "transits, or by a list with source_id, ra and dec (--sources)"
        )
    found = place_light_curves(curves, sources, release, scratch)
    if found["stars_unplaced"]:
        notice(f"{found['stars_unplaced']:,} stars have no rows, since their transits fit no one position")
    tables = read_placed(scratch / SOURCES, scratch / DETECTIONS)
    return Sightings(found["release"], (_noted(Batch(*pair)) for pair in tables), False)


def _noted(batch: Batch) -> Batch:
    if batch.sources["cleaned"].to_numpy().any():
        notice(_CLEANED)
    return batch


def _alerts(curves: Sequence[TableSource], places: Any, release: Release) -> Sightings:
    alerts = [alert for curve in curves for alert in read_alerts(curve)]
    pair = (
        isinstance(places, tuple | list) and len(places) == 2 and np.isscalar(places[0]) and len(alerts) == 1
    )
    stars, dec = places if pair else (places, None)
    lists = read_targets(stars, dec, np.nan, release.ref_epoch, 1 << 20)
    rows = _listed(alerts, list(lists), str(places) if is_path(places) else "the list of positions")
    notice(FEED_LOSSES)
    firsts = range(0, len(alerts), STARS_PER_BATCH)
    parts = (slice(first, first + STARS_PER_BATCH) for first in firsts)
    return Sightings(
        release.name, (_batch(alerts[part], rows[part], part.start, release) for part in parts), True
    )


def _listed(alerts: Sequence[Alert], lists: Sequence[Targets], origin: str) -> np.ndarray:
    """Each alert's values of the `STAR_COLUMNS`. One alert takes a single position, whatever its name."""
    names: list[str] = []
    parts = []
    for targets in lists:
        known = {
            name: getattr(targets.stars, name)
            for name in ("ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch")
        }
        blank = np.full(len(targets.mag), np.nan)
        parts.append(np.column_stack([known.get(name, blank) for name in STAR_COLUMNS]))
        names += map(_key, targets.labels.get("name", ()))
    rows = np.vstack(parts)
    if len(rows) == len(alerts) == 1:
        return rows
    if not names:
        raise InputError(f"{origin}: needs a column of names, to say which position is each alert's")
    index = {name: row for row, name in enumerate(names)}
    for alert in alerts:
        if _key(alert.name) not in index:
            raise InputError(f"{origin}: has no {alert.name!r}; an alert is known by its file's name")
    return rows[[index[_key(alert.name)] for alert in alerts]]


def _key(name: str) -> str:
    return name.lower().replace(" ", "")


def _batch(alerts: Sequence[Alert], rows: np.ndarray, first: int, release: Release) -> Batch:
    ids, stars = first + 1 + np.arange(len(alerts)), dict(zip(STAR_COLUMNS, rows.T, strict=True))
    star = np.repeat(np.arange(len(alerts)), [len(alert.mag) for alert in alerts])
    t, mag = np.concatenate([a.t_bary for a in alerts]), np.concatenate([a.mag for a in alerts])
    t_gaia = t - orbit.light_time(t, local_triad(stars["ra"], stars["dec"])[2][star])
    found = {"source_id": ids[star], "t_gaia": t_gaia, "mag": mag, "rejected": np.isnan(mag)}
    sources = {"source_id": ids, **stars, "catalogued": np.ones(len(ids), bool)}
    return Batch(
        pa.table(sources), pa.table(found).filter((t_gaia >= release.start) & (t_gaia < release.end)), alerts
    )
