"""ESA's published lists of the times that DR2 and DR3 leave out, for each kind of data product.

A listed period is not always empty: some are degraded and do hold detections, and some concern one field or
one CCD row. Credit: ESA/Gaia/DPAC.
"""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from gaiastate.errors import InputError
from gaiastate.spacecraft.clocks import rev_to_t
from gaiastate.spacecraft.releases import get_release

if TYPE_CHECKING:
    import pandas as pd

SAMPLES = ("astrometry", "photometry", "spectroscopy")


class EsaGap(NamedTuple):
    """One listed period.

    Attributes:
        start, end: The edges as times at Gaia.
        fov: The field that it applies to, or −1 for both.
        ccd_row: The CCD row that it applies to, or 0 for all.
        instrument: ESA's words for the CCDs concerned, where the list has them.
    """

    start_rev: float
    end_rev: float
    start: float
    end: float
    description: str
    fov: int
    ccd_row: int
    instrument: str


def gap_rows(release: str, sample: str = "photometry") -> list[EsaGap]:
    """The list for dr2 or dr3 and one of `SAMPLES`, in order of start. Periods may overlap."""
    name, kind = get_release(release).name, str(sample).strip().lower()
    if kind not in SAMPLES:
        raise InputError(f"unknown sample {sample!r}; choose from {', '.join(SAMPLES)}")
    path = Path(__file__).parent / "data" / "esa_gaps" / f"{name}_{kind}.csv"
    if not path.is_file():
        raise InputError(f"there is no ESA gap list for {name}, only for dr2 and dr3")
    with path.open(encoding="utf-8-sig", newline="") as file:
        return sorted(_gap(row) for row in csv.DictReader(file))


def esa_gaps(release: str, sample: str = "photometry") -> "pd.DataFrame":
    """`gap_rows` as a table, with a column for each field of `EsaGap`."""
    import pandas as pd

    return pd.DataFrame(gap_rows(release, sample))


def _gap(row: dict[str, str]) -> EsaGap:
    start, end, _, description, *_ = row.values()
    instrument = row.get("instrument", "")
    return EsaGap(
        float(start),
        float(end),
        float(rev_to_t(float(start))),
        float(rev_to_t(float(end))),
        description.strip(),
        0 if "preceding" in instrument else -1,
        int(row.get("CCD row", 0)),
        instrument,
    )
