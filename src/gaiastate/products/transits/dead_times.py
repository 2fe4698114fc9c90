"""Named periods whose transits a data product leaves out: ESA's lists and a user's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gaiastate.models.flags import N_ROWS, N_SITES
from gaiastate.spacecraft.esa_gaps import EsaGap, gap_rows
from gaiastate.spacecraft.releases import ASTROMETRY_START

_ROWS_WITHOUT_SPECTROMETER = (1, 2, 3)


class DeadTimes:
    """Looks up the listed period in which a transit lies; the last one listed, if they overlap.

    Attributes:
        names: Descriptions in UTF-8. The first is empty and stands for no period.
    """

    def __init__(self, periods: Sequence[EsaGap]) -> None:
        descriptions = [period.description or "listed" for period in periods]
        index = {name: i for i, name in enumerate(dict.fromkeys(["", *descriptions]))}
        self.names = np.array([name.encode() for name in index])
        self._edges = np.unique([(period.start, period.end) for period in periods])
        labels = np.zeros((2, N_ROWS, len(self._edges) + 1), dtype=np.int32)
        for period, name in zip(periods, descriptions, strict=True):
            first, stop = np.searchsorted(self._edges, [period.start, period.end], side="right")
            fov = slice(None) if period.fov < 0 else period.fov
            labels[fov, period.ccd_row - 1 if period.ccd_row else slice(None), first:stop] = index[name]
        self._labels = labels.reshape(N_SITES, -1)

    def find(self, t: np.ndarray, site: np.ndarray) -> np.ndarray:
        """Indices into `names`."""
        if not len(self._edges):
            return np.zeros(len(t), dtype=np.int32)
        return self._labels[site, np.searchsorted(self._edges, t, side="right")]


def sample_periods(release: str, sample: str) -> list[EsaGap]:
    """ESA's list for dr2 or dr3, and what else the sample never includes."""
    periods, kind = gap_rows(release, sample), sample.strip().lower()
    always = EsaGap(-np.inf, np.inf, -np.inf, np.inf, "", -1, 0, "")
    if kind == "astrometry":
        periods.append(always._replace(end=ASTROMETRY_START, description="Ecliptic-pole scanning"))
    if kind == "spectroscopy":
        periods += [
            always._replace(ccd_row=row, description="No spectrometer CCD in this row")
            for row in _ROWS_WITHOUT_SPECTROMETER
        ]
    return periods


def listed_periods(source: Any) -> list[EsaGap]:
    """The periods of a user's gap list, a path or a table."""
    from gaiastate.inputs.readers.gap_lists import read_gap_list

    return [EsaGap(**row) for row in read_gap_list(source).to_dict("records")]
