"""Light curves of the Gaia Photometric Science Alerts.

A file has the alert's name as its title, then `Date, JD(TCB), averagemag` for each predicted scan. The
magnitude is `null` where nothing was detected, and `untrusted` for a detection whose flux is not reliable.
"""

import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from gaiastate.errors import InputError
from gaiastate.inputs.readers.light_curve_columns import FIRST, LAST
from gaiastate.inputs.tables.chunk import Chunk
from gaiastate.inputs.tables.reader import TableSource, read_chunks, whole_tables
from gaiastate.spacecraft.clocks import JD_ZERO

_WANTED = {"jd": ("JD_TCB",), "averagemag": (), "date": (), "name": ()}
_NAME = re.compile(r"(?i)gaia\d\d[a-z]{3,4}(?![a-z])")


class Alert(NamedTuple):
    """One alert's detections, in order of time.

    Attributes:
        name: From a column, or else the file's name.
        mag: NaN where it is untrusted.
        last: The time of the last row, detected or not. The file says nothing of later scans.
    """

    file: str
    name: str
    t_bary: np.ndarray
    mag: np.ndarray
    last: float


def is_alert(source: TableSource) -> bool:
    """Whether a light curve has the alerts' headings."""
    try:
        return "averagemag" in next(read_chunks(source, _WANTED))
    except InputError:  # the archive's reader will say what is wrong
        return False


def read_alerts(source: TableSource) -> Iterator[Alert]:
    """The alerts in a file or table. Several in one table need a column `name`."""
    for table in whole_tables(read_chunks(source, _WANTED)):
        table.require("a Science Alerts light curve, as the first input is", ["jd"], ["averagemag"])
        if not len(table):
            raise InputError(f"{table.file}: has no rows")
        t, (detected, mag) = table.floats("jd") - JD_ZERO, _magnitudes(table)
        table.refuse(~((t > FIRST) & (t < LAST)), "jd", "is not a Julian date within the mission")
        names = table.text("name") if "name" in table else np.full(len(table), _name_of(table.file))
        names, alert = np.unique(names.astype(str), return_inverse=True)
        order = np.lexsort([t, alert])
        for name, rows in zip(names, np.split(order, np.cumsum(np.bincount(alert))[:-1]), strict=True):
            seen = rows[detected[rows]]
            yield Alert(table.file, str(name), t[seen], mag[seen], float(t[rows[-1]]))


def _magnitudes(table: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are detections, and their G."""
    untrusted, mag = (
        np.char.lower(table.text("averagemag").astype(str)) == "untrusted",
        np.full(len(table), np.nan),
    )
    mag[~untrusted] = table.where(~untrusted).floats("averagemag")
    table.refuse((mag < 0) | (mag > 30), "averagemag", "is not a G magnitude")
    return untrusted | ~np.isnan(mag), mag


def _name_of(file: str) -> str:
    return found[-1] if (found := _NAME.findall(file)) else PurePath(file).name.partition(".")[0]
