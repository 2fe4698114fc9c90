"""Tables of covariates: a `source_id`, and any number of named numbers for each star."""

import re
from typing import TYPE_CHECKING

import numpy as np

from gaiastate.errors import InputError
from gaiastate.inputs.readers.star_lists import SOURCE_ID_NAMES, SOURCE_ID_SPARE_BITS
from gaiastate.inputs.tables.chunk import Chunk, listing
from gaiastate.inputs.tables.header import RawTable, Selector
from gaiastate.inputs.tables.reader import TableSource, read_chunks

if TYPE_CHECKING:
    import pandas as pd

# pandas saves the rows' numbers under the first three, and Astropy a column's mask under the last.
_BOOKKEEPING = re.compile(r"|Unnamed: \d+|__index_level_\d+__|.+\.mask")


def read_covariates(source: TableSource) -> "pd.DataFrame":
    """A float column for each column but `source_id`, which is the index. Rows keep their order.

    Booleans become 0 and 1, and missing values NaN. Text, and an id that is missing or repeated, are refused.
    """
    import pandas as pd

    files, parts = [], []
    for chunk in read_chunks(source, _EveryColumn({"source_id": SOURCE_ID_NAMES})):
        files.append(chunk.file)
        parts.append(pd.DataFrame(_values(chunk), pd.Index(_ids(chunk), name="source_id")))
        if set(parts[-1]) != set(parts[0]):
            raise InputError(f"{chunk.file}: has other covariates than {files[0]}: {listing([*parts[-1]])}")
    table, name = pd.concat(parts), files[0] if len(set(files)) == 1 else source
    if table.empty:
        raise InputError(f"{name}: lists no stars")
    if len(repeated := table.index[table.index.duplicated()]):
        raise InputError(f"{name}: source_id {repeated[0]} is in several rows; give each star one")
    return table


class _EveryColumn(Selector):
    def choose(self, table: RawTable) -> dict[str, int]:
        chosen, file = super().choose(table), table.header.file
        if not chosen:
            return chosen
        for position, name in enumerate(table.header.names):
            if position != chosen["source_id"] and not _BOOKKEEPING.fullmatch(name):
                if name.lower() in map(str.lower, chosen):
                    raise InputError(f"{file}: has 2 columns named {name}, whatever their case; keep one")
                chosen[name] = position
        return chosen


def _ids(chunk: Chunk) -> np.ndarray:
    ids = chunk.ids("source_id", SOURCE_ID_SPARE_BITS)
    chunk.refuse(ids == 0, "source_id", "is missing")
    return ids


def _values(chunk: Chunk) -> dict[str, np.ndarray]:
    chunk.require("a table of covariates", ["source_id"])
    if len(chunk.columns) == 1:
        raise InputError(f"{chunk.file}: has no covariate; add a column of numbers beside source_id")
    try:
        return {name: chunk.numbers(name) for name in chunk.columns if name != "source_id"}
    except InputError as error:
        raise InputError(f"{error}. Every column but source_id is a covariate; drop the others") from None
