"""The columns of a prediction's four tables, for some stars."""

import numpy as np

from gaiastate.errors import InputError
from gaiastate.models.catalogue.crowding import Crowding, crowding, in_core
from gaiastate.models.catalogue.expected_row import predict_rows
from gaiastate.models.catalogue.neighbours import Neighbours
from gaiastate.models.catalogue.scans import Scans
from gaiastate.models.catalogue.sky import covers
from gaiastate.models.flags import Flags
from gaiastate.products.positions import Columns, Targets
from gaiastate.products.selection.neighbours import places_among
from gaiastate.products.transits.chances import DETECTION_LIMIT, Subjects
from gaiastate.products.transits.counts import Tails, count_distribution, count_summary, count_tails
from gaiastate.products.transits.errors import TransitNoise
from gaiastate.products.transits.setting import Setting
from gaiastate.products.transits.timeline import Timeline
from gaiastate.spacecraft import orbit
from gaiastate.spacecraft.focal_plane import on_ccd
from gaiastate.state.calibration import Calibration

_PLACE = ("t_gaia", "t_bary", "fov", "ccd_row")
_ANGLES = ("zeta", "scan_angle", "parallax_factor_al", "parallax_factor_ac")


def transit_columns(
    setting: Setting,
    targets: Targets,
    timeline: Timeline,
    draws: bool,
    gaia_position: bool,
    noise: TransitNoise | None,
) -> Columns:
    """A row for each crossing."""
    found, flags, stars = setting.search(targets, timeline=timeline)
    counts = np.diff(found.star.searchsorted(np.arange(len(targets.mag) + 1)))
    columns = {name: values.repeat(counts) for name, values in targets.labels.items()}
    columns |= {name: getattr(found, name) for name in _PLACE} | {"on_ccd": on_ccd(found.offset)}
    columns |= {name: getattr(found, name) for name in _ANGLES}
    if gaia_position:
        position = orbit.position(found.t_gaia).T.copy()
        columns |= dict(zip(("gaia_x", "gaia_y", "gaia_z"), position, strict=True))
    columns |= setting.chances.columns(flags, stars)
    marks = caution(setting, targets, stars, flags, found.star if timeline.varies else None)
    columns |= marks if timeline.varies else {name: values.repeat(counts) for name, values in marks.items()}
    columns |= {"p_draw": setting.chances.draws(flags, stars)} if draws else {}
    columns |= {"mag": stars.mag} if timeline.varies else {}
    if noise is not None:
        own = stars.mag[flags.star], stars.density[flags.star], noise.colours(targets)[found.star]
        columns |= noise.columns(found, *own, columns["p_detect"])
    return columns


def count_columns(
    setting: Setting, targets: Targets, timeline: Timeline, at_least: int, draws: bool
) -> Columns:
    """A row for each star, on its number of detections."""
    labels, tails, marks = _tails(setting, targets, timeline)
    threshold = {"at_least": np.full(len(targets.mag), at_least)}
    return labels | count_summary(tails, at_least, draws) | threshold | marks


def distribution_columns(setting: Setting, targets: Targets, timeline: Timeline) -> Columns:
    """A row for each star and number of detections."""
    labels, tails, marks = _tails(setting, targets, timeline)
    star, columns = count_distribution(tails)
    labels, marks = ({name: v.take(star) for name, v in part.items()} for part in (labels, marks))
    return labels | columns | marks


def _tails(setting: Setting, targets: Targets, timeline: Timeline) -> tuple[Columns, Tails, Columns]:
    found, flags, stars = setting.search(targets, timeline=timeline)
    n_stars, (draws, shares) = len(targets.mag), setting.chances.draws_and_shares(flags, stars)
    tails = count_tails(draws, found.star, n_stars, shares, timeline.varies)
    own = {"mag": targets.mag, "n_transits": np.bincount(found.star, minlength=n_stars)}
    marks = caution(setting, targets, stars, flags, found.star if timeline.varies else None)
    if timeline.varies:
        own["mag"] = _of_mean_flux(stars.mag, found.star, n_stars)
        marks = {name: np.bincount(found.star, values, n_stars) > 0 for name, values in marks.items()}
    return targets.labels | own, tails, marks


def _of_mean_flux(mag: np.ndarray, star: np.ndarray, n_stars: int) -> np.ndarray:
    known = ~np.isnan(mag)
    with np.errstate(all="ignore"):
        flux = np.bincount(star[known], 10 ** (-0.4 * mag[known]), n_stars)
        return -2.5 * np.log10(flux / np.bincount(star[known], minlength=n_stars))


def catalogue_columns(
    setting: Setting,
    targets: Targets,
    calibration: Calibration,
    draws: bool,
    neighbours: Neighbours | None,
    scans: Scans | None = None,
) -> Columns:
    """A row for each star, on its row of `gaia_source`. `scans` are the stars', if they are at hand."""
    scans = scans or setting.scans(targets)
    n_unknown = scans.total(np.isnan(scans.chance)).astype(int)
    own = {"mag": scans.mag, "density": scans.density.astype(np.float32)}
    own |= {"n_transits": np.diff(scans.first), "n_unknown": n_unknown}
    known = (n_unknown == 0) & covers(scans.mag)
    crowded = crowding(
        *places_among(neighbours, targets.stars, setting.release.ref_epoch), scans.mag, neighbours
    )
    chosen = scans if known.all() else scans.select(known)
    model = calibration.row_model(setting.release.name) if calibration.regressions else None
    found = predict_rows(chosen, *calibration[:2], Crowding._make(part[known] for part in crowded), model)
    for name, values in found.items():
        if draws or values.ndim == 1:
            own[name] = np.full((len(known), *values.shape[1:]), np.nan, np.float32)
            own[name][known] = values
            if name.startswith("p_"):
                own[name][scans.mag > DETECTION_LIMIT] = 0
    own |= caution(setting, targets, scans)
    if neighbours is not None:
        own["extrapolated"] |= crowded.extrapolated & covers(scans.mag)
        own["has_neighbours"] = crowded.covered
    return targets.labels | own


def catalogue_calibration(setting: Setting) -> Calibration:
    """The setting's calibration, once the setting is shown to suit catalogue rows."""
    if setting.calibration is None:
        raise InputError("catalogue rows need a calibration: 'shipped', or a file from `gaiastate calibrate`")
    if setting.sample is not None:
        raise InputError("each column of a catalogue row has its own gap list; leave out the sample")
    pointing, release = setting.pointing, setting.release
    if pointing.start > release.start or pointing.end < release.end - 0.01:
        raise InputError(
            f"{pointing.name}: catalogue rows need a pointing for all the dates of {release.name}"
        )
    return setting.calibration


def caution(
    setting: Setting,
    targets: Targets,
    stars: Subjects | Scans,
    flags: Flags | None = None,
    owner: np.ndarray | None = None,
) -> Columns:
    """`extrapolated` for each of `stars`, if there is a calibration or a covariate that can be.

    Args:
        owner: The index in `targets` of each of `stars`, if they are not the same.
    """
    calibration, state, marks = setting.calibration, setting.state, []
    if calibration is not None:
        marks.append(calibration.extrapolated(stars.mag, stars.density))
        marks.append(in_core(stars.ra, stars.dec, stars.mag) & covers(stars.mag))
    if state is not None and state.effects is not None and targets.covariates is not None:
        fitted = state.effects.covariates
        least, greatest = fitted.extent[:, [fitted.names.index(name) for name in setting.covariates]]
        outside = ((targets.covariates < least) | (targets.covariates > greatest)).any(axis=1)
        marks.append(outside if owner is None else outside[owner])
    if state is not None and state.effects is not None and flags is not None:
        beyond = state.effects.beyond(flags).any(axis=1)  # a covariate of the transit may be, too
        marks.append(np.bincount(flags.star, beyond, len(stars.mag)) > 0)
    return {"extrapolated": np.any(marks, axis=0)} if marks else {}
