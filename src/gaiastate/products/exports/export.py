"""A fit or an attitude in the forms that other programs read."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.table import Table

from gaiastate.errors import InputError
from gaiastate.models.flags import N_ROWS
from gaiastate.models.gaps.scopes import SCOPES
from gaiastate.products.columns import describe_column, labelled_table
from gaiastate.products.exports.curves import Curves
from gaiastate.products.exports.writers import write_table
from gaiastate.products.provenance import (
    TIME_SCALE,
    averaged_covariates,
    calibration_record,
    fit_record,
    load_calibration,
    load_fit,
    product_record,
)
from gaiastate.products.transits.faint_bins import base_bin
from gaiastate.products.transits.setting import open_pointing
from gaiastate.progress import progress_bar, say
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.focal_plane import FIELD_CENTRE_LAG
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES, N_BINS
from gaiastate.spacecraft.pointing import Pointing
from gaiastate.spacecraft.releases import get_release
from gaiastate.spacecraft.scanning_law import SPIN_RATE
from gaiastate.state.calibration import Calibration
from gaiastate.state.fitted import State
from gaiastate.storage.atomic import atomic_path, partial_path
from gaiastate.storage.attitude import run_pointing
from gaiastate.storage.guard import check_outputs
from gaiastate.storage.run_folder import RunFolder

FORMATS = ("ecsv", "netcdf", "scanninglaw", "pointing", "selection")
FIELD_CENTRE_DELAY = float(FIELD_CENTRE_LAG / SPIN_RATE)  # days from AF1 to the centre of a field

_LEVELS = 60_000  # netCDF draws are whole multiples of 1 / this
_PICKLED = {"JulianDayNumberRefEpoch2010TCB@Gaia": "tcb_at_gaia"} | {
    f"{angle}_FOV_{field}(deg)": f"{angle}_fov{field}" for field in (1, 2) for angle in ("ra", "dec")
}


def export(
    run: str | Path | None,
    path: str | Path,
    format: str,
    *,
    model: str | None = None,
    start: float | None = None,
    end: float | None = None,
    step_seconds: float = 10.0,
    calibration: str | Path | None = None,
    pointing: str | None = None,
    where: str | None = None,
    nside: int | None = None,
    mags: Any = None,
    colour: float | None = None,
    parallax: float | None = None,
    release: str | None = None,
) -> None:
    """Write a run's fit, attitude or selection function; with `run=None`, the shipped ones.

    Args:
        run: A run folder, or None.
        path: The file to write.
        format: "ecsv" (efficiency with quantiles), "netcdf" (its joint draws), "scanninglaw" (the paper's
            HDF5 layout), "pointing" (.csv, .csv.gz, .parquet, or .pkl for gaiaunlimited) or "selection" (a
            HEALPix × G grid: .nc for xarray, or .fits for healpy).
        model: Which of the run's fits: a built-in model's, or the name of your own. By default the best
            of the built-in ones.
        start, end: Times at Gaia, in days. By default the fit's span, or for a pointing the release's.
        step_seconds: Between the rows of a pointing file.
        calibration: As for `Predictor`.
        pointing: "commanded" or "inferred" (the shipped attitude), to write that in place of the default.
        where: The clause of a selection grid, as for `SelectionFunction`. By default every published row.
        nside, mags: The grid's resolution, by default 64; and its values of G, by default 50 from 4 to 21.5.
        colour, parallax: The true BP − RP, and parallax in mas, of the grid's stars, if a cut needs them.
        release: The grid's, as for `Predictor`.
    """
    kind = format.strip().lower()
    if kind not in FORMATS:
        raise InputError(f"unknown format {format!r}; choose from {', '.join(FORMATS)}")
    check_outputs([path], [calibration, pointing])
    of_grid = {"where": where, "nside": nside, "mags": mags, "colour": colour, "parallax": parallax}
    foreign = {"start": start, "end": end} if kind == "selection" else of_grid | {"release": release}
    if given := [name for name, value in foreign.items() if value is not None]:
        raise InputError(f"{path}: the format {kind} takes no {given[0]}")
    if kind == "selection":
        from gaiastate.products.exports.selection import write_selection

        options = {"run": run, "model": model, "calibration": calibration, "pointing": pointing}
        write_selection(path, **of_grid, **options, release=release)
        return
    if kind == "pointing":
        _pointing(run, pointing, Path(path), start, end, step_seconds)
        return
    if pointing is not None:
        raise InputError(f"{path}: a pointing can be chosen only for the format pointing, not for {kind}")
    state = load_fit(run, model)
    applied = load_calibration(calibration, run, state, state.attrs["release"])
    span = (
        state.start if start is None else max(start, state.start),
        state.end if end is None else min(end, state.end),
    )
    times, half = state.cell_times, state.cell_days / 2
    cells = np.flatnonzero((times + half > span[0]) & (times - half <= span[1]))
    if not span[0] <= span[1]:
        raise InputError(f"{path}: the fit covers only t = {state.start:.2f} to {state.end:.2f} days")
    if not state.constrained[slice(None) if applied is None else base_bin(BIN_EDGES[1:])].any():
        raise InputError(
            f"{path}: the fit had too few transits to constrain any magnitude bin that is needed"
        )
    meta = (
        product_record()
        | fit_record(state, run)
        | calibration_record(applied)
        | {"cell_days": state.cell_days}
        | averaged_covariates(state)
    )
    with progress_bar(f"Writing {Path(path).name}"):
        if kind == "ecsv":
            write_table(_quantile_tables(state, applied, cells, meta), path, "ecsv")
            return
        content = (
            _netcdf(state, applied, cells, meta)
            if kind == "netcdf"
            else _paper_layout(state, applied, cells, span, meta)
        )
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)


def _row_chains(state: State) -> list[int]:
    return [chain for chain in state.outages if SCOPES[chain].ccd_row and not SCOPES[chain].cleaned]


def _rows_on(state: State, t: np.ndarray) -> np.ndarray:
    return np.ones(len(t)) - sum(state.outages[chain].probability(t) for chain in _row_chains(state)) / N_ROWS


def _quantile_tables(
    state: State, calibration: Calibration | None, cells: np.ndarray, meta: dict[str, Any]
) -> Iterator[Table]:
    t, curves = state.cell_times[cells], Curves(state, calibration, cells)
    switches = {"p_gap": state.outages[0].probability(t).round(4), "rows_on": _rows_on(state, t).round(4)}
    for b in curves.bins:
        mean, low, high, median = curves.summary(b).round(4)
        labels = {"mag_bin": b, "g_low": BIN_EDGES[b], "g_high": BIN_EDGES[b + 1]}
        columns = {"t_gaia": t.round(6)} | {name: np.full(len(t), value) for name, value in labels.items()}
        columns |= {
            "efficiency": mean,
            "efficiency_low": low,
            "efficiency_median": median,
            "efficiency_high": high,
        }
        yield labelled_table(columns | switches, meta)


def _netcdf(state: State, calibration: Calibration | None, cells: np.ndarray, meta: dict[str, Any]) -> bytes:
    import xarray as xr

    from gaiastate.storage.netcdf import netcdf_bytes

    curves = Curves(state, calibration, cells)
    t, bins = state.cell_times[cells], curves.bins
    levels = np.empty((len(bins), state.n_draws, len(t)), dtype=np.uint16)
    for plane, b in zip(levels, bins, strict=True):
        plane[:] = np.rint(curves.draws(b) * _LEVELS)

    def on(chain: int) -> np.ndarray:
        return ~np.array([state.outages[chain].covers(draw, t) for draw in range(state.n_draws)])

    rows = np.ones((N_ROWS, state.n_draws, len(t)), dtype=np.int8)
    for chain in _row_chains(state):
        rows[SCOPES[chain].ccd_row - 1] = on(chain)
    about = {
        "long_name": describe_column("efficiency"),
        "units": "1",
        "scale_factor": np.float32(1 / _LEVELS),
    }
    dataset = xr.Dataset(
        {
            "efficiency": (("mag_bin", "draw", "t_gaia"), levels, about),
            "observing": (("draw", "t_gaia"), on(0).astype(np.int8), {"long_name": "0 in a gap, else 1"}),
            "row_on": (
                ("ccd_row", "draw", "t_gaia"),
                rows,
                {"long_name": "0 in an outage of the row, else 1"},
            ),
        },
        coords={
            "t_gaia": ("t_gaia", t, {"units": "d", "long_name": f"{TIME_SCALE} at Gaia, mid-cell"}),
            "mag_bin": bins,
            "g_low": ("mag_bin", BIN_EDGES[bins], {"units": "mag"}),
            "g_high": ("mag_bin", BIN_EDGES[1:][bins], {"units": "mag"}),
            "draw": np.arange(state.n_draws),
            "ccd_row": np.arange(1, N_ROWS + 1),
        },
        attrs=meta,
    )
    encoding = {
        name: {"zlib": True, "complevel": 1, "chunksizes": (*[1] * (variable.ndim - 1), len(t))}
        for name, variable in dataset.items()
    }
    return netcdf_bytes(dataset, encoding=encoding)


def _paper_layout(
    state: State,
    calibration: Calibration | None,
    cells: np.ndarray,
    span: tuple[float, float],
    meta: dict[str, Any],
) -> bytes:
    """Readers take the nearest time, so there is a sample on each side of every edge, the span's included."""
    times, shares = state.outages[0].steps
    edges = times[np.diff(shares >= 0.5)]
    edges = np.append(edges[(edges > span[0]) & (edges < span[1])], span)
    t = np.unique(np.concatenate([state.cell_times[cells], edges - 0.01 / DAY, edges + 0.01 / DAY]))
    cell = np.searchsorted(state.cell_times[:-1] + state.cell_days / 2, t)
    curves, fractions = Curves(state, calibration, cell), np.full((N_BINS, len(t)), np.nan)
    fractions[curves.bins] = [curves.summary(b)[0] for b in curves.bins] * _rows_on(state, t)
    known = (t >= span[0]) & (t <= span[1])
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.attrs.update(meta)
        for name, values, units, description in (
            ("times", t + FIELD_CENTRE_DELAY, "d", f"{TIME_SCALE} at Gaia, at the centre of a field"),
            (
                "gaps",
                (state.outages[0].probability(t) < 0.5).astype(int),
                "1",
                "1 when observing, 0 in a gap",
            ),
            ("fractions", np.where(known, fractions, np.nan), "1", "efficiency by bin; NaN where unknown"),
            ("magnitude_edges", BIN_EDGES, "mag", "a bin is (low, high] in G"),
        ):
            dataset = file.create_dataset(name, data=values, compression="gzip", shuffle=True)
            dataset.attrs.update(units=units, description=description)
    return content.getvalue()


def _pointing(
    run: str | Path | None,
    choice: str | None,
    path: Path,
    start: float | None,
    end: float | None,
    step: float,
) -> None:
    from gaiastate.products.exports.pointing import write_pointing

    release = get_release("dr3")
    if run is None:
        pointing = open_pointing(choice or "inferred")
    else:
        pointing, stage = run_pointing(run) if choice is None else (open_pointing(choice), choice)
        RunFolder(run).file("detections.parquet", made_by="prepare")
        release = get_release(RunFolder(run).stages()["detections"]["result"]["release"])
        if stage is None:
            say(f"{run}: has no inferred attitude, so the commanded law is written")
    span = release.start if start is None else start, release.end if end is None else end
    if path.suffix.lower() == ".pkl":
        _pickled_pointing(pointing, path, span, step)
    else:
        write_pointing(pointing, path, *span, step)


def _pickled_pointing(pointing: Pointing, path: Path, span: tuple[float, float], step: float) -> None:
    """The data frame that gaiaunlimited reads from its data folder."""
    import pandas as pd

    from gaiastate.products.exports.pointing import write_pointing

    with atomic_path(path) as temporary, partial_path(path.with_suffix(".pkl.parquet")) as rows:
        try:
            write_pointing(pointing, rows, *span, step)
        except InputError as error:
            raise InputError(str(error).replace(str(rows), str(path))) from error
        frame = pd.read_parquet(rows, columns=list(_PICKLED))
        frame.columns = pd.Index(_PICKLED.values(), dtype=object)  # which older versions of pandas can load
        frame.attrs = product_record() | {"attitude": pointing.name, "angles": "deg"}
        frame.to_pickle(temporary, protocol=4)
