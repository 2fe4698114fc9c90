"""The FITS convention for HEALPix maps, as healpy reads it."""

from typing import Any

import numpy as np
from astropy.table import Table

_COORDSYS = {"icrs": "C", "galactic": "G", "ecliptic": "E"}


def map_column(table: Table) -> str:
    """The column that a sky map shows, unless another is asked for."""
    main = [name for name in ("n_mean", "p_selected") if name in table.colnames]
    return table.meta.get("map_column") or (main[0] if main else "p_published")


def healpix_layout(table: Table) -> tuple[list[str], dict[str, Any]]:
    """The order of a table's columns in FITS and, if it is a sky map, the cards that make it a HEALPix file.

    Readers take the first column as the map. If the rows are not all the pixels in order, they take the first
    as the pixels' numbers, and the second as the map.
    """
    if "nside" not in table.meta or not {"healpix", map_column(table)} <= set(table.colnames):
        return table.colnames, {}
    nside = int(table.meta["nside"])
    whole = np.array_equal(table["healpix"], np.arange(12 * nside**2))
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": nside}
    cards["COORDSYS"] = _COORDSYS[table.meta.get("frame", "icrs")]
    cards |= {"INDXSCHM": "IMPLICIT" if whole else "EXPLICIT", "OBJECT": "FULLSKY" if whole else "PARTIAL"}
    first = [map_column(table)] if whole else ["healpix", map_column(table)]
    return list(dict.fromkeys([*first, *table.colnames])), cards
