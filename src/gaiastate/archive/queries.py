"""The archive queries (ADQL) that users are shown, and that `fetch` sends."""

from gaiastate.archive.names import source_tables
from gaiastate.errors import InputError
from gaiastate.inputs.readers.catalogue_rows import COLUMNS, DR2_NAMES
from gaiastate.spacecraft.releases import get_release

_NOT_IN_DR2 = ("ruwe", "has_xp_continuous")
_NOT_IN_ALL_SOURCES = (
    "bp_rp",
    "rv_nb_transits",
    "radial_velocity",
    "radial_velocity_error",
    "has_xp_continuous",
)


def sample_query(release: str, rows: int, first: int = 0) -> str:
    """The archive query (ADQL) for `rows` random sources of a release, from `random_index` = `first`.

    DR4's `gaia_source` is cut on quality, so its sample comes from the tables of all sources.
    """
    name = get_release(release).name
    if name == "mission":
        raise InputError(f"a calibration needs the published rows of dr2, dr3 or dr4, not {name}")
    between = f"BETWEEN {int(first)} AND {int(first + rows) - 1}"
    if name == "dr4":
        wanted = [column for column in COLUMNS if column not in _NOT_IN_ALL_SOURCES]
        tables = source_tables(name, [*wanted, "phot_bp_mean_mag", "phot_rp_mean_mag"])
        (astrometry, own), (photometry, joined) = tables.items()
        columns = ["a.source_id", *(f"a.{column}" for column in own), *(f"p.{column}" for column in joined)]
        return (
            f"SELECT {', '.join(columns)} FROM {astrometry} AS a JOIN {photometry} AS p "
            f"ON a.source_id = p.source_id WHERE a.random_index_as {between}"
        )
    columns = ["source_id", *COLUMNS]
    if name == "dr2":
        columns = [DR2_NAMES.get(column, column) for column in columns if column not in _NOT_IN_DR2]
    return f"SELECT {', '.join(columns)} FROM gaia{name}.gaia_source WHERE random_index {between}"
