"""A selection function on a HEALPix × G grid, as netCDF for xarray or as a table for healpy."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table

from gaiastate.errors import InputError
from gaiastate.models.catalogue.fields import N_FIELD_NODES, basis
from gaiastate.products.exports.writers import write_table
from gaiastate.products.provenance import averaged_covariates
from gaiastate.products.selection.clause import Clause
from gaiastate.products.selection.grid import Grid, selection_grid
from gaiastate.progress import progress_bar
from gaiastate.storage.atomic import atomic_path

FORMAT_VERSION = 1

_MEANINGS = {
    "p_selected": "probability of being published and passing the clause, averaged over the pixel",
    "p_selected_low": "its 5% quantile",
    "p_selected_high": "its 95% quantile",
    "extrapolated": "the part of the pixel where the calibration had few such rows",
}
_REALISATION = (
    "Phi(probit + sum(field_loading * sum(node_weight * y[node])) + sum(shared_loading * z)), for standard "
    "normals y (n_nodes, field_mode) and z (shared_mode)"
)


def write_selection(
    path: str | Path, where: Any, nside: Any, mags: Any, colour: Any, parallax: Any, **options: Any
) -> None:
    """Write the grid in the form that the file's ending names. `options` are `Predictor`'s."""
    netcdf = Path(path).suffix.lower() == ".nc"
    if not netcdf and not Path(path).name.lower().removesuffix(".gz").endswith((".fits", ".fit")):
        raise InputError(f"{path}: a selection grid must end in .nc, for xarray, or in .fits, for healpy")
    clause = Clause("" if where is None else where, **options)
    truths = clause.single_truths(colour, parallax)
    with progress_bar("Averaging over the pixels"):
        grid = selection_grid(clause, 64 if nside is None else nside, mags, **truths)
    meta = clause.meta | averaged_covariates(clause.rows.setting.state) | truths
    meta |= {
        "format_version": FORMAT_VERSION,
        "nside": int(grid.nside),
        "ordering": "nested",
        "frame": "icrs",
    }
    maps = dict(zip(_MEANINGS, (grid.p, *grid.interval(), grid.extrapolated), strict=True))
    with progress_bar(f"Writing {Path(path).name}"):
        if not netcdf:
            write_table(_table(grid, maps, meta), path)
            return
        content = _netcdf(grid, maps, meta)
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)


def _table(grid: Grid, maps: dict[str, np.ndarray], meta: dict[str, Any]) -> Table:
    """healpy reads a column as a map, so each magnitude has its own, numbered from 0."""
    columns = [
        Column(values[:, k], f"{name}_{k}") for name, values in maps.items() for k in range(len(grid.mags))
    ]
    columns += [Column(np.arange(len(grid.p)), "healpix")]
    about = {"map_column": "p_selected_0", "mags": ",".join(f"{mag:.8g}" for mag in grid.mags)}
    return Table(columns, meta=meta | about, copy=False)


def _netcdf(grid: Grid, maps: dict[str, np.ndarray], meta: dict[str, Any]) -> bytes:
    import xarray as xr

    from gaiastate.storage.netcdf import netcdf_bytes

    cells, at = ("healpix", "mag"), basis(grid.ra, grid.dec)
    variables = {name: (cells, values, _MEANINGS[name]) for name, values in maps.items()} | {
        "probit": (cells, grid.probit_moments()[0], "the mean probit; see the attribute `realisation`"),
        "field_loading": ((*cells, "field_mode"), grid.field, "its change with each smooth field"),
        "shared_loading": ((*cells, "shared_mode"), grid.shared, "its change with each shared nuisance"),
        "node": (("healpix", "corner"), at.nodes, "the fields' nodes around the pixel"),
        "node_weight": (("healpix", "corner"), at.weights.astype(np.float32), "their weights"),
    }
    dataset = xr.Dataset(
        {name: (dims, values, {"long_name": text}) for name, (dims, values, text) in variables.items()},
        coords={
            "healpix": np.arange(len(grid.p)),
            "mag": ("mag", grid.mags, {"units": "mag", "long_name": "true G"}),
            "ra": ("healpix", grid.ra, {"units": "deg"}),
            "dec": ("healpix", grid.dec, {"units": "deg"}),
        },
        attrs=meta | {"realisation": _REALISATION, "n_nodes": N_FIELD_NODES},
    )
    packed = {"zlib": True, "complevel": 1, "shuffle": True}
    rounded = {"dtype": "int16", "scale_factor": np.float32(0.001), "_FillValue": -(2**15)}
    encoding = {name: packed | (rounded if name.endswith("_loading") else {}) for name in variables}
    return netcdf_bytes(dataset, encoding=encoding)
