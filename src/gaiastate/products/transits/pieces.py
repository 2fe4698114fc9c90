"""A table that is made a few thousand stars at a time."""

from collections.abc import Iterator

import numpy as np

from gaiastate.errors import InputError
from gaiastate.products.positions import Columns


def joined(parts: Iterator[Columns]) -> Columns:
    """Each part is copied in as it comes, so its memory is used again. Untouched room costs nothing."""
    whole = next(parts)
    filled = len(whole["source_id"])
    for part in parts:
        stop = filled + len(part["source_id"])
        for name, values in part.items():
            old, kind = whole[name], np.promote_types(whole[name].dtype, values.dtype)
            if stop > len(old) or kind != old.dtype:
                whole[name] = np.empty((_room(stop), *old.shape[1:]), kind)
                whole[name][:filled] = old[:filled]
            whole[name][filled:stop] = values
        filled = stop
    return {name: values[:filled] for name, values in whole.items()}


def same_columns(parts: Iterator[Columns]) -> Iterator[Columns]:
    """The same parts, refused if their columns differ."""
    names = None
    for part in parts:
        names = names or list(part)
        if list(part) != names:
            raise InputError("only some of the star lists have a column of names; give them one at a time")
        yield part


def _room(rows: int) -> int:
    return rows + min(32 * rows, max(rows, 8_000_000))
