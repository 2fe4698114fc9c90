"""Detection flags: every predicted crossing of some stars, and whether it was detected (paper 4.1)."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gaiastate.data_prep.detections import SOURCE, nearest, set_positions, stars_of, time_order
from gaiastate.data_prep.infill import infill
from gaiastate.data_prep.locate import Located, Sightings, locate
from gaiastate.inputs.readers.star_lists import STAR_COLUMNS
from gaiastate.spacecraft.clocks import t_to_year
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES, magnitude_bin, mean_of_others
from gaiastate.spacecraft.pointing import Pointing
from gaiastate.spacecraft.transits import Transits, find_transits

_ASSUMED_POSITION_ERROR = 100.0  # mas, where a catalogue states none
_LEAST_MATCHED = 0.5  # of a star's detections; with fewer, its predictions are not to be trusted as misses


class Survey(NamedTuple):
    """Rows of sources.parquet and detections.parquet for some stars, and how to predict their transits."""

    sources: pa.Table
    detections: pa.Table
    pointing: Pointing
    start: float
    end: float
    relocate: bool
    """Fit the positions of uncatalogued stars again, since the pointing is better than the commanded law."""


class Matches(NamedTuple):
    """Some stars' predicted crossings, and which of them each detection is.

    Attributes:
        sources: Records of type `SOURCE`, with any improved positions.
        epochs: The detections' columns.
        star, match: For each detection, its star and the nearest crossing.
        matched, covered: Whether that crossing is near enough, and whether the pointing covers its time.
        trusted: For each star, whether enough of its detections match.
    """

    sources: NDArray[np.void]
    crossings: Transits
    epochs: dict[str, np.ndarray]
    star: np.ndarray
    match: np.ndarray
    matched: np.ndarray
    covered: np.ndarray
    trusted: np.ndarray


def match_crossings(survey: Survey) -> Matches:
    """Predict the crossings, and match the detections to them."""
    sources = np.zeros(len(survey.sources), SOURCE)
    for column in ("source_id", *STAR_COLUMNS):
        sources[column] = survey.sources[column].to_numpy()
    found = {column: survey.detections[column].to_numpy() for column in survey.detections.column_names}
    star = np.searchsorted(sources["source_id"], found["source_id"])
    if survey.relocate:
        _relocate(
            sources,
            ~survey.sources["catalogued"].to_numpy(),
            Sightings(star, found["transit_id"], found["time"], found["mag"]),
            survey.pointing,
        )

    crossings = find_transits(stars_of(sources), survey.start, survey.end, survey.pointing, threads=False)
    match, matched = nearest(time_order(star, found["t_gaia"]), time_order(crossings.star, crossings.t_gaia))
    covered = survey.pointing.covers(found["t_gaia"]) | matched
    trusted = np.bincount(star, matched, len(sources)) >= _LEAST_MATCHED * np.bincount(
        star, covered, len(sources)
    )
    return Matches(sources, crossings, found, star, match, matched, covered, trusted)


def flag_crossings(survey: Survey) -> tuple[pa.Table, Counter[str]]:
    """The flags, ordered by star and time, and counts of what was left out."""
    sources, crossings, found, star, match, matched, covered, trusted = match_crossings(survey)
    catalogued, cleaned = (survey.sources[column].to_numpy() for column in ("catalogued", "cleaned"))
    accepted = matched & ~found["rejected"]
    detected, mag = np.zeros(len(crossings.star), bool), np.full(len(crossings.star), np.nan, np.float32)
    detected[match[matched]] = True
    mag[match[accepted]] = found["mag"][accepted]
    unknown, elsewhere = np.isnan(mag), ~matched & ~found["rejected"]  # epochs that have no flag count too
    mean_mag = mean_of_others(
        np.append(crossings.star, star[elsewhere]), np.append(mag, found["mag"][elsewhere])
    )[: len(mag)]
    mean_bin = magnitude_bin(
        np.where(np.isnan(mean_mag), sources["phot_g_mean_mag"][crossings.star], mean_mag)
    )
    mag[unknown] = _infill(sources, star, found, crossings.star[unknown], crossings.t_gaia[unknown])

    kept = trusted[crossings.star]
    keep = kept & ((magnitude_bin(mag) >= 0) | (mean_bin >= 0))
    columns = {
        "source_id": sources["source_id"][crossings.star],
        "t_gaia": crossings.t_gaia,
        "fov": crossings.fov,
        "ccd_row": crossings.ccd_row,
        "zeta": crossings.zeta,
        "mag": mag,
        "mag_bin": magnitude_bin(mag.clip(BIN_EDGES[1], BIN_EDGES[-1])),
        "detected": detected,
        "rejected": detected & unknown,
        "row_offset": crossings.offset.astype(np.float32),
        "zeta_error": zeta_error(sources, crossings).astype(np.float32),
        "catalogued": catalogued[crossings.star],
        "cleaned": cleaned[crossings.star],
        "mean_bin": mean_bin,
    }
    counts = Counter(
        flags=int(keep.sum()),
        flags_detected=int(detected[keep].sum()),
        flags_rejected=int(columns["rejected"][keep].sum()),
        flags_outside_magnitudes=int((kept & ~keep & ~np.isnan(mag)).sum()),
        flags_without_magnitude=int((kept & np.isnan(mag)).sum()),
        flags_of_unmatched_stars=int((~kept).sum()),
        detections_matched=int(matched.sum()),
        detections_unmatched=int((covered & ~matched).sum()),
        detections_outside_pointing=int((~covered).sum()),
        detections_sharing_a_flag=int(matched.sum() - detected.sum()),
        stars_unmatched=int((~trusted).sum()),
    )
    return pa.table({name: column[keep] for name, column in columns.items()}), counts


def _relocate(
    sources: NDArray[np.void], which: NDArray[np.bool_], seen: Sightings, pointing: Pointing
) -> None:
    """Improve the positions marked, wherever the pointing covers enough of a star's transits to do so."""
    located = locate(stars_of(sources[which]), seen.of(which), pointing)
    before = np.hypot(sources["ra_error"], sources["dec_error"])[which] / 1000
    better = np.sqrt(np.trace(located.covariance, axis1=1, axis2=2)) <= before
    improved = which.copy()
    improved[which] = better
    set_positions(sources, improved, Located(*(column[better] for column in located)))


def _infill(
    sources: NDArray[np.void],
    star: np.ndarray,
    found: dict[str, np.ndarray],
    at_star: np.ndarray,
    at_t: np.ndarray,
) -> np.ndarray:
    """From accepted epochs; failing those, from rejected ones; failing those, the catalogue's mean."""
    has_accepted = np.bincount(star, ~found["rejected"]) > 0
    use = ~found["rejected"] | (~has_accepted[star] & np.isfinite(found["mag"]))
    mag = infill(star[use], found["t_gaia"][use], found["mag"][use], found["mag_error"][use], at_star, at_t)
    return np.where(np.isnan(mag), sources["phot_g_mean_mag"][at_star], mag)


def zeta_error(sources: NDArray[np.void], crossings: Transits) -> np.ndarray:
    """The errors of position and proper motion, projected across scan, in arcseconds."""

    def column(name: str, default: float = 0.0) -> np.ndarray:
        return np.nan_to_num(sources[name], nan=default)[crossings.star]

    angle = np.radians(crossings.scan_angle)
    to_east, to_north = -np.cos(angle), np.sin(angle)
    east = to_east * column("ra_error", _ASSUMED_POSITION_ERROR)
    north = to_north * column("dec_error", _ASSUMED_POSITION_ERROR)
    motion = (to_east * column("pmra_error")) ** 2 + (to_north * column("pmdec_error")) ** 2
    years = t_to_year(crossings.t_gaia) - column("ref_epoch")
    variance = east**2 + north**2 + 2 * east * north * column("ra_dec_corr").clip(-1, 1) + motion * years**2
    return np.sqrt(variance.clip(0)) / 1000
