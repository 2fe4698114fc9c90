"""Fit the catalogue model to rows of `gaia_source`, and score a calibration on rows that it has not seen."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.catalogue_rows import OF_TRANSITS, read_rows
from gaiastate.models.catalogue.expected_row import predict_rows
from gaiastate.models.catalogue.row import KEPT, Relations
from gaiastate.models.catalogue.scans import Scans
from gaiastate.models.catalogue.sky import MAG_KNOTS, covers, patch_of, source_density
from gaiastate.products.provenance import (
    probe,
    product_record,
    shipped_calibration,
    warn_if_unconverged,
    with_errors_of,
)
from gaiastate.products.selection.whole_rows import fit_whole_rows, scans_of, with_fields
from gaiastate.products.transits.setting import Setting
from gaiastate.progress import progress_bar
from gaiastate.state.calibration import SHARES_TRACE, Calibration, calibration_tree
from gaiastate.storage.atomic import atomic_path
from gaiastate.storage.guard import check_outputs
from gaiastate.storage.netcdf import netcdf_bytes

MOST_ROWS = 3500
_LEAST_ROWS, _MOST_SCORED, _FOR_REGRESSIONS = 100, 5000, 5


def calibrate(
    sources: Any,
    path: str | Path,
    *,
    release: str = "dr3",
    run: str | Path | None = None,
    model: str | None = None,
    most_rows: int = MOST_ROWS,
    draws: int | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Fit the catalogue model to rows of `gaia_source`, and write a file for `Predictor(calibration=...)`.

    Rows with `matched_transits`, `astrometric_matched_transits` and `visibility_periods_used` refit the
    counts of transits and `p_published`. Any rows update what a published row holds, and the effects that are
    measured in their fields are then applied to the stars there.

    Args:
        seed: The same seed gives the same result.
        sources: A file, folder or table, or a list of them. Each is one sample: uncut, or with parallaxes.
        path: The netCDF file to write. It also holds the `posterior` and `sample_stats` that ArviZ reads.
        release: dr2, dr3 or dr4, whose rows these are.
        run, model: The fit to build on, as for `Predictor`; by default the shipped one.
        most_rows: The counts of at most this many rows are sampled, spread over magnitude and density. Five
            times as many serve the other columns. With rows to spare, a fifth of the fields is held out.
        draws: For each of four chains. By default as many as it takes to converge, within a limit.

    Returns:
        What the file records: the rows used, `converged` and `problems`, and any held-out scores.
    """
    sources = list(sources) if isinstance(sources, list | tuple) else [sources]
    _check(sources, path, most_rows, draws)
    setting = Setting(release, run, model, calibration="none")
    if setting.release.name == "mission":
        raise InputError("a calibration needs the published rows of dr2, dr3 or dr4, not mission")
    if setting.state is None:
        raise InputError("the run has no fit to calibrate; run `gaiastate fit`")
    rows = pd.concat(
        [with_fields(read_rows(one, setting.release.name)) for one in sources], ignore_index=True
    )
    rows = rows.drop_duplicates(["ra", "dec"]).sort_values(["ra", "dec"]).sample(frac=1, random_state=seed)
    name = ", ".join(str(s) if isinstance(s, str | Path) else "the table in memory" for s in sources)
    regressions = shipped_calibration(setting.release.name).row_model(setting.release.name).regressions
    traces = {}
    counted = rows[list(OF_TRANSITS)].notna().all(axis=1)
    with progress_bar("Fitting the catalogue model"):
        if refit := counted.all() or counted.sum() >= _LEAST_ROWS:
            calibration, traces[SHARES_TRACE] = _fit_counts(
                rows[counted], setting, name, most_rows, draws, seed, run
            )
        else:
            calibration = _without_counts(rows, setting, name, seed)
        loosen = refit or setting.release.name not in ("dr2", "dr3")
        calibration = calibration._replace(regressions=regressions)
        calibration, more = fit_whole_rows(calibration, rows, setting, draws, seed, loosen)
    write_calibration(calibration, traces | more, path)
    warn_if_unconverged(calibration, str(path))
    return dict(calibration.attrs)


def _fit_counts(
    rows: pd.DataFrame,
    setting: Setting,
    name: str,
    most_rows: int,
    draws: int | None,
    seed: int,
    run: str | Path | None,
) -> tuple[Calibration, xr.DataTree]:
    """`fit_rows`, scored on held-out fields if there are rows to spare."""
    held, shipped = held_out(rows, 5) == 0, shipped_calibration(setting.release.name)
    held &= (~held).sum() >= most_rows
    calibration, trace = fit_rows(rows[~held], setting, name, most_rows, draws, seed, shipped.relations)
    _say_where_unsampled(rows[~held], name)
    scored = rows[held & ~rows["needs_parallax"]][:_MOST_SCORED]
    if len(scored) >= _LEAST_ROWS:
        rivals = {"held_out": calibration}
        if run is None:
            rivals["held_out_shipped"] = shipped
        scores = {label: _score(scored, setting, rival) for label, rival in rivals.items()}
        calibration = calibration._replace(attrs=dict(calibration.attrs) | scores)
    unknown = [k.name for k, v in zip(KEPT, calibration.relations.kept[0, 0], strict=True) if np.isnan(v)]
    if unknown := unknown + ["parallax_error"] * bool(np.isnan(calibration.relations.log_error).any()):
        notice(f"{name}: too few rows have {', '.join(unknown)}, so this calibration cannot predict them")
    return calibration, trace


def _without_counts(rows: pd.DataFrame, setting: Setting, name: str, seed: int) -> Calibration:
    """The shipped shares and relations, recorded as the start of a calibration to these rows."""
    if (usable := int(covers(rows["phot_g_mean_mag"]).sum())) < _LEAST_ROWS:
        raise InputError(
            f"{name}: has {usable} rows with a G from 1.7 to 22, and a calibration needs {_LEAST_ROWS}"
        )
    absent = " or ".join(column for column in OF_TRANSITS if rows[column].count() < _LEAST_ROWS)
    notice(
        f"{name}: has no {absent}, so the transits' counts and p_published stay those of the shipped "
        "calibration. What a published row holds is learned from these rows"
    )
    shipped = with_errors_of(setting.release.name, shipped_calibration(setting.release.name))
    attrs = {key: value for key, value in shipped.attrs.items() if key != "origin"} | product_record()
    return shipped._replace(attrs=attrs | {"release": setting.release.name, "rows": usable, "seed": seed})


def fit_rows(
    rows: pd.DataFrame,
    setting: Setting,
    name: str,
    most_rows: int = MOST_ROWS,
    draws: int | None = None,
    seed: int = 0,
    elsewhere: Relations | None = None,
) -> tuple[Calibration, xr.DataTree]:
    """The calibration and its trace, from rows of `read_rows` in random order that messages call `name`.

    Rows marked in a column `cut` have unknown cuts: they serve the regressions to G = 16, the share to 13.
    The regressions of `elsewhere` stand in at magnitudes that have no rows.
    """
    from gaiastate.fits.catalogue.fit import fit_calibration, spread_out

    assert setting.state is not None
    rows, scans = usable_rows(rows, setting, _FOR_REGRESSIONS * most_rows)
    if len(rows) < _LEAST_ROWS:
        raise InputError(
            f"{name}: has {len(rows)} usable rows, and a calibration needs {_LEAST_ROWS}. A row needs a G "
            "from 1.7 to 22 that the fit constrains; one field gives at most 100 to a class of magnitude"
        )
    counted = ~np.asarray(rows.get("cut", False) & (rows["phot_g_mean_mag"] > 13))
    counted[counted] = spread_out(
        scans.mag[counted], scans.density[counted], scans.patch[counted], most_rows, 50
    )
    calibration, trace = fit_calibration(scans, rows, counted, draws, seed, elsewhere)
    attrs = product_record() | {"fit": setting.meta["fit"]} | dict(calibration.attrs)
    return calibration._replace(probe=probe(setting.state), attrs=attrs), trace


def usable_rows(rows: pd.DataFrame, setting: Setting, most: int) -> tuple[pd.DataFrame, Scans]:
    """At most so many rows, spread over magnitude and place, whose transits all have a probability."""
    from gaiastate.fits.catalogue.fit import spread_out

    rows = rows[covers(rows["phot_g_mean_mag"]) & ~(rows.get("cut", False) & (rows["phot_g_mean_mag"] > 16))]
    mag, ra, dec = (rows[column].to_numpy() for column in ("phot_g_mean_mag", "ra", "dec"))
    rows = rows[spread_out(mag, source_density(ra, dec), patch_of(ra, dec), most, 100)]
    scans = scans_of(rows, setting)
    known = scans.total(scans.chance) > 0
    return rows[known], scans.select(known)


def held_out(rows: pd.DataFrame, folds: int) -> np.ndarray:
    """A fold, from 0, for each row. A whole patch of sky goes to one."""
    patch = patch_of(rows["ra"].to_numpy(), rows["dec"].to_numpy())
    return np.random.default_rng(0).integers(folds, size=62_000)[patch]


def write_calibration(calibration: Calibration, traces: Mapping[str, xr.DataTree], path: str | Path) -> None:
    """Write the file whole, or not at all."""
    content = netcdf_bytes(calibration_tree(calibration, traces))
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def _check(sources: Iterable[Any], path: str | Path, most_rows: int, draws: int | None) -> None:
    if not sources:
        raise InputError("a calibration needs rows of gaia_source; `gaiastate calibrate --query` says how")
    check_outputs([path], sources)
    if most_rows < _LEAST_ROWS or (draws is not None and draws < 25):
        raise InputError(f"a calibration needs at least {_LEAST_ROWS} rows and 25 draws")


def _say_where_unsampled(rows: pd.DataFrame, name: str) -> None:
    from gaiastate.fits.catalogue.relations import unsampled

    blank = unsampled(rows["phot_g_mean_mag"].to_numpy()) & (MAG_KNOTS >= 8) & (MAG_KNOTS <= 21)
    edges = np.flatnonzero(np.diff(blank, prepend=False, append=False)).reshape(-1, 2)
    if spans := [f"{MAG_KNOTS[a]:g}" + f" to {MAG_KNOTS[b - 1]:g}" * int(b - a > 1) for a, b in edges]:
        notice(
            f"{name}: has almost no rows at G = {' or '.join(spans)}. There the errors and the shares of "
            "photometry are the shipped calibration's, and the counts and probabilities are extrapolated"
        )


def _score(rows: pd.DataFrame, setting: Setting, calibration: Calibration) -> str:
    """One line on `matched_transits`."""
    scans = scans_of(rows, setting)
    known = scans.total(scans.chance) > 0
    found = predict_rows(scans.select(known), calibration.shares, calibration.relations)
    mean, low, high = (found[f"matched_transits{end}"] for end in ("", "_low", "_high"))
    true = rows["matched_transits"].to_numpy()[known]
    inside = np.mean((low <= true) & (true <= high))
    return (
        f"{known.sum():,} rows; published over expected matched_transits {true.sum() / mean.sum():.3f}, "
        f"mean error {np.abs(true - mean).mean():.2f}, {inside:.0%} inside the 90% interval"
    )
