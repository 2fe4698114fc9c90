"""A simulated survey on the real scanning law: light curves as the archive gives them, and the truth."""

import json
import re
import shutil
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from gaiastate.data_prep import timing
from gaiastate.data_prep.simulation import sky as simulated_sky
from gaiastate.data_prep.simulation.truth import Truth, draw_truth
from gaiastate.errors import InputError
from gaiastate.inputs.readers.light_curves import g_zero_point
from gaiastate.parallel import map_threads
from gaiastate.progress import progress_bar, say
from gaiastate.spacecraft import transit_id
from gaiastate.spacecraft.clocks import DAY
from gaiastate.spacecraft.directions import Stars
from gaiastate.spacecraft.focal_plane import ARCSEC, MEASURED, on_ccd
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES, magnitude_bin
from gaiastate.spacecraft.pointing import Pointing
from gaiastate.spacecraft.releases import Release, get_release
from gaiastate.spacecraft.scanning_law import SPIN_RATE
from gaiastate.spacecraft.transits import find_transits
from gaiastate.storage.atomic import atomic_path, delete
from gaiastate.storage.guard import check_unnamed
from gaiastate.storage.output_folder import claimed, write_errors

FORMAT_VERSION = 1
MAX_STARS = 30_000_000  # the running number in a source_id has 25 bits
ALONG_SCAN_NOISE, ACROSS_SCAN_NOISE = 0.12, 0.2  # arcsec, before rounding to a tick and a pixel

_STARS_PER_FILE = 5000
_WITHOUT_FLUX, _REJECTED, _LACKING_A_CCD = 0.015, 0.02, 0.15  # fractions of detections
_SECONDS_PER_CCD = 4.86
_RECORD, _SCRATCH = "simulation.json", ".partial"
_CONTENTS = ("light_curves", "sources.csv", "truth")
_OWN_FILE = re.compile(r"light_curves_\d+_\d+\.(csv\.gz|parquet)|(gaps|efficiency|attitude)\.parquet")


@dataclass(frozen=True)
class Simulation:
    """A folder written by `simulate`: pass `light_curves`, `sources` and `release` to `prepare`.

    Attributes:
        start, end: The span, as times at Gaia.
        counts: Of `stars_detected`, and of their `crossings` and `detections`.
    """

    directory: Path
    release: str
    start: float
    end: float
    options: dict[str, Any]
    counts: dict[str, int]

    @property
    def light_curves(self) -> Path:
        """The folder of epoch photometry."""
        return self.directory / "light_curves"

    @property
    def sources(self) -> Path:
        """The source table."""
        return self.directory / "sources.csv"

    @cached_property
    def truth(self) -> Truth:
        """The gaps, efficiency and attitude that were simulated."""
        return Truth.read(self.directory / "truth")


def read_simulation(directory: str | Path) -> Simulation:
    """Open a folder that `simulate` wrote."""
    try:
        record = json.loads((Path(directory) / _RECORD).read_text(encoding="utf-8"))
        if record["format_version"] <= FORMAT_VERSION:
            return Simulation(
                Path(directory), *(record[k] for k in ("release", "start", "end", "options", "counts"))
            )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{directory}: is not a finished simulation") from error
    raise InputError(
        f"{directory}: has format version {record['format_version']}; upgrade gaiastate to open it"
    )


def simulate(
    directory: str | Path,
    *,
    stars: int = 10_000,
    release: str = "dr3",
    days: float | None = None,
    seed: int = 0,
    catalogued: float = 0.95,
    attitude_error: float = 1.0,
    file_format: str = "parquet",
    overwrite: bool = False,
) -> Simulation:
    """Write the light curves and source table of a made-up survey, with ESA's real gaps, and its truth.

    As in the archive, a star that was never detected has no light curve. A folder that already holds the
    same simulation is kept.

    Args:
        directory: A new or empty folder.
        stars: How many to make.
        seed: The same seed gives the same result.
        overwrite: Replace a simulation that had other options.
        release: Sets the span, the gaps and the layout: long for dr2, otherwise wide.
        days: Stop this long after the start of the mission, if that is before the release ends.
        catalogued: The fraction of stars in the source table.
        attitude_error: Scales the random departures from the commanded law; 1 is as for the real Gaia.
        file_format: parquet, or csv (gzipped).

    Returns:
        The paths `light_curves` and `sources`, the `release`, and the `truth`.
    """
    span, folder = get_release(release), Path(directory)
    for valid, rule in (
        (1 <= stars <= MAX_STARS, f"stars must be from 1 to {MAX_STARS:,}"),
        (days is None or days >= 1, "days must be at least 1"),
        (seed >= 0, "seed must not be negative"),
        (0 < catalogued <= 1, "catalogued must be above 0 and at most 1"),
        (0 <= attitude_error <= 10, "attitude_error must be from 0 to 10"),
        (file_format in ("parquet", "csv"), "the format must be parquet or csv"),
    ):
        if not valid:
            raise InputError(rule)
    span = span._replace(end=min(span.end, span.start + (days or np.inf)))
    options = {
        "stars": int(stars),
        "seed": int(seed),
        "catalogued": float(catalogued),
        "attitude_error": float(attitude_error),
        "file_format": file_format,
    }
    with claimed(folder, _RECORD, _SCRATCH), write_errors(folder):
        if not _is_finished(folder, span, options, overwrite):
            _replace_contents(folder, span, options)
    return read_simulation(folder)


def _is_finished(folder: Path, span: Release, options: dict[str, Any], overwrite: bool) -> bool:
    if overwrite or not (folder / _RECORD).exists():
        return False
    old = read_simulation(folder)
    if (old.release, old.end, old.options) != (span.name, span.end, options):
        raise InputError(f"{folder}: holds a simulation with other options; add --overwrite to replace it")
    finished = all((folder / name).exists() for name in _CONTENTS)
    if finished:
        say("simulation: already finished")
    return finished


def _replace_contents(folder: Path, span: Release, options: dict[str, Any]) -> None:
    """Build in a scratch folder, which also marks the folder as ours until the record is written."""
    for path in (path for name in _CONTENTS for path in (folder / name).glob("[!.]*")):
        check_unnamed(path, "part of a simulation", lambda file: bool(_OWN_FILE.fullmatch(file.name)))
    scratch = folder / _SCRATCH
    for name in _CONTENTS:
        delete(scratch / name)
    (scratch / "light_curves").mkdir(parents=True)
    counts = _write_survey(scratch, span, **options)
    (folder / _RECORD).unlink(missing_ok=True)
    for name in _CONTENTS:
        delete(folder / name)
        (scratch / name).rename(folder / name)
    record = {
        "release": span.name,
        "start": span.start,
        "end": span.end,
        "options": options,
        "counts": counts,
    }
    with atomic_path(folder / _RECORD) as temporary:
        temporary.write_text(json.dumps({"format_version": FORMAT_VERSION} | record, indent=1) + "\n")
    shutil.rmtree(scratch)


def _write_survey(
    folder: Path,
    span: Release,
    stars: int,
    seed: int,
    catalogued: float,
    attitude_error: float,
    file_format: str,
) -> dict[str, int]:
    state_rng, sky_rng, survey_rng = np.random.default_rng(seed).spawn(3)
    truth = draw_truth(span.name, span.start, span.end, attitude_error, state_rng)
    truth.write(folder / "truth")
    sky = simulated_sky.draw_stars(stars, span.ref_epoch, sky_rng)
    listed = sky_rng.permutation(stars) < catalogued * stars
    catalogue = pa.Table.from_pandas(
        simulated_sky.measured_catalogue(sky[listed], sky_rng), preserve_index=False
    )
    _write_csv(catalogue, folder / "sources.csv")

    parts = [sky[first : first + _STARS_PER_FILE] for first in range(0, stars, _STARS_PER_FILE)]
    write = partial(_write_file, folder / "light_curves", file_format, span, truth, truth.pointing())
    counts: Counter[str] = Counter()
    with progress_bar("Simulating light curves", len(parts)) as advance:
        for file_counts in map_threads(write, zip(parts, survey_rng.spawn(len(parts)), strict=True)):
            counts.update(file_counts)
            advance(1)
    return dict(counts)


def _write_csv(table: pa.Table, path: Path) -> None:
    with pa.output_stream(path) as stream:  # compressed if the name ends in .gz
        stream.write((",".join(table.column_names) + "\n").encode())
        pyarrow.csv.write_csv(
            table, stream, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        )


def _write_file(
    folder: Path,
    file_format: str,
    span: Release,
    truth: Truth,
    pointing: Pointing,
    task: tuple[pd.DataFrame, np.random.Generator],
) -> dict[str, int]:
    stars, rng = task
    table, counts = _observe(stars, span, truth, pointing, rng)
    name = f"light_curves_{stars['source_id'].iloc[0]}_{stars['source_id'].iloc[-1]}"
    if file_format == "csv":
        _write_csv(table, folder / f"{name}.csv.gz")
    else:
        table = table.replace_schema_metadata({"release": f"Gaia {span.name.upper()} (simulated)"})
        pq.write_table(table, folder / f"{name}.parquet", use_dictionary=["source_id", "band"])
    return counts


def _observe(
    stars: pd.DataFrame, span: Release, truth: Truth, pointing: Pointing, rng: np.random.Generator
) -> tuple[pa.Table, dict[str, int]]:
    """The light curves of some stars, under the archive's column names."""
    astrometry = Stars(*(stars[column] for column in ("ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch")))
    seen = find_transits(astrometry, span.start, span.end, pointing, threads=False)
    mag = simulated_sky.magnitudes(stars, seen.star, seen.t_bary)
    error = simulated_sky.magnitude_error(mag)
    mag += rng.normal(0, error)
    packet = magnitude_bin(np.clip(mag, BIN_EDGES[1], BIN_EDGES[-1]))
    chance = truth.efficiency_at(seen.t_gaia, packet) * truth.edge_profile(seen.offset) * on_ccd(seen.offset)
    detected = (rng.random(len(mag)) < chance) & ~truth.in_gap(seen.t_gaia)
    published = np.bincount(seen.star[detected], minlength=len(stars)) > 0
    n = int(detected.sum())
    counts = {
        "stars_detected": int(published.sum()),
        "crossings": int(published[seen.star].sum()),
        "detections": n,
    }

    star, t, t_bary, fov, row, offset, mag, error = (
        column[detected]
        for column in (seen.star, seen.t_gaia, seen.t_bary, seen.fov, seen.ccd_row, seen.offset, mag, error)
    )
    late = rng.normal(0, ALONG_SCAN_NOISE * ARCSEC / SPIN_RATE, n)
    pixel = MEASURED.pixel(offset + rng.normal(0, ACROSS_SCAN_NOISE, n)).clip(0)
    lacking = (rng.random(n) < _LACKING_A_CCD) * rng.integers(-4, 5, n) * _SECONDS_PER_CCD / 8 / DAY
    no_flux = rng.random(n) < _WITHOUT_FLUX
    flux = 10 ** (0.4 * (g_zero_point(span.name) - mag))
    measured = {
        "time": t_bary + late + timing.photometry_delay(t, row, pixel, mag) + lacking,
        "mag": mag.astype(np.float32),
        "flux": flux.astype(np.float32),
        "flux_error": (flux * error * np.log(10) / 2.5).astype(np.float32),
    }
    long = span.name == "dr2"
    columns = {
        "source_id": stars["source_id"].to_numpy()[star],
        "transit_id": transit_id.encode(t + late, fov, row, pixel),
        **({"band": pa.repeat("G", n)} if long else {}),
        **{name if long else f"g_transit_{name}": pa.array(v, mask=no_flux) for name, v in measured.items()},
        "rejected_by_photometry": no_flux,
        "rejected_by_variability" if long else "variability_flag_g_reject": no_flux
        | (rng.random(n) < _REJECTED),
    }
    return pa.table(columns), counts
