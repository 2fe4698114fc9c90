"""The tables of an HDF5 file, through h5py.

A table is a dataset of records, as Astropy and PyTables write; or datasets of one length, a column each, as
in mock catalogues and the files of vaex and xarray; or a pandas frame. Nothing is ever unpickled.
"""

import io
import os
import pickletools
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gaiastate.errors import InputError, notice
from gaiastate.inputs.tables import containers, encodings
from gaiastate.inputs.tables.header import SAMPLE_ROWS, Batch, Header, Heading, RawTable, numbered
from gaiastate.inputs.tables.memory import to_arrow
from gaiastate.inputs.tables.parsing import parsing
from gaiastate.inputs.tables.saved_meta import with_saved_meta

_ASTROPYS_META = ".__table_column_meta__"
_FILTERS = (*range(1, 7), 32000)  # those of HDF5 itself, and LZF
_CACHE_BYTES = 16 << 20  # for each dataset, so that a compressed chunk is not unpacked for every batch


class _Column(NamedTuple):
    """Where a column is: in a dataset, perhaps in one `field` of its records, perhaps at one `place`."""

    heading: Heading
    dataset: Any
    field: str | None = None
    place: int | None = None
    mask: Any = None
    offsets: Any = None
    """Where each of vaex's strings starts among the dataset's bytes."""

    @property
    def length(self) -> int:
        return len(self.dataset) if self.offsets is None else len(self.offsets) - 1

    def cells(self, start: int, stop: int) -> pa.Array:
        if self.offsets is not None:
            edges = self.offsets[start : stop + 1].tolist()
            text = self.dataset[edges[0] : edges[-1]].tobytes()
            return to_arrow([text[a - edges[0] : b - edges[0]] for a, b in pairwise(edges)])
        values = (self.dataset.fields(self.field) if self.field else self.dataset)[start:stop]
        values = values if self.place is None else values[:, self.place]
        stated = self.dataset.attrs if values.dtype.kind in "iuf" else {}
        missing = np.zeros(values.shape, bool) if self.mask is None else self.mask[start:stop].astype(bool)
        for key in ("_FillValue", "missing_value"):
            missing |= np.isin(values, stated.get(key, ()))
        if "scale_factor" in stated or "add_offset" in stated:
            values = values * stated.get("scale_factor", 1.0) + stated.get("add_offset", 0.0)
        return to_arrow(np.ma.array(values, mask=missing))


class _Table(NamedTuple):
    title: str
    columns: list[_Column]
    meta: dict[str, str]


def hdf5_tables(file: str, stream: io.BufferedReader, size: int) -> Iterator[RawTable]:
    """Yield each table of the file, to be read `size` rows at a time."""
    import h5py

    with containers.seekable(stream) as source:
        length = source.seek(0, os.SEEK_END)
        with parsing(file, "HDF5"):
            root = h5py.File(source, "r", rdcc_nbytes=_CACHE_BYTES)
        with root:
            with parsing(file, "HDF5"):
                tables, unread = _find_tables(file, root)
            if unread:
                notice(
                    f"{file}: pandas pickled {', '.join(unread)}, which is not read; save with format='table'"
                )
            if not tables:
                raise InputError(f"{file}: is an HDF5 file with no table: no records, and no named columns")
            for table in tables:
                yield _raw_table(file, table, size, length)


def _raw_table(file: str, table: _Table, size: int, length: int) -> RawTable:
    def batches(positions: Sequence[int], size: int = size) -> Iterator[Batch]:
        columns = {i: table.columns[i] for i in positions}
        with parsing(file, "HDF5"):
            size = min([size, *(_most_rows(file, column, length) for column in columns.values())])
        count = table.columns[0].length
        for start in range(0, max(count, 1), size):
            stop = min(start + size, count)
            with parsing(file, "HDF5"):
                cells = {i: column.cells(start, stop) for i, column in columns.items()}
            yield Batch(cells, numbered(start, stop - start))

    def sample(position: int) -> pa.Array:
        return next(batches([position], SAMPLE_ROWS)).columns[position]

    header = Header(file, [column.heading for column in table.columns], table.meta, title=table.title)
    return RawTable(header, sample, batches)


def _most_rows(file: str, column: _Column, length: int) -> int:
    """How many rows to read at once. Refuses a column that cannot be read within the limits on size."""
    for dataset in (part for part in (column.dataset, column.mask, column.offsets) if part is not None):
        creation = dataset.id.get_create_plist()
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{file}: refers to data kept elsewhere; save it with its data inside")
        for code, *_, name in map(creation.get_filter, range(creation.get_nfilters())):
            if code not in _FILTERS:
                raise InputError(
                    f"{file}: is compressed with {_text(name) or code}, which h5py lacks; use gzip"
                )
        chunk = int(np.prod(dataset.chunks or 0, dtype=object)) * dataset.dtype.itemsize
        containers.check_unpacked(file, max(dataset.nbytes, chunk), length)
    if (row := column.dataset.nbytes // max(len(column.dataset), 1)) > encodings.MAX_ROW_BYTES:
        raise InputError(f"{file}: has a row longer than {encodings.MAX_ROW_BYTES >> 20} MB; is it a table?")
    return max(encodings.MAX_ROW_BYTES // max(row, 1), 1)


def _find_tables(file: str, root: Any) -> tuple[list[_Table], list[str]]:
    """The tables, and the columns that cannot be read. Links to other files are not followed."""
    import h5py

    objects = {"/": root}
    root.visititems(lambda _, found: objects.update({found.name: found}))
    if len(objects) > containers.MAX_MEMBERS:
        raise InputError(f"{file}: holds over {containers.MAX_MEMBERS:,} datasets")
    datasets = {path: d for path, d in objects.items() if isinstance(d, h5py.Dataset) and d.shape}
    frames = {path: group for path, group in objects.items() if "pandas_type" in group.attrs}
    frames = {path: group for path, group in frames.items() if "/meta/" not in path}  # of categories
    tables, unread, loose = [], [], dict[tuple[str, int], list[_Column]]()
    for path, group in frames.items():
        columns = _of_pandas(
            group, {PurePosixPath(k).name: d for k, d in datasets.items() if d.parent == group}
        )
        unread += [column.heading.name for column in columns if column.dataset.dtype == object]
        if columns := [column for column in columns if column.dataset.dtype != object]:
            tables.append(_Table(path, columns, {}))
    for path, dataset in datasets.items():
        place = PurePosixPath(path)
        if path.endswith(_ASTROPYS_META) or any(str(parent) in frames for parent in place.parents):
            continue
        if dataset.dtype.names:
            tables.append(_of_records(dataset, datasets.get(path + _ASTROPYS_META), _keywords(root)))
        elif place.parent.parent.name != "columns":
            column = _Column(_heading(place.name, dataset), dataset)
            loose.setdefault((str(place.parent), column.length), []).append(column)
        elif place.name == "data":  # vaex keeps each column in a group
            mask, offsets = (datasets.get(str(place.with_name(name))) for name in ("mask", "indices"))
            column = _Column(_heading(place.parent.name, dataset.parent), dataset, mask=mask, offsets=offsets)
            loose.setdefault((str(place.parent.parent), column.length), []).append(column)
    for length in dict.fromkeys(length for _, length in loose):
        groups = {path: columns for (path, count), columns in loose.items() if count == length}
        meta = _keywords(root)
        names = [column.heading.name for columns in groups.values() for column in columns]
        if len(set(names)) == len(names):  # one table, though its columns may be filed under several subjects
            meta |= {key: value for path in groups for key, value in _keywords(objects[path]).items()}
            tables.append(
                _Table(", ".join(names[:3]), [c for columns in groups.values() for c in columns], meta)
            )
        else:
            tables += [
                _Table(path, columns, meta | _keywords(objects[path])) for path, columns in groups.items()
            ]
    return tables, unread


def _of_records(dataset: Any, saved: Any, meta: dict[str, str]) -> _Table:
    headings = [Heading(name) for name in dataset.dtype.names]
    if (
        saved is not None
        and saved.nbytes <= encodings.MAX_ROW_BYTES
        and not (saved.external or saved.is_virtual)
    ):
        headings, stated = with_saved_meta(headings, "\n".join(map(_text, saved[()])))
        meta = meta | stated
    columns = [_Column(heading, dataset, heading.name) for heading in headings]
    return _Table(dataset.name, columns, meta | _keywords(dataset))


def _of_pandas(group: Any, parts: dict[str, Any]) -> list[_Column]:
    """pandas keeps the columns of one type side by side in a block, and their names apart."""
    columns = []
    if (table := parts.get("table")) is not None:
        for field in table.dtype.names:
            if table.dtype[field].shape:
                names = _pickled_names(table.attrs[f"{field}_kind"])
                columns += [_Column(Heading(name), table, field, i) for i, name in enumerate(names)]
            else:
                stated = _pickled_names(group.attrs["info"]) if field == "index" else []
                name = stated[stated.index("index_name") + 1] if "index_name" in stated else field
                columns.append(_Column(Heading(name), table, field))
        coded = [
            column for column in columns if _text(table.attrs.get(f"{column.field}_meta", "")) == "category"
        ]
        return [column for column in columns if not any(column is other for other in coded)]
    if (index := parts.get("axis1")) is not None and (name := _text(index.attrs.get("name", "N."))) != "N.":
        columns.append(_Column(Heading(name), index))
    for key, items in parts.items():
        if re.fullmatch(r"block\d+_items", key) and items.nbytes <= encodings.MAX_ROW_BYTES:
            block = parts[key.replace("items", "values")]
            columns += [_Column(Heading(_text(name)), block, place=i) for i, name in enumerate(items[()])]
    return columns


def _pickled_names(pickled: Any) -> list[str]:
    """The strings in a pickle, which is scanned but not run."""
    steps = pickletools.genops(bytes(pickled))
    return [value for step, value, _ in steps if "UNICODE" in step.name or "STRING" in step.name]  # type: ignore[misc]


def _heading(name: str, holder: Any) -> Heading:
    stated = _keywords(holder)
    unit, description = (
        next((stated[key] for key in keys if key in stated), "")
        for keys in (("unit", "units"), ("description", "long_name"))
    )
    return Heading(name, unit, description, stated.get("ucd", ""))


def _keywords(holder: Any) -> dict[str, str]:
    """The attributes that are single numbers or texts."""
    simple = (key for key in holder.attrs if holder.attrs.get_id(key).shape in ((), (1,)))
    return {key.lower(): _text(np.ravel(holder.attrs[key])[0]) for key in simple}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
