"""Rows of the archive's source tables from its TAP service, through pyvo."""

import re
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.table import Table
from numpy.typing import NDArray
from pyvo.dal import DALAccessError, DALOverflowWarning, DALQueryError, TAPQuery

from gaiastate.archive.downloads import Service, Session
from gaiastate.archive.failures import BadAnswer, Refused, TooMany, TooSlow, is_time_out, message_in
from gaiastate.archive.names import Names
from gaiastate.archive.queries import sample_query
from gaiastate.errors import InputError
from gaiastate.inputs.readers.star_lists import SOURCE_ID_SPARE_BITS, STAR_COLUMNS
from gaiastate.inputs.tables.reader import read_chunks
from gaiastate.progress import progress_bar
from gaiastate.storage.atomic import atomic_path

IDS_PER_QUERY = 2000
ROWS_PER_QUERY = 10_000  # of a sample; a query may return 50,000, but must end within 60 s
_MEAN_G = "phot_g_mean_mag"


def query_astrometry(service: Service, names: Names, ids: NDArray[np.int64]) -> pd.DataFrame:
    """One row of `STAR_COLUMNS` for each id, in order. That of a star which the archive omits is empty."""
    tables = {names.astrometry_table: [column for column in STAR_COLUMNS if column != _MEAN_G]}
    tables.setdefault(names.photometry_table, []).append(_MEAN_G)  # a join of the two would be slower
    rows = pd.DataFrame({"source_id": ids})
    for table, columns in tables.items():
        parts = [part for _, part in service.in_batches(ids, partial(_by_id, service.url, table, columns))]
        rows = rows.merge(pd.concat(parts), how="left", on="source_id") if parts else rows
    return rows.reindex(columns=["source_id", *STAR_COLUMNS])


def fetch_sample(service: Service, release: str, rows: int, folder: Path) -> None:
    """Extend the files in `folder` to the first `rows` sources of `gaia_source` in its random order."""
    pages = (re.fullmatch(r"rows_(\d+)-(\d+)\.parquet", path.name) for path in folder.glob("rows_*"))
    needed = np.ones(rows, bool)
    for page in filter(None, pages):
        needed[int(page[1]) : int(page[2]) + 1] = False
    edges = np.flatnonzero(np.diff(needed, prepend=False, append=False)).reshape(-1, 2)
    with progress_bar("Downloading a sample of gaia_source", int(needed.sum())) as advance:
        for indices in (np.arange(*edge) for edge in edges):
            for batch, table in service.in_batches(indices, partial(_page, service.url, release)):
                with atomic_path(folder / f"rows_{batch[0]:09}-{batch[-1]:09}.parquet") as temporary:
                    table.to_parquet(temporary, index=False)
                advance(len(batch))


def _page(url: str, release: str, indices: NDArray[np.int64], session: Session) -> pd.DataFrame:
    answer = _execute(url, sample_query(release, len(indices), int(indices[0])), len(indices), session)
    if len(answer) != len(indices):
        raise BadAnswer(f"the answer has {len(answer):,} rows, not {len(indices):,}")
    return answer.to_pandas().rename(columns=str.lower)


def _by_id(
    url: str, table: str, columns: Sequence[str], ids: NDArray[np.int64], session: Session
) -> pd.DataFrame:
    query = (
        f"SELECT source_id, {', '.join(columns)} FROM {table} WHERE source_id IN ({','.join(map(str, ids))})"
    )
    answer, parts = _execute(url, query, len(ids), session), []
    try:
        for chunk in read_chunks(answer, dict.fromkeys(("source_id", *columns), ())):
            chunk.require("a source table", ["source_id"], *([name] for name in columns[:2]))
            found = chunk.ids("source_id", SOURCE_ID_SPARE_BITS)
            chunk.refuse(~np.isin(found, ids), "source_id", "was not asked for")
            parts.append(pd.DataFrame({"source_id": found} | {name: chunk.floats(name) for name in columns}))
    except InputError as error:
        raise BadAnswer(str(error)) from error
    return pd.concat(parts)


def _execute(url: str, query: str, most: int, session: Session) -> Table:
    """The whole answer to a query for up to `most` rows."""
    try:
        with warnings.catch_warnings(action="ignore", category=DALOverflowWarning):
            answer = TAPQuery(url, query, session=session).execute()
    except DALQueryError as error:
        words = message_in(str(error))
        if is_time_out(words):
            raise TooSlow("the server stopped the query for taking too long") from error
        raise Refused(url, f"that the query failed: {words}") from error
    except DALAccessError as error:
        if isinstance(error.__context__, BadAnswer | Refused):  # pyvo wraps what the session raises
            raise error.__context__ from None
        raise BadAnswer("the answer is not a whole VOTable") from error
    if answer.query_status.upper() == "OVERFLOW" and len(answer) < most:
        raise TooMany(url, f"with only its first {len(answer):,} rows, when asked for {most:,}", len(answer))
    return answer.to_table()
