"""Reads a star list for a test, and collects its notices."""

import warnings
from pathlib import Path

from gaiastate.errors import InputWarning
from gaiastate.inputs.readers.star_lists import read_stars
from gaiastate.inputs.readers.stars.options import StarList
from gaiastate.inputs.tables.reader import FileBytes

SAMPLES = Path(__file__).parent / "data" / "star_lists"


def noted(work, *args, **options):
    """The result, and the notices as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work(*args, **options)
    return result, "\n".join(str(w.message) for w in caught if w.category is InputWarning)


def read(source, **options):
    """The stars of some text, bytes, file or table, and the notices."""
    source = source.encode() if isinstance(source, str) else source
    source = FileBytes("stars.csv", source) if isinstance(source, bytes) else source
    return noted(read_stars, StarList(source, **options))
