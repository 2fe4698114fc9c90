"""Transits in the CSV layout of ESA's Gaia Observation Forecast Tool, which orbit fitters read."""

import gzip
import re
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from astropy.table import Table

from gaiastate.errors import InputError, notice
from gaiastate.products.transits.chances import BASES, LISTED
from gaiastate.spacecraft.clocks import JD_ZERO, t_to_utc
from gaiastate.spacecraft.focal_plane import ARCSEC
from gaiastate.storage.atomic import move_durably, partial_path
from gaiastate.storage.guard import check_outputs, check_unnamed, names_a_folder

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
_SAME_SCAN = 0.01  # days; one star's transits are at least 0.07 apart


def write_gost(
    first: Table, pieces: Iterator[Table], path: str | Path, inputs: Sequence[Any] = ()
) -> tuple[int, list[Path]]:
    """Write transits for orbit fitters, and return the number of rows and the file or folder, or both.

    A fitter takes a file for one star, whatever it holds. So several stars go to `gost_folder`, with a file
    for each, and also to `path` itself if that names a file. Nothing is put in place until all are whole.

    Args:
        inputs: The files and folders that the stars came from, which must not be replaced.
    """
    if "scan_angle" not in first.colnames:
        raise InputError("GOST's layout holds transits, not counts; choose another format")
    if first.meta.get("geometry", "nominal") != "nominal":
        notice(
            "these transits follow the fields' measured places, so about 3% differ from GOST's own list, "
            "which orbit fitters expect; --like-gost, or geometry='nominal', reproduces it"
        )
    if first.meta.get("release") == "mission":
        notice(
            "these are the transits of the whole mission, as GOST's are. A fitter that uses every row, as "
            "orbitize! does, needs only those of its catalogue: for DR3, add --release dr3"
        )
    folder, to_folder = gost_folder(path), is_folder(path)
    path = Path(path)
    ending = ".csv.gz" if path.name.lower().endswith(".gz") and not to_folder else ".csv"
    with partial_path(path / "gost" if path.is_dir() else path) as scratch:
        scratch.mkdir()
        files, count = _write_stars(first, pieces, scratch, ending)
        to_file = not to_folder and (len(files) == 1 or folder != path or path.is_file())
        to_folder |= len(files) > 1 and not (to_file and folder == path)
        if to_folder and folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file, but the stars need a folder; choose another name")
        moves = {file: folder / file.name for file in files if to_folder}
        check_outputs(moves.values(), inputs)
        for target in moves.values():
            check_unnamed(target, "an earlier GOST file", _is_gost)
        if to_file:
            moves[_joined(files, scratch / f".all{ending}")] = path
        for file, target in moves.items():
            target.parent.mkdir(exist_ok=True)
            move_durably(file, target)
    if to_folder:
        notice(f"{folder}: has a file for each star, as orbit fitters need: {files[0].name} is the first")
    elif len(files) > 1:
        notice(f"{path}: holds several stars, but a fitter needs a file for each; name a folder for those")
    return count, [path] * to_file + [folder] * to_folder


def is_folder(path: str | Path) -> bool:
    """Whether an output is a folder already, or was typed as one."""
    return Path(path).is_dir() or names_a_folder(path)


def gost_folder(path: str | Path) -> Path:
    """Where several stars' files go: `path` if it is a folder, or else `path` without its ending."""
    name = re.sub(r"(?i)(?<=.)(\.[a-z]+)?(\.gz)?$", "", Path(path).name, count=1)
    return Path(path) if is_folder(path) else Path(path).parent / name


def _open(path: Path, mode: str) -> Any:
    return gzip.open(path, mode) if path.suffix == ".gz" else path.open(mode)


def _is_gost(path: Path) -> bool:
    try:
        with _open(path, "rb") as file:
            header = file.readline(1000).decode(errors="replace").rstrip("\n")
    except (OSError, EOFError, zlib.error):
        return False
    return header in (", ".join(_NAMES), ", ".join([*_NAMES, *_POSITION.values()]))


def _joined(files: list[Path], path: Path) -> Path:
    """The stars' files as one, under a single header."""
    with _open(path, "wb") as whole:
        for index, file in enumerate(files):
            with _open(file, "rb") as part:
                whole.writelines(islice(part, index > 0, None))
    return path


def _write_stars(first: Table, pieces: Iterator[Table], folder: Path, ending: str) -> tuple[list[Path], int]:
    header = (", ".join(_rows(first[:0]).column_names) + "\n").encode()
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    files: dict[tuple[object, ...], Path] = {}
    spans: dict[tuple[object, ...], tuple[float, float]] = {}
    names: set[str] = set()
    count = 0
    for piece in pieces:
        for star, transits in _by_star(piece):
            t, (start, end) = np.asarray(transits["t_gaia"]), spans.get(star, (np.inf, -np.inf))
            if (start, end) == (t[0], t[-1]):  # the list has the star twice
                continue
            overlaps = t[0] < end + _SAME_SCAN and t[-1] > start - _SAME_SCAN
            if overlaps or (np.diff(t) < _SAME_SCAN).any():
                raise InputError(
                    f"the list has two different rows for the star {', '.join(map(str, star[:-2]))}, which "
                    "would share a GOST file; remove one, or give each its own name"
                )
            if new := star not in files:
                files[star] = folder / (_file_name(transits, names) + ending)
            spans[star], rows = (min(start, t[0]), max(end, t[-1])), _rows(transits)
            with _open(files[star], "ab") as file:
                file.write(header * new)
                pyarrow.csv.write_csv(rows, file, options)
            count += len(rows)
    if not files:
        with _open(folder / f"none{ending}", "wb") as file:
            file.write(header)
    return list(files.values()) or [folder / f"none{ending}"], count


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
