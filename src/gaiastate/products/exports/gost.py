"""Transits in the CSV layout of ESA's Gaia Observation Forecast Tool, which orbit fitters read."""

import gzip
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from astropy.table import Table

from gaiastate.errors import InputError, notice
from gaiastate.products.transits.chances import BASES, LISTED
from gaiastate.spacecraft.clocks import JD_ZERO, t_to_utc
from gaiastate.spacecraft.focal_plane import ARCSEC
from gaiastate.storage.atomic import move_durably
from gaiastate.storage.output_folder import write_errors
from gaiastate.storage.run_folder import protect_runs

_NAMES = (
    "Target",
    "ra[rad]",
    "dec[rad]",
    "ra[h:m:s]",
    "dec[d:m:s]",
    "ObservationTimeAtGaia[UTC]",
    "CcdRow[1-7]",
    "zetaFieldAngle[rad]",
    "scanAngle[rad]",
    "Fov[FovP=preceding/FovF=following]",
    "parallaxFactorAlongScan",
    "parallaxFactorAcrossScan",
    "ObservationTimeAtBarycentre[BarycentricJulianDateInTCB]",
)
_POSITION = {f"gaia_{axis}": f"gaia{axis.upper()}[au]" for axis in "xyz"}
_LONGEST_FILE_NAME = 80


def write_gost(first: Table, pieces: Iterator[Table], path: Path) -> int:
    """Write one star's transits to `path`, or several stars' to a folder, and return the number of rows.

    Orbit fitters take a file for one star, whatever it holds. Nothing is put in place until all are whole.
    """
    if "scan_angle" not in first.colnames:
        raise InputError("GOST's layout holds transits, not counts; choose another format")
    if first.meta.get("geometry", "nominal") != "nominal":
        notice(
            "these transits follow the fields' measured places, so about 3% differ from GOST's own list, "
            "which orbit fitters expect; --like-gost, or geometry='nominal', reproduces it"
        )
    ending = ".csv.gz" if path.name.lower().endswith(".gz") else ".csv"
    folder = gost_folder(path)
    with write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".partial-", dir=path if path.is_dir() else path.parent
        ) as scratch:
            files, count = _write_stars(first, pieces, Path(scratch), ending)
            if len(files) == 1 and not path.is_dir():
                move_durably(files[0], path)
                return count
            if folder.is_file():
                raise InputError(f"{folder}: is a file, but several stars need a folder; choose another name")
            protect_runs(folder / files[0].name)
            folder.mkdir(exist_ok=True)
            for file in files:
                move_durably(file, folder / file.name)
    notice(f"{folder}: has a file for each star, as orbit fitters need: {files[0].name} is the first")
    return count


def gost_folder(path: Path) -> Path:
    """Where several stars' files go: `path` if it is a folder, or else `path` without its ending."""
    return path if path.is_dir() else path.parent / re.sub(r"(?i)(\.[a-z]+)?(\.gz)?$", "", path.name, count=1)


def _write_stars(first: Table, pieces: Iterator[Table], folder: Path, ending: str) -> tuple[list[Path], int]:
    header = (", ".join(_rows(first[:0]).column_names) + "\n").encode()
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    opener = gzip.open if ending.endswith(".gz") else open
    files: dict[tuple[object, ...], tuple[Path, float]] = {}
    names: set[str] = set()
    count = 0
    for piece in pieces:
        for star, transits in _by_star(piece):
            if new := star not in files:
                files[star] = folder / (_file_name(transits, names) + ending), transits["t_gaia"][0]
            elif files[star][1] == transits["t_gaia"][0]:  # the list has the star twice
                continue
            rows = _rows(transits)
            with opener(files[star][0], "ab") as file:
                file.write(header * new)
                pyarrow.csv.write_csv(rows, file, options)
            count += len(rows)
    if not files:
        with opener(folder / f"none{ending}", "wb") as file:
            file.write(header)
    return [file for file, _ in files.values()] or [folder / f"none{ending}"], count


def _by_star(transits: Table) -> Iterator[tuple[tuple[object, ...], Table]]:
    """Each star's labels and its transits, once each and in order of time."""
    labels = [name for name in ("source_id", "name", "ra", "dec") if name in transits.colnames]
    rows: dict[tuple[object, ...], list[int]] = {}
    for index, star in enumerate(zip(*(transits[name].tolist() for name in labels), strict=True)):
        rows.setdefault(star, []).append(index)
    times = np.asarray(transits["t_gaia"])
    for star, own in rows.items():
        yield star, transits[np.take(own, np.unique(times[own], return_index=True)[1])]


def _file_name(transits: Table, taken: set[str]) -> str:
    """The star's name or id, as htof and orvara look for it: `HIP 27321` gives HIP27321."""
    name = re.sub(r"\s", "", str(transits["name"][0])) if "name" in transits.colnames else ""
    stem = re.sub(r"[^\w+-]+", "_", name.replace("'", "")).strip("_+-")[:_LONGEST_FILE_NAME]
    stem = stem.encode()[: 2 * _LONGEST_FILE_NAME].decode(errors="ignore") or str(transits["source_id"][0])
    unique, copies = stem, 1
    while unique.casefold() in taken:
        unique = f"{stem}_{transits['source_id'][0]}" + f"_{copies}" * (copies > 1)
        copies += 1
    taken.add(unique.casefold())
    return unique


def _rows(transits: Table) -> pa.Table:
    """The transits that are on a CCD and in no listed gap, since the layout cannot mark the others."""
    keep = np.asarray(transits["on_ccd"]) & (np.asarray(transits["basis"]) != BASES[LISTED])
    values = {name: np.asarray(transits[name])[keep] for name in transits.colnames}
    target = pa.array(values["source_id"]).cast(pa.string())
    if "name" in values:  # GOST quotes nothing, so a name can hold no separator; nor may it start a formula
        name = pc.replace_substring_regex(pa.array(values["name"], pa.string()), r'[,"\r\n]', " ")
        name = pc.replace_substring_regex(name, r"^([-+=@\t])", r"'\1")
        target = pc.if_else(pc.equal(name, ""), target, name)
    columns = (
        target,
        np.radians(values["ra"]),
        np.radians(values["dec"]),
        _sexagesimal(values["ra"] / 15, signed=False),
        _sexagesimal(values["dec"], signed=True),
        np.datetime_as_string(t_to_utc(values["t_gaia"]), unit="ms"),
        values["ccd_row"],
        values["zeta"] * ARCSEC,
        np.radians(values["scan_angle"]),
        np.where(values["fov"] == 0, "FoVP", "FoVF"),
        values["parallax_factor_al"],
        values["parallax_factor_ac"],
        values["t_bary"] + JD_ZERO,
    )
    position = {heading: values[name] for name, heading in _POSITION.items() if name in values}
    return pa.table(dict(zip(_NAMES, columns, strict=True)) | position)


def _sexagesimal(angles: np.ndarray, signed: bool) -> pa.Array:
    def text(angle: float) -> str:
        seconds, thousandths = divmod(round(abs(angle) * 3_600_000), 1000)
        whole = (
            f"{'-' if angle < 0 else '+'}{seconds // 3600:02d}" if signed else f"{seconds // 3600 % 24:02d}"
        )
        return f"{whole}:{seconds // 60 % 60:02d}:{seconds % 60:02d}.{thousandths:03d}"

    distinct, index = np.unique(angles, return_inverse=True)
    return pa.array(map(text, distinct.tolist()), pa.string()).take(index)
