"""Which columns, if any, hold the stars' names and their Gaia ids."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.headings import GAIA, key
from gaiastate.inputs.tables.chunk import Chunk, matches, tidy
from gaiastate.inputs.tables.header import RawTable, numbered

SOURCE_ID_NAMES = ("Source", "gaia_source_id", "gaia_id", "gaia_dr3_source_id", "dr3_source_id", "GaiaDR3")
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
_KINDS = re.compile(  # a list of such things may be headed by what they are
    r"(open|globular)?cluster(name|id)?|[og]c|group|association|galaxy|quasar|qso|pulsar|psrj?|wd(j|id)?|sn|gcvs"
    r"|variable|system|planet|event|alert|transient|label|ident|desig|iau|simbad|ngc|obj|src|names|(field|host)name"
)
_WHOLE_NUMBER = r"(?i)^(gaia[ _]*e?dr\d[ _]*|=\")?\d[\d\s\pZ.,e+'’]*$"
_NO_ID = (  # a negative number; the largest of 64 bits; NumPy's fill for floats; words
    r"(?i)^(-\d[\d.e+]*|9223372036854775807|1844674407370955161\d|1(\.0)?e\+?20"
    r"|no[ _-]?(match|id|gaia|source|data)|not[ _-]?(found|available)|unknown|unmatched|missing)$"
)
_FILLS = (999_999, 9_999_999, 99_999, 9999, 999, 2**31 - 1)  # among Gaia's ids, which are all larger


def names_a_label(name: str) -> bool:
    """Whether a heading may be that of names or ids."""
    return any(pattern.fullmatch(key(name)) for pattern in (_IDS, *_NAMES))


def names_ids(name: str) -> bool:
    """Whether a heading may be that of Gaia's ids."""
    return bool(_IDS.fullmatch(key(name)))


def read_ids(chunk: Chunk, column: str) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """A list's ids, and which rows have none, in any of the ways in which that is written. Theirs are 0."""
    cells = chunk.columns[column]
    try:
        plain = pa.types.is_floating(cells.type) or pa.types.is_nested(cells.type)
        cells = cells if plain else cells.cast(pa.int64())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        cells = tidy(cells)
        cells = pc.if_else(pa.array(matches(cells, _NO_ID)), None, cells)
    if cells.type == pa.int64() and len(cells) and not cells.null_count:
        values = cells.to_numpy()
        if values.min() >= LEAST_GAIA_ID and values.max() < 2**63 - 1:
            return chunk.with_column(column, cells).ids(column, SOURCE_ID_SPARE_BITS), np.zeros(
                len(cells), bool
            )
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        values = cells.fill_null(-1).to_numpy(zero_copy_only=False)
        if (unreal := ~((values >= 0) & (values < 2**63 - 1))).any():
            cells = pc.if_else(pa.array(unreal), None, cells)
    ids = chunk.with_column(column, cells).ids(column, SOURCE_ID_SPARE_BITS)
    absent = cells.is_null().to_numpy(zero_copy_only=False)
    if ids.max(initial=0) >= LEAST_GAIA_ID > ids.min():
        absent = absent | np.isin(ids, (0, *_FILLS))
    return np.where(absent, 0, ids), absent


def find_ids(table: RawTable, catalogue: bool, place: int | None) -> int | None:
    """The position of the ids: `source_id`, or else Gaia's ids, or else a list's own under `SOURCE_ID_NAMES`.

    Args:
        catalogue: The list must have ids, so a doubtful column is taken, to be refused for what it holds.
        place: As for `find_names`.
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
    own, doubts = [], []
    for position in likely:
        if pa.types.is_nested((cells := table.sample(position)).type):
            continue
        words = tidy(cells).drop_null()
        if not (matches(words, _WHOLE_NUMBER) | matches(words, _NO_ID)).all():
            doubts += [(position, "some of its cells are not ids")] * int(
                matches(words, r"^\d{15,19}$").any()
            )
        elif keys[position] == "sourceid":
            return position
        elif (ids := _sampled_ids(cells)) is None:
            doubts += [(position, "its ids are rounded or not whole")]
        elif not ids.any():
            doubts += [(position, f"its first {len(ids):,} rows have no id")] * (len(ids) >= 100)
        elif (ids[ids > 0] >= LEAST_GAIA_ID).all():
            return position
        elif keys[position] in map(key, SOURCE_ID_NAMES) and _tells_apart(table, tidy(cells), place):
            own.append(position)
    if catalogue:
        named = [i for i, word in enumerate(keys) if re.fullmatch(r"designation|e?dr\dname", word)]
        return next(iter(own + likely + named), None)
    for position, cause in doubts[:1]:
        notice(f"{header.file}: {header.names[position]} is not used as the ids: {cause}; see --column id=")
    return next(iter(own), None)


def _sampled_ids(cells: pa.Array) -> NDArray[np.int64] | None:
    try:
        return read_ids(Chunk("", {"id": cells}, numbered(0, len(cells))), "id")[0]
    except InputError:
        return None


def _tells_apart(table: RawTable, cells: pa.Array, place: int | None) -> bool:
    """Whether the cells have over half as many different values as their rows have positions."""
    stars = len(cells) - cells.null_count
    places = None if place is None else table.sample(place)
    if places is not None and len(places) == len(cells) and not pa.types.is_nested(places.type):
        stars = len(pc.unique(places.filter(cells.is_valid())))
    return 2 * len(pc.unique(cells.drop_null())) > stars > 0


def find_names(table: RawTable, taken: set[int], place: int | None) -> int | None:
    """The position of the names. Any column but `name` and `star name` must tell the stars apart.

    Args:
        taken: Columns that are something else.
        place: The column of a coordinate, which shows how many different stars there are.
    """
    headings = table.header.headings
    keys = {i: key(heading.name) for i, heading in enumerate(headings) if i not in taken}
    likely = [i for pattern in _NAMES[:5] for i, word in keys.items() if pattern.fullmatch(word)]
    likely += [i for i in keys if re.fullmatch(r"(?i)meta\.id;\s*meta\.main|id_main", headings[i].ucd)]
    likely += [i for pattern in _NAMES[5:] for i, word in keys.items() if pattern.fullmatch(word)]
    likely += [i for i, word in keys.items() if _KINDS.fullmatch(word)]
    sparse = None
    for position in likely:
        if keys[position] in ("name", "starname"):
            return position
        cells = table.sample(position)
        if pa.types.is_nested(cells.type) or pa.types.is_boolean(cells.type):
            continue
        cells = tidy(cells)
        if (
            not names_a_label(headings[position].name)
            and not headings[position].ucd
            and not matches(cells, r"\pL").any()
        ):
            continue  # `cluster` and `sn` may be numbers of another kind
        if _tells_apart(table, cells, place):
            if 2 * cells.null_count <= len(cells):
                return position
            sparse = position if sparse is None else sparse
    return sparse


def catalogue_prefix(heading: str) -> str:
    """What goes before a bare number under this heading to make it a name, such as "HIP "."""
    word = re.sub(r"(id|number|no)$", "", key(heading))
    return f"{word.upper()} " if word in CATALOGUES else ""
