"""Light curves and astrometry from ESA's Gaia archive: bulk files, the DataLink service and TAP.

The DataLink requests are those that astroquery.gaia makes. That client is not used because it contacts ESA
when it is imported, and has no timeout.
"""

import hashlib
import json
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gaiastate.data_prep.archive.downloads import Refused, batches, download, request
from gaiastate.data_prep.archive.tap import query_astrometry
from gaiastate.data_prep.readers.light_curves import read_light_curves
from gaiastate.data_prep.readers.star_lists import SOURCE_ID_NAMES, SOURCE_ID_SPARE_BITS
from gaiastate.data_prep.tables.reader import FileBytes, TableSource, is_path, read_chunks
from gaiastate.errors import InputError
from gaiastate.progress import progress_bar
from gaiastate.spacecraft.releases import get_release
from gaiastate.storage.atomic import atomic_path
from gaiastate.storage.output_folder import claimed, write_errors

BULK_URL = "https://cdn.gea.esac.esa.int/Gaia"
ARCHIVE_URL = "https://gea.esac.esa.int"
FORMAT_VERSION = 1
_RECORD = "fetch.json"
IDS_PER_DATALINK_REQUEST = 500  # the service takes 5,000, but large requests often fail

_BULK_FOLDERS = {"dr2": "gdr2/light_curves/csv", "dr3": "gdr3/Photometry/epoch_photometry"}
_CHECKSUM_LINE = re.compile(r"^([0-9a-f]{32})\s+\*?(?:\./)?(\w[\w.-]*\.csv\.gz)\s*$", re.MULTILINE)

type Ids = NDArray[np.int64]


@dataclass(frozen=True)
class Fetched:
    """What `fetch` left on disk: pass `light_curves`, `sources` and `release` to `prepare`.

    Attributes:
        sources: The folder of astrometry, or None if there is none.
        without_light_curve, without_astrometry: Ids for which the archive returned nothing.
    """

    light_curves: Path
    sources: Path | None
    release: str
    files: int
    without_light_curve: Ids
    without_astrometry: Ids


def fetch(
    directory: str | Path,
    *,
    release: str = "dr3",
    ids: TableSource | Sequence[int] | None = None,
    sample: int | None = None,
    astrometry: bool = True,
    bulk_url: str | None = None,
    archive_url: str | None = None,
) -> Fetched:
    """Download light curves and their astrometry. Call it again to continue after an interruption.

    With neither `ids` nor `sample`, it takes all the release's bulk files: 73 GB for DR3.

    Args:
        ids: Source ids, or a file or table of them.
        sample: Take only this many bulk files, spread over the sky.
        bulk_url, archive_url: Mirrors to use in place of ESA's file server and its query services.
    """
    folder, release = Path(directory), get_release(release).name
    bulk_url, archive_url = (bulk_url or BULK_URL).rstrip("/"), (archive_url or ARCHIVE_URL).rstrip("/")
    for url in (bulk_url, archive_url):
        if not re.fullmatch(r"https?://[\w.:@\[\]-]+(/[!-~]*)?", url, re.ASCII):
            raise InputError(f"{url}: is not an http or https address")
    if ids is not None and sample is not None:
        raise InputError("choose either a list of ids or a sample of the bulk files")
    if sample is not None and sample < 1:
        raise InputError("a sample needs at least one file")
    if release == "mission" or (ids is None and release not in _BULK_FOLDERS):
        raise InputError(f"no bulk light curves are known for {release}; choose dr2 or dr3")
    wanted = None if ids is None else _read_ids(ids)
    curves, sources = folder / "light_curves", folder / "sources"
    with claimed(folder, _RECORD), write_errors(folder):
        _record_release(folder, release)
        curves.mkdir(exist_ok=True)
        if wanted is None:
            files = _fetch_bulk(f"{bulk_url}/{_BULK_FOLDERS[release]}", sample, curves)
            unseen = _union([])
        else:
            files, unseen = _fetch_by_id(archive_url, release, wanted, curves)
        unplaced = _fetch_astrometry(archive_url, release, files if astrometry else [], sources)
        _write_missing(folder / "missing.csv", unseen, unplaced)
    return Fetched(curves, sources if sources.is_dir() else None, release, len(files), unseen, unplaced)


def _record_release(folder: Path, release: str) -> None:
    """Mark the folder as holding one release, since ids mean different stars in different releases."""
    record, ours = folder / _RECORD, {"format_version": FORMAT_VERSION, "release": release}
    text = json.dumps(ours) + "\n"
    if record.exists() and record.read_bytes().strip() != text.strip().encode():
        raise InputError(
            f"{folder}: holds a download that is not of {release.upper()}; choose another folder"
        )
    with atomic_path(record) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _union(parts: list[Ids]) -> Ids:
    ids = np.unique(np.concatenate([np.zeros(0, np.int64), *parts]))
    return ids[ids > 0]


def _read_ids(source: TableSource | Sequence[int]) -> Ids:
    bare = isinstance(source, list | tuple | range) or getattr(source, "ndim", 0) == 1
    table = {"source_id": list(source) if isinstance(source, range) else source} if bare else source
    parts = []
    for chunk in read_chunks(table, {"source_id": (*SOURCE_ID_NAMES, "designation", "id")}):
        chunk.require("a list of ids", ["source_id"])
        parts.append(chunk.ids("source_id", SOURCE_ID_SPARE_BITS))
    ids = _union(parts)
    if not len(ids):
        raise InputError(f"{source if is_path(source) else 'the list of ids'}: holds no source id")
    return ids


def _ids_in(source: Path | FileBytes) -> Ids:
    return _union([np.unique(part.records["source_id"]) for part in read_light_curves(source)])


def _parse_checksums(answer: bytes) -> dict[str, str]:
    checksums = {name: md5 for md5, name in _CHECKSUM_LINE.findall(answer.decode(errors="replace"))}
    if not checksums:
        raise InputError("it is not a list of checksums")
    return checksums


def _fetch_bulk(url: str, sample: int | None, folder: Path) -> list[Path]:
    try:
        checksums = request(f"{url}/_MD5SUM.txt", None, _parse_checksums)
    except Refused:  # the name that DR2's folders have used
        checksums = request(f"{url}/MD5SUM.txt", None, _parse_checksums)
    # A name's first number is a source id or a sky pixel, so evenly spaced files are spread over the sky.
    names = sorted(checksums, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
    if sample is not None and sample < len(names):
        names = [names[(2 * index + 1) * len(names) // (2 * sample)] for index in range(sample)]
    with progress_bar("Downloading light curves", len(names)) as advance:
        for name in names:
            download(f"{url}/{name}", folder / name, checksums[name])
            advance(1)
    return [folder / name for name in names]


def _parse_light_curves(answer: bytes) -> tuple[bytes, Ids]:
    """The answer and the stars in it. Reading it all also checks the zip's own checksums."""
    try:
        empty = not answer.strip() or not any(
            m.file_size for m in zipfile.ZipFile(BytesIO(answer)).infolist()
        )
    except zipfile.BadZipFile as error:
        raise InputError("the answer is not a whole zip file") from error
    return answer, _union([]) if empty else _ids_in(FileBytes("the answer", answer))


def _fetch_by_id(url: str, release: str, ids: Ids, folder: Path) -> tuple[list[Path], Ids]:
    files, returned = [], []
    with progress_bar("Downloading light curves", len(ids)) as advance:
        for batch in batches(ids, IDS_PER_DATALINK_REQUEST):
            listed = ",".join(map(str, batch))
            path = folder / f"datalink_{hashlib.sha256(listed.encode()).hexdigest()[:16]}.zip"
            if path.exists():
                found = _ids_in(path)
            else:
                form = {
                    "RETRIEVAL_TYPE": "EPOCH_PHOTOMETRY",
                    "RELEASE": f"Gaia {release.upper()}",
                    "ID": listed,
                    "FORMAT": "csv",
                    "VALID_DATA": "false",  # keep rejected epochs, which are detections too
                    "USE_ZIP_ALWAYS": "true",
                }
                answer, found = request(f"{url}/data-server/data", form, _parse_light_curves)
                if len(found):
                    with atomic_path(path) as temporary:
                        temporary.write_bytes(answer)
            files += [path] if len(found) else []
            returned.append(found)
            advance(len(batch))
    return files, np.setdiff1d(ids, _union(returned))


def _fetch_astrometry(url: str, release: str, files: list[Path], folder: Path) -> Ids:
    """Write one source table for each file of light curves, and return the ids that have no row."""
    if not files:
        return _union([])
    missing = []
    with progress_bar("Downloading astrometry", len(files)) as advance:
        for file in files:
            path = folder / f"{file.name.partition('.')[0]}.parquet"
            if not path.exists():
                # A star that the archive omits keeps an empty row, so a later call need not ask again.
                table = query_astrometry(f"{url}/tap-server/tap", release, _ids_in(file))
                with atomic_path(path) as temporary:
                    table.to_parquet(temporary, index=False)
            for chunk in read_chunks(path, {"source_id": (), "ra": ()}):
                missing.append(chunk.ids("source_id", SOURCE_ID_SPARE_BITS)[np.isnan(chunk.floats("ra"))])
            advance(1)
    return _union(missing)


def _write_missing(path: Path, unseen: Ids, unplaced: Ids) -> None:
    lines = [f"{x},light curve" for x in unseen] + [f"{x},astrometry" for x in unplaced]
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join(["source_id,missing", *lines, ""]), encoding="utf-8")
