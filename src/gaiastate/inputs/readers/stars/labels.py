"""Which columns, if any, hold the stars' names and their Gaia ids."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.headings import GAIA, key
from gaiastate.inputs.tables.chunk import Chunk, matches, tidy
from gaiastate.inputs.tables.header import RawTable, numbered

SOURCE_ID_SPARE_BITS = 7  # the component number, zero for nearly every source
LEAST_GAIA_ID = 1 << 32
CATALOGUES = ("toi", "tic", "hip", "hd", "hr", "kic", "koi", "epic", "tyc", "2mass")

_IDS = re.compile(rf"sourceid|(?:{GAIA}|e?dr\d)(?:source)?(?:id)?|(?:source)?id(?:{GAIA}|e?dr\d)|source")
_NAMES = [  # best first
    re.compile(pattern)
    for pattern in (
        "name",
        "(star|object|obj|target|source|src)name",
        "star|object|target",
        "mainid|identifier|typedident",
        r"designation|e?dr\dname",
        "plname|planetname",
        "hostname|plhostname|proper",
        "(star|object|obj|target)?id",
        *(f"{catalogue}(id|number|no)?" for catalogue in CATALOGUES),
        r"kepid|(?!file|path|user|cluster|field|host|survey)\w+name|(apogee|sobject|obs)id",
        "sourceid|source",
    )
]
_WHOLE_NUMBER = r"(?i)^(gaia[ _]*e?dr\d[ _]*|=\")?\d[\d\s.,e+']*$"


def names_a_label(name: str) -> bool:
    """Whether a heading may be that of names or ids."""
    return any(pattern.fullmatch(key(name)) for pattern in (_IDS, *_NAMES))


def find_ids(table: RawTable, catalogue: bool) -> int | None:
    """The position of the ids. Any whole numbers will do under `source_id`; elsewhere they must be Gaia's.

    Args:
        catalogue: The list must have ids, so a doubtful column is taken, to be refused for what it holds.
    """
    header = table.header
    keys = [key(name) for name in header.names]
    likely = [i for i, word in enumerate(keys) if _IDS.fullmatch(word)]
    likely.sort(
        key=lambda i: (keys[i] != "sourceid", keys[i] != "source", bool(re.search("dr[12]", keys[i])))
    )
    if keys.count("sourceid") > 1 and len({header.names[i] for i in likely[:2]}) == 1:
        raise InputError(
            f"{header.file}: has 2 columns named {header.names[likely[0]]}; choose with --column id="
        )
    for position in likely:
        cells = table.sample(position)
        if pa.types.is_nested(cells.type) or not matches(tidy(cells).drop_null(), _WHOLE_NUMBER).all():
            continue
        if keys[position] == "sourceid":
            return position
        try:
            ids = Chunk(header.file, {"id": cells}, numbered(0, len(cells))).ids("id", SOURCE_ID_SPARE_BITS)
        except InputError:
            if not catalogue and keys[position] != "source":
                notice(
                    f"{header.file}: {header.names[position]} is not used: its ids are rounded or not whole"
                )
            continue
        if ids.any() and (ids[ids > 0] >= LEAST_GAIA_ID).all():
            return position
    named = [i for i, word in enumerate(keys) if re.fullmatch(r"designation|e?dr\dname", word)]
    return next(iter(likely + named), None) if catalogue else None


def find_names(table: RawTable, taken: set[int], place: int | None) -> int | None:
    """The position of the names. Unless it is headed `name`, a column must tell the stars apart.

    Args:
        taken: Columns that are something else.
        place: The column of a coordinate, which shows how many different stars there are.
    """
    headings = table.header.headings
    keys = {i: key(heading.name) for i, heading in enumerate(headings) if i not in taken}
    likely = [i for pattern in _NAMES[:5] for i, word in keys.items() if pattern.fullmatch(word)]
    likely += [i for i in keys if re.fullmatch(r"(?i)meta\.id;\s*meta\.main|id_main", headings[i].ucd)]
    likely += [i for pattern in _NAMES[5:] for i, word in keys.items() if pattern.fullmatch(word)]
    places = table.sample(place) if likely and place is not None else None
    sparse = None
    for position in likely:
        if keys[position] == "name":
            return position
        cells = table.sample(position)
        if pa.types.is_nested(cells.type) or pa.types.is_boolean(cells.type):
            continue
        cells = tidy(cells)
        filled = cells.is_valid()
        stars = len(cells) - cells.null_count
        if places is not None and len(places) == len(cells) and not pa.types.is_nested(places.type):
            stars = len(pc.unique(places.filter(filled)))
        if 2 * len(pc.unique(cells.drop_null())) > stars > 0:
            if np.mean(filled.to_numpy(zero_copy_only=False)) >= 0.5:
                return position
            sparse = position if sparse is None else sparse
    return sparse


def catalogue_prefix(heading: str) -> str:
    """What goes before a bare number under this heading to make it a name, such as "HIP "."""
    word = re.sub(r"(id|number|no)$", "", key(heading))
    return f"{word.upper()} " if word in CATALOGUES else ""
