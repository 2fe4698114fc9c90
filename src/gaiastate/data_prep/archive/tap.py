"""Astrometry for given stars from the archive's TAP service, through pyvo."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from astropy.table import Table
from numpy.typing import NDArray
from pyvo.dal import DALAccessError, DALOverflowWarning, DALQueryError, TAPQuery

from gaiastate.data_prep.archive.downloads import BadAnswer, Refused, Session, batches, with_retries
from gaiastate.data_prep.readers.star_lists import SOURCE_ID_SPARE_BITS, STAR_COLUMNS
from gaiastate.data_prep.tables.reader import read_chunks
from gaiastate.errors import InputError

IDS_PER_QUERY = 1000  # a synchronous query returns 2,000 rows at most


def query_astrometry(url: str, release: str, ids: NDArray[np.int64]) -> pd.DataFrame:
    """One row of `gaia_source` for each id, in order. That of a star which the archive omits is empty."""
    parts = [
        with_retries(url, partial(_attempt, url, release, batch)) for batch in batches(ids, IDS_PER_QUERY)
    ]
    return pd.DataFrame({"source_id": ids}).merge(pd.concat(parts), how="left", on="source_id")


def _attempt(url: str, release: str, ids: NDArray[np.int64], session: Session) -> pd.DataFrame:
    query = (
        f"SELECT source_id, {', '.join(STAR_COLUMNS)} FROM gaia{release}.gaia_source "
        f"WHERE source_id IN ({','.join(map(str, ids))})"
    )
    try:
        with warnings.catch_warnings(action="ignore", category=DALOverflowWarning):
            answer = TAPQuery(url, query, session=session).execute()
    except DALQueryError as error:
        raise Refused(url, f"that the query failed: {error}") from error
    except DALAccessError as error:
        if isinstance(error.__context__, BadAnswer | Refused):  # pyvo wraps what the session raises
            raise error.__context__ from None
        raise BadAnswer("the answer is not a whole VOTable") from error
    if answer.query_status.upper() == "OVERFLOW" and len(answer) < len(ids):
        raise Refused(url, f"with only its first {len(answer):,} rows, when asked for {len(ids):,} stars")
    try:
        return _source_table(answer.to_table(), ids)
    except InputError as error:
        raise BadAnswer(str(error)) from error


def _source_table(answer: Table, asked: NDArray[np.int64]) -> pd.DataFrame:
    parts = []
    for chunk in read_chunks(answer, dict.fromkeys(("source_id", *STAR_COLUMNS), ())):
        chunk.require("a source table", ["source_id"], ["ra"], ["dec"])
        ids = chunk.ids("source_id", SOURCE_ID_SPARE_BITS)
        chunk.refuse(~np.isin(ids, asked), "source_id", "was not asked for")
        parts.append(pd.DataFrame({"source_id": ids} | {name: chunk.floats(name) for name in STAR_COLUMNS}))
    return pd.concat(parts)
