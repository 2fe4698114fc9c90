"""From the raw records of some stars to their distinct detections and one trusted position each."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gaiastate.data_prep.locate import Located, Sightings, first_guess, locate, residuals
from gaiastate.errors import InputError
from gaiastate.inputs.readers.star_lists import STAR_COLUMNS
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.clocks import t_to_year
from gaiastate.spacecraft.directions import Stars, apparent_directions
from gaiastate.spacecraft.focal_plane import ARCSEC
from gaiastate.spacecraft.pointing import commanded
from gaiastate.spacecraft.releases import Release

SOURCE = np.dtype([("source_id", "i8")] + [(column, "f8") for column in STAR_COLUMNS])
MATCH_WINDOW = 0.01  # days
MAX_MISFIT = 300.0  # arcsec, or 5 s; a star whose transits fit no position better than this is left out

_SCREENED = 8  # detections per star against which a catalogue position is first checked
_WRONG_BEYOND = 3.0  # arcsec between the catalogue's position and the transits'
_WRONG_BEYOND_FEW = 20.0  # the same, for a star with fewer detections than are screened
_DAYS_PER_STAR = 8192.0


class Batch(NamedTuple):
    """All the records of some stars, sorted by source_id, and the catalogue's rows for them."""

    records: NDArray[np.void]
    catalogue: NDArray[np.void]
    release: Release
    catalogue_name: str


class Placed(NamedTuple):
    """The tables of a batch, and what happened to its rows."""

    detections: pa.Table
    sources: pa.Table
    counts: Counter[str]
    unplaced_inputs: Counter[int]
    """For each input, how many of its records belong to stars that fit no position."""


def time_order(star: np.ndarray, t: np.ndarray) -> np.ndarray:
    """One number that orders rows by star and then by time, and resolves a millisecond in a batch."""
    return star * _DAYS_PER_STAR + t


def nearest(keys: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest of the sorted `among` to each key, and whether it lies within the match window."""
    if not len(among):
        return np.zeros(len(keys), np.int64), np.zeros(len(keys), bool)
    index = np.searchsorted((among[1:] + among[:-1]) / 2, keys)
    return index, np.abs(among[index] - keys) <= MATCH_WINDOW


def stars_of(sources: NDArray[np.void]) -> Stars:
    """The astrometry in records of type `SOURCE`."""
    return Stars(*(sources[column] for column in ("ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch")))


def place_stars(batch: Batch) -> Placed:
    """Merge repeated transits, check the catalogue's positions, and locate the stars that have none."""
    records, star = _distinct(batch.records)
    seen = Sightings(star, records["transit_id"], records["t_bary"], records["mag"])
    first = seen.bounds()[:-1]
    sources = _look_up(records["source_id"][first], batch)
    listed = np.isfinite(sources["ra"])

    catalogue_misfit = np.full(len(sources), np.inf)
    catalogue_misfit[listed] = _misfit(stars_of(sources[listed]), seen.of(listed))
    doubted = ~(catalogue_misfit < _WRONG_BEYOND / 3)
    located = locate(
        first_guess(sources["source_id"][doubted], seen.of(doubted)), seen.of(doubted), commanded()
    )
    t = transit_id.decode(seen.transit_id).t_gaia
    detections = np.bincount(star)
    middle = np.bincount(star, np.where(seen.transit_id > 0, t, seen.t_bary)) / detections
    catalogued, placed = listed.copy(), np.ones(len(sources), bool)
    catalogued[doubted] &= ~_contradicted(
        sources[doubted], located, catalogue_misfit[doubted], middle[doubted], detections[doubted]
    )
    placed[doubted] = np.where(catalogued[doubted], catalogue_misfit[doubted], located.misfit) < MAX_MISFIT
    set_positions(sources, ~catalogued, Located(*(column[~catalogued[doubted]] for column in located)))
    sources["ref_epoch"][~catalogued] = t_to_year(middle[~catalogued])

    timed = seen.transit_id == 0
    if timed.any():
        t[timed] = residuals(stars_of(sources), Sightings(*(c[timed] for c in seen)), commanded()).t_gaia
    in_release = (t >= batch.release.start) & (t < batch.release.end)
    keep = placed[star] & in_release
    used = np.bincount(star[keep], minlength=len(sources)) > 0
    counts = Counter(
        repeated_rows=len(batch.records) - len(records),
        detections=int(keep.sum()),
        detections_rejected=int(records["rejected"][keep].sum()),
        detections_outside_release=int((placed[star] & ~in_release).sum()),
        detections_of_unplaced_stars=int((~placed[star]).sum()),
        stars=int(used.sum()),
        stars_catalogued=int((used & catalogued).sum()),
        stars_located=int((used & ~catalogued).sum()),
        stars_unplaced=int((~placed).sum()),
        stars_in_catalogue=int(listed.sum()),
        stars_with_wrong_position=int((placed & listed & ~catalogued).sum()),
    )
    columns = {"t_gaia": t, "time": seen.t_bary} | {k: records[k] for k in ("mag", "mag_error", "rejected")}
    columns = {k: records[k] for k in ("source_id", "transit_id")} | columns
    about = {"catalogued": catalogued, "cleaned": np.logical_and.reduceat(records["cleaned"], first)}
    return Placed(
        pa.table({k: v[keep] for k, v in columns.items()}),
        pa.table(
            {k: v[used] for k, v in ({k: sources[k] for k in ("source_id", *STAR_COLUMNS)} | about).items()}
        ),
        counts,
        Counter(records["input"][~placed[star]].tolist()),
    )


def set_positions(sources: NDArray[np.void], which: NDArray[np.bool_], located: Located) -> None:
    """Replace the astrometry of the stars marked with fitted positions and their errors."""
    for column in set(STAR_COLUMNS) - {"phot_g_mean_mag", "ref_epoch"}:
        sources[column][which] = np.nan
    east, north = np.sqrt(located.covariance[:, 0, 0]), np.sqrt(located.covariance[:, 1, 1])
    sources["ra"][which], sources["dec"][which] = located.ra, located.dec
    sources["ra_error"][which], sources["dec_error"][which] = 1000 * east, 1000 * north
    sources["ra_dec_corr"][which] = located.covariance[:, 0, 1] / (east * north)


def _distinct(records: NDArray[np.void]) -> tuple[NDArray[np.void], np.ndarray]:
    """One record per transit, ordered by star and time however they came, and each one's star."""
    star = np.cumsum(np.diff(records["source_id"], prepend=records["source_id"][0]) > 0)
    ids = records["transit_id"]
    key = time_order(star, np.where(ids > 0, transit_id.decode(ids).t_gaia, records["t_bary"]))
    if not (np.diff(key) > 0).all():
        order = np.argsort(key, kind="stable")
        if not (np.diff(key[order]) > 0).all():  # among copies of a transit, the most informative comes first
            ties = ("t_bary", "mag_error", "mag", "rejected", "cleaned", "transit_id")
            order = np.lexsort((*(records[column] for column in ties), key))
        records, key = records.take(order), key[order]
    ids, timed = records["transit_id"], records["transit_id"] == 0
    repeat = np.append(False, (ids[1:] == ids[:-1]) & (star[1:] == star[:-1])) & ~timed
    if timed.any():
        repeat[timed] = nearest(key[timed], key[~timed])[1] | (np.diff(key[timed], prepend=-1) < MATCH_WINDOW)
    return (records.compress(~repeat), star[~repeat]) if repeat.any() else (records, star)


def _look_up(ids: np.ndarray, batch: Batch) -> NDArray[np.void]:
    """The catalogue's row for each id, or NaN. Of repeated rows that agree, the most precise is taken."""
    rows = batch.catalogue.copy()
    rows["ref_epoch"] = np.nan_to_num(rows["ref_epoch"], nan=batch.release.ref_epoch)
    if (np.diff(rows["source_id"]) == 0).any():
        rows = rows.take(np.lexsort([rows[c] for c in (*STAR_COLUMNS, "ra_error", "source_id")]))
        repeat = np.diff(rows["source_id"], prepend=-1) == 0
        apart = np.linalg.norm(np.diff(apparent_directions(stars_of(rows), 2000.0), axis=0), axis=1) / ARCSEC
        if len(clashes := rows["source_id"][1:][repeat[1:] & (apart > _WRONG_BEYOND)]):
            raise InputError(
                f"{batch.catalogue_name}: gives source {clashes[0]} two different positions; keep one"
            )
        rows = rows.compress(~repeat)
    sources = np.full(len(ids), np.array((0, *[np.nan] * len(STAR_COLUMNS)), SOURCE))
    sources["source_id"] = ids
    sources[np.searchsorted(ids, rows["source_id"])] = rows
    return sources


def _misfit(stars: Stars, seen: Sightings) -> np.ndarray:
    """The typical residual of each star in arcseconds, less what the commanded law's own errors explain."""
    offset, scatter = residuals(stars, seen.sample(_SCREENED), commanded())[1:3]
    along, across = np.abs(offset[:, 0]), np.abs(offset[:, 1]) - 3 * scatter[:, 1]
    sizes = np.sort(np.fmax(along, across).reshape(-1, _SCREENED), axis=1)
    return sizes[:, _SCREENED // 2]


def _contradicted(
    sources: NDArray[np.void], located: Located, misfit: np.ndarray, t: np.ndarray, detections: np.ndarray
) -> NDArray[np.bool_]:
    """Whether the transits clearly prefer their own position to the catalogue's, where it has one."""
    listed, apart = np.isfinite(sources["ra"]), np.zeros(len(sources))
    theirs = apparent_directions(stars_of(sources[listed]), t[listed])
    ours = apparent_directions(Stars(located.ra[listed], located.dec[listed]), t[listed])
    apart[listed] = np.linalg.norm(theirs - ours, axis=1) / ARCSEC
    variance = np.trace(located.covariance, axis1=1, axis2=2)
    limit = np.maximum(
        np.where(detections < _SCREENED, _WRONG_BEYOND_FEW, _WRONG_BEYOND), 5 * np.sqrt(variance)
    )
    return (apart > limit) & (located.misfit < misfit / 2)
