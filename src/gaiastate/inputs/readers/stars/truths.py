"""Which columns, if any, give the true values that the model of a row can use: colour and radial velocity."""

import re

from gaiastate.errors import notice
from gaiastate.inputs.readers.stars.headings import GAIA, key
from gaiastate.inputs.readers.stars.options import COLOUR, VELOCITY
from gaiastate.inputs.tables.header import Header

BANDS = ("phot_bp_mean_mag", "phot_rp_mean_mag")

_WHOSE = rf"(?:{GAIA}|e?dr\d)?"
_BP, _RP = (rf"(?:phot|mag|g)?{band}(?:mean)?(?:mag)?" for band in ("bp", "rp"))


def find_colour(header: Header) -> dict[str, int]:
    """The position of the colour, or else of both its magnitudes. A dereddened colour is not taken."""
    if (position := _first(header, f"(?:colou?r)?{_BP}{_RP}(?:colou?r)?")) is not None:
        return {COLOUR: position}
    if (bp := _first(header, _BP)) is not None and (rp := _first(header, _RP)) is not None:
        return dict(zip(BANDS, (bp, rp), strict=True))
    if (position := _first(header, "colou?r")) is not None:
        name = header.names[position]
        notice(f"{header.file}: {name} is not used; if it is Gaia's BP - RP, give --column colour={name}")
    return {}


def find_velocity(header: Header) -> dict[str, int]:
    """The position of the radial velocity. R_V, of the extinction law, is not taken."""
    position = _first(header, "(?:radialvelocity|rv|vrad|vlos)(?:kms)?")
    return {} if position is None or header.names[position] in ("Rv", "R_V", "R_v") else {VELOCITY: position}


def _first(header: Header, pattern: str) -> int | None:
    keys = (key(name.rpartition(".")[2]) for name in header.names)
    return next((i for i, name in enumerate(keys) if re.fullmatch(_WHOSE + pattern + _WHOSE, name)), None)
