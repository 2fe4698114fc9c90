"""Every crossing of a real star: whether it was detected, and if not, why."""

import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from gaiastate.parallel import map_threads
from gaiastate.products.columns import labelled_table
from gaiastate.products.epochs.causes import CAUSES, Causes
from gaiastate.products.epochs.conditioning import (
    MAGS,
    given_others,
    half_way,
    share_table,
    shares_at,
)
from gaiastate.products.epochs.crossings import find_crossings
from gaiastate.products.epochs.sightings import FEED_LOSSES, Batch, read_sightings
from gaiastate.products.positions import Columns
from gaiastate.products.provenance import averaged_covariates
from gaiastate.products.transits.chances import Subjects, as_flags
from gaiastate.products.transits.pieces import joined
from gaiastate.products.transits.setting import Setting
from gaiastate.products.transits.timeline import Timeline
from gaiastate.spacecraft.focal_plane import on_ccd
from gaiastate.spacecraft.scan_windows import scan_windows

_NAMES = np.array([*(name.encode() for name in CAUSES.values()), b"unknown", b""])
_ORDINARY, _UNKNOWN, _NONE = range(len(_NAMES) - 3, len(_NAMES))


def explain(
    light_curves: Any,
    *,
    sources: Any = None,
    position: Any = None,
    release: str | None = None,
    light_curve: Any = None,
    start: Any = None,
    end: Any = None,
    **options: Any,
) -> Table:
    """Every crossing of some stars whose light curves you have, with the cause of each miss.

    Each crossing's probabilities are conditioned on its star's other epochs.

    Args:
        light_curves: The archive's epoch photometry, as for `prepare`; or light curves of the Science Alerts.
        sources: A star list. For the archive's stars it has `source_id`, and is optional, since they can be
            located from their transits. For alerts it has their names.
        position: Of a single alert: a SkyCoord, text, or a pair of degrees.
        release: By default, the one that the data show; for alerts, the whole mission.
        light_curve: Your model of G, as for `predict`. By default G is interpolated between the epochs.
        start, end: Leave out other dates, as for `predict`. Give them if a light curve was cut short.
        options: Those of `Predictor`, such as `run` and `gaps`.

    Returns:
        A row for each crossing, by star and then by time, with `detected`, `p_detect` and `g_limit`. A miss
        also has the probability of each cause, and the name of the likeliest in `cause`.
    """
    in_time = {"light_curve": light_curve, "start": start, "end": end}
    pieces = explained(light_curves, sources, position, release, in_time, options)
    first = next(pieces)
    columns = ({name: piece[name].data for name in piece.colnames} for piece in chain([first], pieces))
    return labelled_table(joined(columns), first.meta)


def explained(
    files: Any,
    sources: Any,
    position: Any,
    release: str | None,
    in_time: dict[str, Any],
    options: dict[str, Any],
) -> Iterator[Table]:
    """The table of `explain`, in pieces of whole stars."""
    with tempfile.TemporaryDirectory() as scratch:
        sightings = read_sightings(files, sources, position, release, Path(scratch))
        setting = Setting(sightings.release, **options)
        timeline, causes = Timeline(setting.release, **in_time), Causes(setting)
        meta = setting.meta | timeline.meta | averaged_covariates(setting.state)
        meta |= {"caution": FEED_LOSSES} if sightings.are_alerts else {}
        scan_windows(setting.pointing)  # once, not in every thread
        for columns in map_threads(partial(_columns, setting, timeline, causes), sightings.batches):
            yield labelled_table(columns, meta)


def _columns(setting: Setting, timeline: Timeline, causes: Causes, batch: Batch) -> Columns:
    labels, found, parts, outcomes, mag, zeta_error = find_crossings(setting, timeline, batch)
    ra, dec, detected = labels["ra"], labels["dec"], outcomes["detected"]
    flags = as_flags(found._replace(star=np.arange(len(mag))), mag, setting.geometry, zeta_error)
    stars = Subjects(mag, ra[found.star], dec[found.star])
    plain = setting.chances.columns(flags, stars)
    factors = causes.factors(flags, stars, plain)
    outside_gaps = 1 / np.maximum(1 - factors.gap, 1e-9)
    q = causes.at_full_share(flags, stars) * outside_gaps
    by_star = flags._replace(star=found.star)
    on_grid = [causes.at_full_share(by_star, Subjects(np.full(len(ra), g), ra, dec)) for g in MAGS]
    q_at = np.array(on_grid, np.float32) * outside_gaps.astype(np.float32)

    p, no_gap, limit = np.empty((3, len(mag)))
    for part in parts:
        star = found.star[part.start]
        table = share_table(setting.chances, ra[star], dec[star])
        chance = q[part, None] * shares_at(table, mag[part])
        weights = given_others(detected[part], chance, factors.gap[part], factors.both[part])
        p[part], no_gap[part] = (weights * chance).sum(axis=1), weights.sum(axis=1)
        limit[part] = half_way(q_at[:, part] * (table @ weights.T))

    odds = factors.causes(no_gap, np.nan_to_num(p))
    likeliest = np.where((odds.argmax(axis=0) == _ORDINARY) & np.isnan(p), _UNKNOWN, odds.argmax(axis=0))
    columns = {name: values[found.star] for name, values in labels.items()}
    columns |= {name: getattr(found, name) for name in ("t_gaia", "t_bary", "fov", "ccd_row")}
    columns |= {"on_ccd": on_ccd(found.offset), "scan_angle": found.scan_angle}
    columns |= outcomes
    numbers = {"g_expected": mag, "p_detect": p, "g_limit": limit}
    columns |= {name: values.astype(np.float32) for name, values in numbers.items()}
    columns["cause"] = _NAMES[np.where(detected, _NONE, likeliest)]
    columns |= dict(zip(CAUSES, np.where(detected, np.nan, odds).astype(np.float32), strict=True))
    columns |= {name: plain[name] for name in ("basis", "gap")}
    if setting.calibration is not None:
        columns["extrapolated"] = setting.calibration.extrapolated(mag, stars.density)
    return columns
