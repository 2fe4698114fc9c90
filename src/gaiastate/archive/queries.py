"""The archive queries (ADQL) that users are shown, and that `fetch` sends."""

from gaiastate.errors import InputError
from gaiastate.inputs.readers.catalogue_rows import COLUMNS, DR2_NAMES
from gaiastate.spacecraft.releases import get_release


def sample_query(release: str, rows: int, first: int = 0) -> str:
    """The archive query (ADQL) for `rows` random sources of dr2 or dr3, from `random_index` = `first`."""
    name = get_release(release).name
    if name not in ("dr2", "dr3"):
        raise InputError(f"a calibration needs the published rows of dr2 or dr3, not {name}")
    columns = ["source_id", *COLUMNS]
    if name == "dr2":
        columns = [DR2_NAMES.get(column, column) for column in columns if column != "ruwe"]
    return (
        f"SELECT {', '.join(columns)} FROM gaia{name}.gaia_source "
        f"WHERE random_index BETWEEN {int(first)} AND {int(first + rows) - 1}"
    )
