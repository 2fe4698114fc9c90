"""Which columns, if any, give Gaia's BP − RP."""

import re

from gaiastate.errors import notice
from gaiastate.inputs.readers.stars.headings import GAIA, key
from gaiastate.inputs.readers.stars.options import COLOUR
from gaiastate.inputs.tables.header import Header

BANDS = ("phot_bp_mean_mag", "phot_rp_mean_mag")

_WHOSE = rf"(?:{GAIA}|e?dr\d)?"
_BP, _RP = (rf"(?:phot|mag|g)?{band}(?:mean)?(?:mag)?" for band in ("bp", "rp"))


def find_colour(header: Header) -> dict[str, int]:
    """The position of the colour, or else of both its magnitudes. A dereddened colour is not taken."""

    def first(pattern: str) -> int | None:
        matching = (re.fullmatch(_WHOSE + pattern + _WHOSE, name) for name in keys)
        return next((position for position, match in enumerate(matching) if match), None)

    keys = [key(name.rpartition(".")[2]) for name in header.names]
    if (position := first(f"(?:colou?r)?{_BP}{_RP}(?:colou?r)?")) is not None:
        return {COLOUR: position}
    if (bp := first(_BP)) is not None and (rp := first(_RP)) is not None:
        return dict(zip(BANDS, (bp, rp), strict=True))
    if (position := first("colou?r")) is not None:
        name = header.names[position]
        notice(f"{header.file}: {name} is not used; if it is Gaia's BP - RP, give --column colour={name}")
    return {}
