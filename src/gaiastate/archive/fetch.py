"""Light curves, astrometry and catalogue rows from ESA's Gaia archive: bulk files, DataLink and TAP."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gaiastate.archive import datalink, tap
from gaiastate.archive.account import logged_in
from gaiastate.archive.datalink import Ids, ids_in, union
from gaiastate.archive.downloads import Service, Session, download, read_answer, with_retries
from gaiastate.archive.failures import BadAnswer, Refused
from gaiastate.archive.names import Names, archive_addresses, names_for
from gaiastate.archive.queries import sample_query
from gaiastate.errors import InputError
from gaiastate.inputs.readers.star_lists import SOURCE_ID_NAMES, SOURCE_ID_SPARE_BITS
from gaiastate.inputs.tables.chunk import Chunk, find_columns
from gaiastate.inputs.tables.reader import TableSource, is_path, read_chunks
from gaiastate.progress import progress_bar
from gaiastate.spacecraft.releases import get_release
from gaiastate.storage.atomic import atomic_path
from gaiastate.storage.guard import check_outputs
from gaiastate.storage.output_folder import claimed, write_errors

BULK_URL = "https://cdn.gea.esac.esa.int/Gaia"
ARCHIVE_URL = "https://gea.esac.esa.int"
FORMAT_VERSION = 1
MAX_CATALOGUE_ROWS = 10_000_000
_RECORD, _MISSING, _OMITTED = "fetch.json", "missing.csv", "stars_without_astrometry"
_ID_COLUMN = {"source_id": (*SOURCE_ID_NAMES, "designation", "id")}
_CHECKSUM_LINE = re.compile(  # folders only as HATS names them, so no name leads out of ours
    r"^([0-9a-f]{32})\s+\*?(?:\./)?((?:dataset/|\w+=\d+/)*\w[\w.=-]*\.(?:csv\.gz|parquet))\s*$", re.MULTILINE
)


@dataclass(frozen=True)
class Fetched:
    """What `fetch` left on disk: pass `light_curves`, `sources` and `release` to `prepare`.

    Attributes:
        sources: The folder of astrometry, or None if there is none.
        without_light_curve, without_astrometry: Ids for which the archive returned nothing.
        catalogue: The folder of `gaia_source` rows for `calibrate`, if they were asked for.
    """

    light_curves: Path
    sources: Path | None
    release: str
    files: int
    without_light_curve: Ids
    without_astrometry: Ids
    catalogue: Path | None = None


def fetch(
    directory: str | Path,
    *,
    release: str = "dr3",
    ids: TableSource | Sequence[int] | None = None,
    sample: int | None = None,
    astrometry: bool = True,
    bulk_url: str | None = None,
    archive_url: str | None = None,
    catalogue: int | None = None,
    user: str | None = None,
    password: str | None = None,
    names: Mapping[str, str] | None = None,
) -> Fetched:
    """Download light curves and their astrometry. Call it again to continue after an interruption.

    Without `ids`, `sample` or `catalogue`, it takes all the release's bulk files: 73 GB for DR3.

    Args:
        directory: A new or empty folder, or one that this function wrote.
        astrometry: Also get the stars' positions and motions.
        ids: Source ids, or a file or table of them.
        sample: Take only this many bulk files, spread over the sky.
        bulk_url, archive_url: Mirrors to use in place of ESA's file server and its query services. The
            second may be the address of a TAP service, which ends in /tap.
        catalogue: Take no light curves, but this many random rows of `gaia_source`, for `calibrate`.
        user, password: An archive account. The password is held in memory only; get it with `getpass`.
        names: Replacements for the archive's names, which for DR4 are not confirmed: `release`,
            `retrieval_type`, `data_structure`, `astrometry_table`, `photometry_table` or `bulk_folder`.

    Returns:
        The paths `light_curves` and `sources` and the `release`, to pass to `prepare`.
    """
    folder, release = Path(directory), get_release(release).name
    bulk_url, archive_url = (bulk_url or BULK_URL).rstrip("/"), (archive_url or ARCHIVE_URL).rstrip("/")
    for url in (bulk_url, archive_url):
        if not re.fullmatch(r"https?://[\w.:@\[\]-]+(/[!-~]*)?", url, re.ASCII):
            raise InputError(f"{url}: is not an http or https address")
    archive_url, tap_url = archive_addresses(archive_url)
    called = names_for(release, names or {})
    _check_choice(release, called, ids, sample, catalogue)
    wanted = None if ids is None else _read_ids(ids, release)
    curves, sources, nothing = folder / "light_curves", folder / "sources", union([])
    check_outputs([folder / _MISSING], [ids])
    with logged_in(archive_url, user, password) as login, claimed(folder, _RECORD), write_errors(folder):
        _record_release(folder, release)
        queries = partial(Service, tap_url, login=login)
        if catalogue is not None:
            tap.fetch_sample(queries(tap.ROWS_PER_QUERY), release, catalogue, folder / "catalogue")
            return Fetched(curves, None, release, 0, nothing, nothing, folder / "catalogue")
        curves.mkdir(exist_ok=True)
        if wanted is None:
            files, unseen = _fetch_bulk(f"{bulk_url}/{called.bulk_folder}", sample, curves), nothing
        else:
            service = Service(f"{archive_url}/data-server/data", datalink.IDS_PER_REQUEST, login)
            files, unseen = datalink.fetch_by_id(service, release, called, wanted, curves)
        unplaced = nothing
        if astrometry and files:
            tables = {file: sources / _table_name(file.relative_to(curves)) for file in files}
            unplaced = _fetch_astrometry(queries(tap.IDS_PER_QUERY), called, tables)
        _write_missing(folder / _MISSING, unseen, unplaced)
    return Fetched(curves, sources if sources.is_dir() else None, release, len(files), unseen, unplaced)


def _check_choice(release: str, names: Names, ids: object, sample: int | None, catalogue: int | None) -> None:
    if sum(choice is not None for choice in (ids, sample, catalogue)) > 1:
        raise InputError("choose either a list of ids, a sample of the bulk files or catalogue rows")
    if sample is not None and sample < 1:
        raise InputError("a sample needs at least one file")
    if catalogue is not None:
        if not 1 <= catalogue <= MAX_CATALOGUE_ROWS:
            raise InputError(f"a sample of the catalogue may have from 1 to {MAX_CATALOGUE_ROWS:,} rows")
        sample_query(release, catalogue)  # refuses a release that cannot be calibrated
    elif ids is None and not names.bulk_folder:
        raise InputError(
            f"no bulk light curves are known for {release}; give --ids, or their folder on the file server "
            "as --name bulk_folder=FOLDER"
        )


def _record_release(folder: Path, release: str) -> None:
    """Mark the folder as holding one release, since ids mean different stars in different releases."""
    record, ours = folder / _RECORD, {"format_version": FORMAT_VERSION, "release": release}
    text = json.dumps(ours) + "\n"
    if record.exists() and record.read_bytes().strip() != text.strip().encode() and any(folder.glob("*/*")):
        raise InputError(
            f"{folder}: holds a download that is not of {release.upper()}; choose another folder"
        )
    with atomic_path(record) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _read_ids(source: TableSource | Sequence[int], release: str) -> Ids:
    bare = isinstance(source, list | tuple | range) or getattr(source, "ndim", 0) == 1
    table = {"source_id": list(source) if isinstance(source, range) else source} if bare else source
    parts = []
    for chunk in read_chunks(table, _ID_COLUMN):
        chunk.require("a list of ids", ["source_id"])
        _refuse_other_release(chunk, release)
        parts.append(chunk.ids("source_id", SOURCE_ID_SPARE_BITS))
    ids = union(parts)
    if not len(ids):
        raise InputError(f"{source if is_path(source) else 'the list of ids'}: holds no source id")
    return ids


def _refuse_other_release(chunk: Chunk, release: str) -> None:
    """Ids whose heading or designation names another release may be other stars in this one."""
    other = re.compile(f"(?i)dr[^\\D{release[-1]}]")
    cause = f"is not of {release.upper()}, where an id can mean another star; give its own --release"
    heading = chunk.header[find_columns(chunk.header, _ID_COLUMN)["source_id"][0]]
    if other.search(heading):
        raise InputError(f"{chunk.file}: its column {heading} {cause}")
    if chunk.is_text("source_id"):
        chunk.refuse(np.array([bool(other.search(x)) for x in chunk.text("source_id")]), "source_id", cause)


def _checksums(url: str, session: Session) -> dict[str, str]:
    lines = _CHECKSUM_LINE.findall(read_answer(session, url).decode(errors="replace"))
    if not lines:
        raise BadAnswer("it is not a list of checksums")
    return {name: md5 for md5, name in lines if "thumbnail" not in name}


def _fetch_bulk(url: str, sample: int | None, folder: Path) -> list[Path]:
    try:
        checksums = with_retries(f"{url}/_MD5SUM.txt", partial(_checksums, f"{url}/_MD5SUM.txt"))
    except Refused:  # the name that DR2's folders have used
        checksums = with_retries(f"{url}/MD5SUM.txt", partial(_checksums, f"{url}/MD5SUM.txt"))
    # A name's numbers are source ids or sky pixels, so evenly spaced files are spread over the sky.
    names = sorted(checksums, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
    if sample is not None and sample < len(names):
        names = [names[(2 * index + 1) * len(names) // (2 * sample)] for index in range(sample)]
    with progress_bar("Downloading light curves", len(names)) as advance:
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            download(f"{url}/{name}", folder / name, checksums[name])
            advance(1)
    return [folder / name for name in names]


def _table_name(light_curves: Path) -> str:
    return f"{'_'.join(light_curves.parts).partition('.')[0]}.parquet"


def _fetch_astrometry(service: Service, names: Names, tables: Mapping[Path, Path]) -> Ids:
    """Write the source table of each file of light curves, and return the ids that have no row."""
    missing = []
    with progress_bar("Downloading astrometry", len(tables)) as advance:
        for file, path in tables.items():
            if not path.exists():
                _write_sources(tap.query_astrometry(service, names, ids_in(file)), path)
            for chunk in read_chunks(path, {"source_id": (), "ra": ()}):
                missing.append(chunk.ids("source_id", SOURCE_ID_SPARE_BITS)[np.isnan(chunk.floats("ra"))])
                missing.append(np.array(chunk.meta.get(_OMITTED, "").split(), np.int64))
            advance(1)
    return union(missing)


def _write_sources(rows: pd.DataFrame, path: Path) -> None:
    """The stars that the archive omits are named in the metadata, or keep empty rows if all are omitted."""
    omitted = rows["ra"].isna()
    table = pa.Table.from_pandas(rows if omitted.all() else rows[~omitted], preserve_index=False)
    about = {_OMITTED: " ".join(map(str, rows["source_id"][omitted]))}
    with atomic_path(path) as temporary:
        pq.write_table(table.replace_schema_metadata(about), temporary)


def _write_missing(path: Path, unseen: Ids, unplaced: Ids) -> None:
    lines = [f"{x},light curve" for x in unseen] + [f"{x},astrometry" for x in unplaced]
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join(["source_id,missing", *lines, ""]), encoding="utf-8")
