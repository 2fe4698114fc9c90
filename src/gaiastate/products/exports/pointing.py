"""An attitude as a pointing file; `inputs/readers/pointing_files.py` describes the layout."""

import gzip
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from gaiastate.errors import InputError
from gaiastate.inputs.readers.pointing_files import FIELD_TILT, TIME_COLUMN
from gaiastate.progress import progress_bar
from gaiastate.spacecraft import orbit
from gaiastate.spacecraft import quaternions as quat
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.directions import local_triad, sky_angles
from gaiastate.spacecraft.focal_plane import (
    ARCSEC,
    FIELD_CENTRE_LAG,
    field_azimuth,
)
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.storage.atomic import atomic_path

_ROWS_PER_WRITE = 200_000


def write_pointing(
    pointing: Pointing, path: str | Path, start: float, end: float, step_seconds: float = 10.0
) -> None:
    """Write the layout of ESA's DR2 pointings as CSV, gzipped CSV or Parquet, by the file's ending.

    Any attitude but the commanded law is written with the fields' measured offsets as a tilt, as the paper's
    is, since other packages assume the nominal geometry.
    """
    if not 0.1 <= step_seconds <= 3600:
        raise InputError(f"{path}: the step must be from 0.1 to 3600 seconds, not {step_seconds}")
    start, end = max(start, pointing.start), min(end, pointing.end)
    if not end - start >= step_seconds / DAY:
        raise InputError(f"{path}: the attitude ({pointing.name}) does not cover the times asked for")
    count, name = int((end - start) * DAY / step_seconds + 1e-6) + 1, Path(path).name.lower()
    if not name.endswith((".csv", ".csv.gz", ".parquet")):
        raise InputError(f"{path}: a pointing file must end in .csv, .csv.gz or .parquet")

    def tables() -> Iterator[pa.Table]:
        with progress_bar("Writing the pointing", count) as advance:
            for first in range(0, count, _ROWS_PER_WRITE):
                t = start + np.arange(first, min(count, first + _ROWS_PER_WRITE)) * (step_seconds / DAY)
                yield _table(pointing, t[pointing.covers(t)])
                advance(len(t))

    schema = _table(pointing, np.empty(0)).schema
    with atomic_path(path) as temporary:
        if name.endswith(".parquet"):
            about = {"format_version": "1", "attitude": pointing.name, "time": "JD(TCB) - 2455197.5"}
            with pyarrow.parquet.ParquetWriter(temporary, schema.with_metadata(about)) as writer:
                for table in tables():
                    writer.write_table(table)
            return
        with (
            gzip.open(temporary, "wb", compresslevel=1)
            if name.endswith(".gz")
            else temporary.open("wb") as file
        ):
            file.write((",".join(schema.names) + "\n").encode())
            for table in tables():
                pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))


def _table(pointing: Pointing, t: np.ndarray) -> pa.Table:
    q = pointing.quaternions(t)
    if pointing is not commanded():
        q = quat.multiply(q, quat.from_rotation_vector(FIELD_TILT * ARCSEC))
    x, y, z = np.moveaxis(quat.to_axes(q), 1, 0)
    times, angles = {TIME_COLUMN: t}, {}
    for field in (1, 2):
        azimuth = field_azimuth(field - 1) - FIELD_CENTRE_LAG
        centre = np.cos(azimuth) * x + np.sin(azimuth) * y
        ra, dec = sky_angles(centre)
        (east, north, _), along = local_triad(ra, dec), np.cross(z, centre)
        scan = np.degrees(np.arctan2(np.sum(along * east, axis=1), np.sum(along * north, axis=1)))
        times[f"JulianDayNumberRefEpoch2010TCB@Barycentre_{field}"] = t + orbit.light_time(t, centre)
        for name, values in (("ra", ra), ("dec", dec), ("scanPositionAngle", scan)):
            angles[f"{name}_FOV_{field}(deg)"] = values.round(8)
    return pa.table({name: values.round(10) for name, values in times.items()} | angles)
