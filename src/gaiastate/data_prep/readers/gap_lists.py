"""Lists of periods without data: ESA's, a run's gaps.ecsv, or a user's own."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gaiastate.data_prep.tables.chunk import Chunk
from gaiastate.data_prep.tables.reader import TableSource, read_chunks
from gaiastate.errors import InputError
from gaiastate.spacecraft.clocks import rev_to_t, t_to_rev
from gaiastate.spacecraft.releases import get_release

_WANTED = {
    "start_rev": ("start", "obmt_start", "start_obmt", "begin"),
    "end_rev": ("end", "obmt_end", "end_obmt", "stop"),
    "description": ("comment", "reason"),
    "instrument": (),
    "fov": (),
    "ccd_row": (),
}
_REVOLUTIONS = ("", "rev", "revs", "revolution", "revolutions", "obmt", "obmt rev", "cycle")


def read_gap_list(source: TableSource) -> pd.DataFrame:
    """A gap list in order of start, with the columns of `spacecraft.esa_gaps.esa_gaps`.

    Edges are on-board revolutions, or times at Gaia if the heading or the column gives the unit as days.
    """
    gaps = pd.concat(map(_gaps, read_chunks(source, _WANTED)))
    return gaps.sort_values(list(gaps.columns), ignore_index=True)


def _gaps(chunk: Chunk) -> pd.DataFrame:
    chunk.require("a gap list", ["start_rev"], ["end_rev"])
    start, end = _revolutions(chunk, "start_rev"), _revolutions(chunk, "end_rev")
    chunk.refuse(end < start, "end_rev", "is before the start")
    description, instrument = (
        chunk.text(column) if column in chunk else np.full(len(chunk), "")
        for column in ("description", "instrument")
    )
    fov = np.where(
        ["preceding" in text.lower() for text in instrument], 0, np.nan_to_num(chunk.floats("fov"), nan=-1)
    )
    row = np.nan_to_num(chunk.floats("ccd_row"))
    chunk.refuse(~np.isin(fov, (-1, 0, 1)), "fov", "is not 0 (preceding), 1 (following) or -1 (both)")
    chunk.refuse(~np.isin(row, range(8)), "ccd_row", "is not 1 to 7, or 0 for all")
    return pd.DataFrame(
        {
            "start_rev": start,
            "end_rev": end,
            "start": rev_to_t(start),
            "end": rev_to_t(end),
            "description": pd.array(description, str),
            "fov": fov.astype(int),
            "ccd_row": row.astype(int),
            "instrument": pd.array(instrument, str),
        }
    )


def _revolutions(chunk: Chunk, column: str) -> NDArray[np.float64]:
    values, unit = chunk.floats(column), chunk.units.get(column, "").lower()
    if unit in ("d", "day", "days"):
        values = t_to_rev(values)
    elif unit not in _REVOLUTIONS:
        raise InputError(f"{chunk.file}: {column} is in {unit}; give revolutions (rev) or days at Gaia (d)")
    chunk.refuse(np.isnan(values), column, "is missing")
    last = t_to_rev(get_release("mission").end) + 400
    chunk.refuse((values < 0) | (values > last), column, "is outside the mission; give on-board revolutions")
    return values
