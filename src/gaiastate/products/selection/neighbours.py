"""The user's rows of `gaia_source` around the stars of a prediction."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gaiastate.errors import InputError, notice
from gaiastate.inputs.readers.stars.options import MAG
from gaiastate.models.catalogue.neighbours import Neighbours
from gaiastate.spacecraft.directions import Stars

_USED = ("ra", "dec", MAG, "ref_epoch")
_NO_G = (0, 25)


def read_neighbours(source: Any) -> Neighbours | None:
    """The rows of a file, a folder, a table or a `StarList`. `Neighbours` and None pass through."""
    if source is None or isinstance(source, Neighbours):
        return source
    from gaiastate.inputs.readers.star_lists import STAR_COLUMNS, TRUTHS, StarReader

    files: dict[str, None] = {}

    def check(chunk: Any, layout: Any, values: dict[str, np.ndarray], before: int) -> None:
        files[chunk.file] = None
        if MAG not in values:
            raise InputError(f"{chunk.file}: neighbours need Gaia's G, in a column such as {MAG}")
        chunk.refuse((values[MAG] <= _NO_G[0]) | (values[MAG] > _NO_G[1]), MAG, "is not a G magnitude")

    unused = {*STAR_COLUMNS, *TRUTHS, "source_id", "name"} - set(_USED)
    try:
        with warnings.catch_warnings(record=True, action="always") as notices:
            reader = StarReader(source, unused=unused, resolver=check)
            parts = [[part[name] for name in _USED] for part in reader]
    except InputError as error:
        raise InputError(_without_flags(str(error))) from None
    for given in notices:
        notice(_without_flags(str(given.message)))
    ra, dec, mag, epochs = np.concatenate(parts, axis=1)
    name = next(iter(files)) + f" and {len(files) - 1} more" * (len(files) > 1)
    if np.isnan(mag).all():
        raise InputError(f"{name}: neighbours need Gaia's G, and no row has one")
    epoch = np.nanmedian(epochs) if np.isfinite(epochs).any() else np.nan
    neighbours = Neighbours(ra, dec, mag, name, float(epoch))
    if np.isfinite(neighbours.limit):
        notice(
            f"{name}: the neighbours look cut at G = {neighbours.limit:.1f}, so fainter ones are estimated"
        )
    return neighbours


def neighbours_record(neighbours: Neighbours | None) -> dict[str, str]:
    """What a table's `meta` says of them."""
    if neighbours is None:
        return {}
    cut = f", cut at G = {neighbours.limit:.1f}" if np.isfinite(neighbours.limit) else ""
    size = f"{len(neighbours):,} source{'s' * (len(neighbours) > 1)}"
    return {"neighbours": f"{Path(neighbours.name).name}: {size}{cut}"}


def places_among(neighbours: Neighbours | None, stars: Stars, epoch: float) -> tuple[np.ndarray, np.ndarray]:
    """The stars' ra and dec at the neighbours' epoch, or at this one if they state none."""
    if neighbours is None:
        return stars.ra, stars.dec
    return stars.places(epoch if np.isnan(neighbours.epoch) else neighbours.epoch)


def _without_flags(message: str) -> str:
    """The reader suggests flags such as --column, but those describe the stars and not their neighbours."""
    advice = "; for neighbours, use the archive's headings and units, or in Python a StarList"
    return re.sub(r"; [^;]* --[a-z].*", advice, message)
