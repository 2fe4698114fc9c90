"""Signs that a list's rows are one moving body at several times, rather than fixed stars."""

import re

import numpy as np
import pyarrow as pa

from gaiastate.inputs.readers.stars.headings import key
from gaiastate.inputs.readers.stars.labels import names_a_label
from gaiastate.inputs.tables.chunk import Chunk
from gaiastate.inputs.tables.header import SAMPLE_ROWS, RawTable

WHEN, WHO = "time of the row", "body of the row"

_TIME = re.compile(
    r"(obs|ref)?(date|time|datetime|epoch|[mbh]?jd|utc?|t)(str|obs|iso|[mbh]?jd|utc?|tdb|tcb|tt|hrmn)*"
)
_LEAST_STEP = np.radians(5 / 3600)  # above the scatter of one star's measured positions


def find_track_columns(table: RawTable) -> dict[str, int]:
    """The positions of a column of times that differ, and of one that may name a body; or nothing."""

    def distinct(position: int) -> int:
        cells = table.sample(position)
        return 0 if pa.types.is_nested(cells.type) else len(cells.unique())

    names = table.header.names
    times = (i for i, name in enumerate(names) if _TIME.fullmatch(key(name.rpartition(".")[2])))
    if (when := next((i for i in times if distinct(i) > 1), None)) is None:
        return {}
    labels = {i: distinct(i) for i, name in enumerate(names) if names_a_label(name)}
    who = min((i for i, count in labels.items() if count), key=labels.__getitem__, default=None)
    return {WHEN: when} | ({} if who is None else {WHO: who})


def is_track(chunk: Chunk, ra: np.ndarray, dec: np.ndarray) -> bool:
    """Whether the first rows of each name, or all if there are no names, advance steadily across the sky."""
    count = min(len(chunk), SAMPLE_ROWS)
    codes = {
        role: chunk.columns[role][:count].dictionary_encode(null_encoding="encode").indices.to_numpy()
        for role in (WHEN, WHO)
        if role in chunk
    }
    who = codes.get(WHO, np.zeros(count, int))
    order = np.argsort(who, kind="stable")
    lon, lat = np.radians(ra[order]), np.radians(dec[order])
    steps = np.diff([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    lengths = np.linalg.norm(steps, axis=0)
    same = np.diff(who[order]) == 0
    moves = same & (np.diff(codes[WHEN][order]) != 0) & (lengths > _LEAST_STEP)
    if 2 * moves.sum() <= same.sum() or 4 * same.sum() < count:
        return False
    onward = (steps[:, 1:] * steps[:, :-1]).sum(axis=0) > 0.7 * lengths[1:] * lengths[:-1]
    turns = moves[1:] & moves[:-1]
    return bool(onward[turns].mean() >= 0.8) if turns.any() else WHO in chunk
