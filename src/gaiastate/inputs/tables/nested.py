"""Columns with a small table in each row, as in HATS catalogues: a struct of lists, or a list of structs.

Such a column counts as its children, each a column of lists.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gaiastate.inputs.tables.chunk import Wanted, find_columns

type Place = tuple[str, str | None]
"""A top-level column, and its child if it is nested."""


def flat_fields(schema: pa.Schema, wanted: Wanted) -> list[tuple[pa.Field, Place]]:
    """The plain columns, then the children of nested ones, and where each is.

    A name that is taken twice goes to the plain column, or else to the nest with the most wanted children.
    Other nests of lists are left out, since their rows are not that one's.
    """
    nests = [field for field in schema if _children(field.type)]
    nests.sort(key=lambda nest: -len(find_columns((child.name for child in _children(nest.type)), wanted)))
    fields: list[tuple[pa.Field, Place]] = [(f, (f.name, None)) for f in schema if not _children(f.type)]
    of_lists = [nest for nest in nests if _holds_lists(nest.type)]
    for nest in (nest for nest in nests if nest not in of_lists[1:]):
        taken = {field.name.lower() for field, _ in fields}
        fields += [(c, (nest.name, c.name)) for c in _children(nest.type) if c.name.lower() not in taken]
    return fields


def parquet_paths(parquet: pq.ParquetFile, places: list[Place]) -> list[str]:
    """What to ask of a Parquet file so that it decodes these columns and no other child."""
    leaves = [parquet.schema.column(i).path for i in range(len(parquet.schema))]
    paths = {top for top, child in places if child is None}
    for top, child in places:
        inside = (leaf for leaf in leaves if child is not None and leaf.startswith(f"{top}."))
        own = [leaf for leaf in inside if f".{child}." in f"{leaf[len(top) :]}."]
        paths.update(own or [top])
    return sorted(paths)


def column_at(table: pa.Table | pa.RecordBatch, place: Place) -> pa.Array:
    """A plain column, or a child with one cell for each of the table's rows."""
    column, child = table[place[0]], place[1]
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if child is None:
        return column
    if pa.types.is_struct(column.type):
        return pc.struct_field(column, [child])
    lengths = pc.list_value_length(column).fill_null(0).cast(pa.int64())
    offsets = pa.concat_arrays([pa.array([0]), pc.cumulative_sum(lengths)])
    return pa.LargeListArray.from_arrays(offsets, pc.struct_field(column.flatten(), [child]))


def unnested(table: Any, wanted: Wanted) -> Any:
    """An Arrow or pandas table with each nested column replaced by its children; any other as it is."""
    if isinstance(table, pa.Table | pa.RecordBatch):
        if not any(_children(field.type) for field in table.schema):
            return table
        fields = flat_fields(table.schema, wanted)
        return pa.table([column_at(table, place) for _, place in fields], [field.name for field, _ in fields])
    nests = [name for name, column in table.items() if _is_nest(column)] if hasattr(table, "iloc") else []
    if not nests:
        return table
    import pandas as pd

    children = unnested(pa.table({str(name): pa.array(table[name]) for name in nests}), wanted)
    plain = table.drop(columns=nests).reset_index(drop=True)
    new = (name for name in children.column_names if name not in plain)
    return plain.assign(**{name: pd.arrays.ArrowExtensionArray(children[name]) for name in new})


def _is_nest(column: Any) -> bool:
    """Whether a pandas column is nested: typed so, or with dicts in its cells as `read_parquet` gives."""
    if (kind := getattr(getattr(column, "dtype", None), "pyarrow_dtype", None)) is not None:
        return bool(_children(kind))
    if getattr(column, "dtype", None) != np.dtype(object):
        return False
    cells = (cell[0] if isinstance(cell, list | np.ndarray) and len(cell) else cell for cell in column[:100])
    return any(isinstance(cell, dict) for cell in cells)


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _children(kind: pa.DataType) -> list[pa.Field]:
    kind = kind.value_type if _is_list(kind) else kind
    return list(kind) if pa.types.is_struct(kind) else []


def _holds_lists(kind: pa.DataType) -> bool:
    return _is_list(kind) or any(_is_list(child.type) for child in kind)
