"""Writing netCDF files, and reading a run's."""

from typing import Any

import xarray as xr

from gaiastate.errors import InputError
from gaiastate.storage.run_folder import RunFolder


def netcdf_bytes(data: xr.DataTree | xr.Dataset, **options: Any) -> bytes:
    """A file's contents. Files are written through memory, as HDF5 does not fail cleanly on a full disk."""
    # A copy: if a traceback keeps xarray's view of its buffer, Python crashes on exit.
    return bytes(data.to_netcdf(engine="h5netcdf", **options))


def read_netcdf(folder: RunFolder, name: str, made_by: str, *groups: str) -> xr.DataTree:
    """Load a finished stage's file, or only the `groups` named. `made_by` is the command that writes it."""
    path = folder.file(name, made_by)
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return (xr.DataTree.from_dict({g: tree[g].dataset for g in groups}) if groups else tree).load()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: is damaged; delete it and run `gaiastate {made_by}` again") from error
