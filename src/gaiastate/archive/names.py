"""What the archive calls each release's products. DR4's names are from a draft, and some are guesses."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from gaiastate.errors import InputError, notice


class Names(NamedTuple):
    """The names for one release.

    Attributes:
        release, retrieval_type, data_structure: DataLink's parameters. An empty one is not sent.
        astrometry_table, photometry_table: The TAP tables that have the positions and the mean G.
        bulk_folder: Under the file server's address; empty where it is not known.
    """

    release: str
    astrometry_table: str
    photometry_table: str
    bulk_folder: str
    retrieval_type: str = "EPOCH_PHOTOMETRY"
    data_structure: str = ""


_NAMES = {
    "dr2": Names("Gaia DR2", "gaiadr2.gaia_source", "gaiadr2.gaia_source", "gdr2/light_curves/csv"),
    "dr3": Names(
        "Gaia DR3", "gaiadr3.gaia_source", "gaiadr3.gaia_source", "gdr3/Photometry/epoch_photometry"
    ),
    # DR4's gaia_source lacks over a quarter of the sources that have light curves.
    "dr4": Names("Gaia DR4", "gaiadr4.all_source_astrometry", "gaiadr4.all_source_photometry", ""),
}
_DR4_BASIS = {
    "release": "a guess",
    **dict.fromkeys(("retrieval_type", "astrometry_table", "photometry_table"), "draft"),
}
_FORMS = {  # these go into queries and addresses
    "release": r"[\w .-]+",
    **dict.fromkeys(("astrometry_table", "photometry_table"), r"[A-Za-z]\w*(\.[A-Za-z]\w*)?"),
    "bulk_folder": r"\w[\w.=-]*(/\w[\w.=-]*)*",
    "retrieval_type": r"\w+",
    "data_structure": r"\w*",
}


def archive_addresses(url: str) -> tuple[str, str]:
    """The root of an archive and its TAP service, from either. ESA's is at /tap-server/tap."""
    url = url.rstrip("/")
    if found := re.fullmatch(r"(?i)(https?://[^/]+.*?)((?:/tap-server)?/tap)(/a?sync)?", url):
        return found[1], found[1] + found[2]
    return url, f"{url}/tap-server/tap"


def source_tables(release: str, columns: Iterable[str]) -> dict[str, list[str]]:
    """Some columns of DR3's `gaia_source`, by the table that holds them in this release."""
    names = _NAMES[release]
    tables: dict[str, list[str]] = {}
    for column in columns:
        table = names.photometry_table if column.startswith("phot_") else names.astrometry_table
        tables.setdefault(table, []).append(column)
    return tables


def names_for(release: str, overrides: Mapping[str, str]) -> Names:
    """A release's names with a user's replacements, and a notice of those that are not confirmed."""
    if release not in _NAMES:
        raise InputError(f"the archive has no release of the whole mission; choose {', '.join(_NAMES)}")
    for key, value in overrides.items():
        if key not in _FORMS:
            raise InputError(f"{key!r} is not one of the archive's names; choose from {', '.join(_FORMS)}")
        if not re.fullmatch(_FORMS[key], str(value), re.ASCII):
            raise InputError(f"{value!r} cannot be the archive's {key}")
    names = _NAMES[release]._replace(**overrides)
    unsure = [f"{k}={getattr(names, k)} ({basis})" for k, basis in _DR4_BASIS.items() if k not in overrides]
    if release == "dr4" and unsure:
        notice(f"DR4's names are not confirmed: {', '.join(unsure)}. Replace any with --name KEY=VALUE")
    return names
