"""Which columns of a light curve hold its times, magnitudes and bands."""

import re
from collections.abc import Sequence

import pyarrow as pa

from gaiastate.errors import notice
from gaiastate.inputs.readers.star_lists import SOURCE_ID_NAMES
from gaiastate.inputs.tables.chunk import find_columns, tidy
from gaiastate.inputs.tables.header import RawTable, Selector
from gaiastate.spacecraft.clocks import JD_ZERO
from gaiastate.spacecraft.releases import RELEASES

FIRST, LAST = min(r.start for r in RELEASES.values()) - 1, max(r.end for r in RELEASES.values()) + 1
ZEROS = {
    "Julian dates": JD_ZERO,
    "modified Julian dates": JD_ZERO - 2_400_000.5,
    "Julian dates less 2,450,000": JD_ZERO - 2_450_000,
}
"""The archive's time 0 on other clocks. The mission is at dates that no two of them share."""

_WANTED = {
    "source_id": SOURCE_ID_NAMES,
    "transit_id": ("Transit",),
    "band": (),
    "time": ("g_transit_time", "g_obs_time", "TimeG", "time", "obs_time", "g_time", "transit_time"),
    "bjd": ("bjd_tcb", "t_bary", "jd", "mjd", "hjd"),  # only for want of a time and a transit id
    "mag": ("g_transit_mag", "g_mag", "mag", "magnitude"),
    "mag_error": ("g_transit_mag_error", "g_mag_error", "e_Gmag", "mag_error", "mag_err", "e_mag"),
    "flux": ("g_transit_flux", "g_flux", "FG", "flux"),
    "flux_error": ("g_transit_flux_error", "g_flux_error", "e_FG", "flux_error"),
    "rejected_by_photometry": (),
    "rejected_by_variability": ("variability_flag_g_reject", "GrVFlag"),
    "solution_id": ("SolID",),
}
_OF_ANY_BAND = {"mag": ("magnitude", "flux")}
_FILTER = re.compile(r"(?i)(phot\w?)?(filt(er)?|(pass|wave)?band(pass)?)[\W_]*(name|id|code)?")
_BANDS = {"G", "BP", "RP"}


class LightCurveSelector(Selector):
    """Chooses the columns of light curves by name, but bands by what they hold too."""

    def __init__(self) -> None:
        super().__init__(_WANTED)

    def name_columns(self, rows: Sequence[Sequence[str]]) -> list[str] | None:
        """Rows of a date in the mission and a magnitude, then perhaps its error, and perhaps a band."""
        banded = all(band_of(row[-1]) in _BANDS for row in rows)
        try:
            time, *others = zip(*(map(float, row[: len(row) - banded]) for row in rows), strict=True)
        except ValueError:
            return None
        ranges = {"mag": (1, 25), "mag_error": (0, 1)}
        fit = [
            sum(low <= x < high for x in cells) * 2 > len(rows)
            for cells, (low, high) in zip(others, ranges.values(), strict=False)
        ]
        if (
            len(others) not in (1, 2)
            or not all(fit)
            or not all(FIRST < t < LAST or clock_of(t) for t in time)
        ):
            return None
        return ["time", *list(ranges)[: len(others)], *["band"] * banded]

    def choose(self, table: RawTable) -> dict[str, int]:
        chosen, names = super().choose(table), table.header.names
        if table.header.guessed:
            notice(f"light curves with no header are read as {', '.join(names)}")
        measures = [names[chosen[role]] for role in ("mag", "flux") if role in chosen]
        if "band" in chosen or not find_columns(measures[:1], _OF_ANY_BAND):
            return chosen
        for position in (i for i in range(len(names)) if i not in chosen.values()):
            cells = table.sample(position)
            if pa.types.is_nested(cells.type):
                cells = cells.flatten()
            if pa.types.is_nested(cells.type) or pa.types.is_floating(cells.type):
                continue
            bands = set(map(band_of, tidy(cells).drop_null().unique().to_pylist()))
            headed = _FILTER.fullmatch(names[position]) and (len(bands) > 1 or bands & _BANDS)
            if headed or (bands <= _BANDS and bands - {"G"}):
                return chosen | {"band": position}
        return chosen


def band_of(cell: str) -> str:
    """G, BP or RP, from any such spelling as `Gaia_BP`, `G_RP` or `GAIA/GAIA3.G`; else some other text."""
    letters = re.sub(r"^B'|[\W_]", "", cell.upper())
    found = re.fullmatch(r"(?:GAIA\d?)*(?:E?DR\d)?(?:G?([BR]P)|G)(?:BAND|MAG)?", letters)
    return (found[1] or "G") if found else letters


def clock_of(time: float) -> str | None:
    """The one of `ZEROS` on which a time is within the mission, if any."""
    return next((name for name, zero in ZEROS.items() if FIRST < time - zero < LAST), None)
