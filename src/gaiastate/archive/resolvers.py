"""Looking up the stars of a list that have no position. The network's libraries load only for a look-up."""

import re
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gaiastate.inputs.readers.star_lists import Resolver, StarReader
from gaiastate.inputs.readers.stars.labels import LEAST_GAIA_ID, catalogue_prefix
from gaiastate.inputs.readers.stars.layout import Layout
from gaiastate.inputs.readers.stars.options import MAG, StarList
from gaiastate.inputs.readers.stars.values import Values
from gaiastate.inputs.tables.chunk import Chunk

if TYPE_CHECKING:
    from astropy.table import Table


def look_up(names: str | int | Sequence[str | int], **options: Any) -> "Table":
    """Ask for stars over the network: Gaia ids of ESA's archive, and other names of CDS's Sesame.

    Args:
        names: One or more, such as "HD 12345" or "Gaia DR2 4472832130942575872". A bare id is DR3's.
        options: `timeout` (seconds for each answer), `skip_bad`, `sesame_url` and `archive_url`, as for
            `StarList`.

    Returns:
        A star list: `name`, ICRS `ra` and `dec` (degrees) at `ref_epoch` (Julian year), `parallax` (mas),
        `pmra` and `pmdec` (mas/yr) and `phot_g_mean_mag`, NaN where unknown. `source_id` is the Gaia id if
        one was asked for, or else the name's place, from 1.
    """
    from astropy.table import Table

    from gaiastate.archive.services import FOUND

    given = [str(name) for name in ([names] if isinstance(names, str | int | np.integer) else names)]
    stars = StarList({"name": given}, look_up=True, **options)
    parts = list(StarReader(stars, name="the look-up", resolver=resolver_for(stars)))
    columns = {name: np.concatenate([part[name] for part in parts]) for name in ("source_id", "name", *FOUND)}
    units = {"ra": "deg", "dec": "deg", "parallax": "mas", "pmra": "mas/yr", "pmdec": "mas/yr"}
    return Table(columns | {"name": columns["name"].astype(str)}, units=units)


def resolver_for(source: Any) -> Resolver | None:
    """What a reader needs to look up this list's stars, or None if the user has not asked for that."""
    return partial(_fill_in, source, {}) if isinstance(source, StarList) and source.look_up else None


def _fill_in(
    options: StarList,
    known: dict[str, dict[str, float]],
    chunk: Chunk,
    layout: Layout,
    values: Values,
    before: int,
) -> None:
    """Look up the rows of `values` that have no position. A magnitude that the list gives is kept.

    Args:
        known: The answers so far, which are added to; empty for a star that the services lack.
        before: The number of rows in the list's earlier tables.
    """
    from gaiastate.archive.services import FOUND, gaia_id, resolve

    asked = {
        i: name
        for i in np.flatnonzero(np.isnan(values["ra"])).tolist()
        if (name := _query(chunk, layout, values, i))
    }
    new = [name for name in asked.values() if name not in known]
    known |= {name: {} for name in new} | resolve(new, options)
    for service, by_id in (("ESA's archive", True), ("Sesame", False)):
        unknown = [i for i, name in asked.items() if not known[name] and bool(gaia_id(name)) == by_id]
        column = "source_id" if "source_id" in chunk and (by_id or "name" not in chunk) else "name"
        chunk.refuse(np.isin(np.arange(len(chunk)), unknown), column, f"is not known to {service}")
    for column in FOUND:
        filled = values.setdefault(column, np.full(len(chunk), np.nan))
        for index, name in asked.items():
            if column != MAG or np.isnan(filled[index]):
                filled[index] = known[name][column]
    if "source_id" not in values:
        values["source_id"] = chunk.rows + before
        for index, name in asked.items():
            values["source_id"][index] = (
                parsed[1] if (parsed := gaia_id(name)) else values["source_id"][index]
            )


def _query(chunk: Chunk, layout: Layout, values: Values, index: int) -> str:
    """What to ask for a row: its Gaia id, or else its name."""
    headings, number = layout.header.names, values["source_id"][index] if "source_id" in values else 0
    name = values["name"][index] if "name" in values else ""
    if number >= LEAST_GAIA_ID:
        stated = re.search(
            r"(?i)e?dr\d",
            f"{chunk.columns['source_id'][index]} {headings[layout.columns['source_id']]} {name}",
        )
        return f"Gaia {stated[0].upper() if stated else 'DR3'} {number}"
    return (
        catalogue_prefix(headings[layout.columns["name"]]) + name if re.fullmatch(r"[\d.+-]+", name) else name
    )
