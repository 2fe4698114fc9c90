"""However a table is saved, its cells are read the same, or it is refused with its name and the cause."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from gaiastate.errors import InputError
from gaiastate.inputs.tables import containers, encodings
from gaiastate.inputs.tables import reader as tables
from gaiastate.inputs.tables.reader import FileBytes, read_chunks

WANTED = {"id": ["Source"], "x": [], "flag": [], "name": []}
IDS, X, NAMES = (
    [6917528997577384321, 2**53 + 1, 0],
    [1234.5, np.nan, -2.5e-7],
    ["α Cen", 'a, "b"; c', "Müller"],
)
CLEAN = b"id,x,flag,name\n6917528997577384321,1.5,true,a\n9007199254740993,2.5,false,b\n"
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def read(source):
    source = FileBytes("given.csv", source) if isinstance(source, bytes) else source
    columns = [[], [], [], []]
    for chunk in read_chunks(source, WANTED):
        chunk.require("a test table", ["id"], ["x"])
        names = chunk.text("name") if "name" in chunk else []
        for column, values in zip(
            columns, (chunk.ids("id"), chunk.floats("x"), chunk.bools("flag"), names), strict=True
        ):
            column.extend(values)
    return columns


def sample(names=NAMES):
    ids = MaskedColumn(IDS, mask=[False, False, True], fill_value=-1)
    return Table({"other": [1, 2, 3], "Source": ids, "X": X, "flag": [True, False, True], "name": names})


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The sample's bytes in each format, with names that FITS can hold."""
    folder, table = tmp_path_factory.mktemp("formats"), sample(["a b", "c", "d"])
    for name in ("csv", "ecsv", "fits", "votable"):
        table.write(folder / name, format=f"ascii.{name}" if "csv" in name else name)
    table.write(folder / "binary", format="votable", tabledata_format="binary2")
    table.to_pandas().to_parquet(folder / "parquet")
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["csv", "ecsv", "fits", "votable", "binary", "parquet"])
@pytest.mark.parametrize(
    "wrap",
    [
        bytes,
        gzip.compress,
        bz2.compress,
        lambda data: bz2.compress(data, 1),
        lambda b: zipped(**{"t.csv.gz": gzip.compress(b), "README.txt": "no"}),
    ],
)
def test_every_format_in_every_wrapping(saved, name, wrap, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "CHUNK_ROWS", 2)
    (tmp_path / "misnamed.dat").write_bytes(wrap(saved[name]))
    expected = [IDS, X, [True, False, True], ["a b", "c", "d"]]
    np.testing.assert_equal(read(tmp_path), expected)
    np.testing.assert_equal(read(wrap(saved[name])), expected)


@pytest.mark.parametrize(
    "convert",
    [
        Table,
        QTable,
        Table.to_pandas,
        lambda t: t.to_pandas().set_index("Source"),
        lambda t: t.to_pandas().astype(object),
        lambda t: pa.Table.from_pandas(t.to_pandas()),
        lambda t: {name: t[name].tolist() for name in t.colnames},
    ],
)
def test_tables_in_memory(convert):
    np.testing.assert_equal(read(convert(sample())), [IDS, X, [True, False, True], NAMES])


@seeded
@given(
    rows=st.lists(
        st.tuples(
            st.integers(1, 2**61).map(lambda x: 10 * (x // 5) + 1),
            st.floats(-1e9, 1e9),
            st.booleans(),
            st.text("aé ,;\"'|-1", min_size=1, max_size=6).map(lambda s: "n" + " ".join(s.split())),
        ),
        min_size=1,
        max_size=30,
    ),
    delimiter=st.sampled_from(",;\t|"),
    decimal_comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "My stars, x and id\n\n", "# id,x\n# more\n", "sep=;\n"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    ending=st.sampled_from(["", "\n", "\n\n \n"]),
    quoting=st.sampled_from([0, 1]),
)
def test_text_as_people_save_it(
    rows, delimiter, decimal_comma, encoding, newline, title, case, ending, quoting
):
    frame = pd.DataFrame(rows, columns=list(map(case, WANTED)))
    decimal = "," if decimal_comma and delimiter == ";" else "."
    text = (
        title
        + frame.to_csv(index=False, sep=delimiter, decimal=decimal, quoting=quoting).rstrip("\n")
        + ending
    )
    assert read(text.replace("\n", newline).encode(encoding)) == [list(c) for c in zip(*rows, strict=True)]


@pytest.mark.parametrize(
    "text",
    [
        "# id x\n  7   1234.5\n 8\t-2.0\n",
        "id,x\n7,1234.5\n,\nid,x\n8,-2\n",
        'id, x,\n7, "1,234.5",\n8, −2\n',
        "id;x\n7.0;1.234,5\nGaia DR3 8;-2\n",
        "#VizieR\n\nSource\tx\n \tdeg\n------\t---\n7\t1234.5\n8\t-2\n",
        'id,x\n"=""7""",1234.5\n# a note\n\'8,-2\n',
    ],
)
def test_odd_but_clear_text(text):
    assert read(text.encode())[:2] == [[7, 8], [1234.5, -2]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_rows_are_whole_across_blocks(monkeypatch, encoding):
    monkeypatch.setattr(encodings, "BLOCK_BYTES", 61)
    text = "id,x,name\r\n" + "".join(f'{i},{i}.5,"é\r\n{i}"\r\n' for i in range(1, 200))
    ids, x, _, names = read(text.encode(encoding))
    assert (ids, x, names) == (list(range(1, 200)), [i + 0.5 for i in ids], [f"é {i}" for i in ids])


def test_units_come_from_columns_headings_and_a_row_of_their_own():
    ecsv = io.StringIO()
    Table({"x": [1.0]}, units={"x": "rad"}).write(ecsv, format="ascii.ecsv")
    for text in (ecsv.getvalue(), "id,x [rad]\n1,1\n", "id,x\n-,rad\n1,1\n"):
        (chunk,) = read_chunks(FileBytes("t", text.encode()), WANTED)
        assert (chunk.units["x"], len(chunk)) == ("rad", 1)


ROUNDED = np.random.default_rng(0).integers(10**18, 6 * 10**18, 12)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"a,b\n1,2\n", "no id column"),
        (b"id,x,ID \n1,2,3\n".upper(), "2 columns named"),
        (b"id,x\n1,2,5\n", "3 cells under 2"),
        (b"id,x\n1,two\n", "row 1: x 'two' is not a number"),
        (b"x,id\n1,1\n#REF!,2\n", "row 2: x '#REF!'"),
        (b'id,x\n1,"1,234"\n', "ambiguous"),
        (b"id;x\n1;1,5\n2;1.5\n", "decimal comma"),
        (b"id,x,flag\n1,2,maybe\n", "neither true nor false"),
        (b"id,x\n6.91753E+18,1\n", "floating point"),
        (("id,x\n" + "".join(f"{int(float(i))},1\n" for i in ROUNDED)).encode(), "floating point"),
        (("id,x\n" + "".join(f"{i // 10**4}0000,1\n" for i in ROUNDED)).encode(), "spreadsheet"),
        (b"id,x\n99999999999999999999,1\n", "not a Gaia id"),
        (CLEAN[:-9], "truncated"),
        (b"<!DOCTYPE html><html>500</html>", "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not CSV"),
        (zipped(**{"[Content_Types].xml": ""}), "spreadsheet"),
        (zipped(**{"notes.pdf": ""}), "holds no CSV"),
        (b'<VOTABLE><STREAM href="other.bin"/></VOTABLE>', "kept elsewhere"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CLEAN)))), "nested"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(data, cause):
    with pytest.raises(InputError, match=f"^given.csv: .*{cause}"):
        read(data)


def test_ids_held_as_floats_are_refused_only_when_too_long():
    assert read({"id": np.array([5.0, np.nan]), "x": [1, 2]})[0] == [5, 0]
    with pytest.raises(InputError, match="floating point"):
        read(pd.DataFrame({"id": ROUNDED.astype(float), "x": 1.0}))


@seeded
@given(
    name=st.sampled_from(["fits", "votable", "binary", "parquet", "gzip", "zip"]), kept=st.floats(0.01, 0.99)
)
def test_a_truncated_file_is_refused_unless_it_lost_no_cell(saved, name, kept):
    whole = (saved | {"gzip": gzip.compress(saved["csv"]), "zip": zipped(**{"t.csv": saved["csv"]})})[name]
    try:
        cells = read(whole[: int(kept * len(whole))])
    except InputError as error:
        assert str(error).startswith("given.csv")
    else:
        np.testing.assert_equal(cells, read(whole))


@seeded
@given(
    name=st.sampled_from(["csv", "ecsv", "fits", "votable", "parquet"]),
    at=st.floats(0, 0.999),
    byte=st.integers(0, 255),
)
def test_a_damaged_byte_never_gives_a_traceback(saved, name, at, byte):
    data = bytearray(saved[name])
    data[int(at * len(data))] = byte
    try:
        assert len(read(bytes(data))[0]) <= 4
    except InputError as error:
        assert str(error).startswith("given.csv")


@pytest.mark.parametrize("wrap", [gzip.compress, lambda b: zipped(**{"t.csv": b})])
def test_archives_that_unpack_hugely_are_refused(wrap, monkeypatch):
    monkeypatch.setattr(containers, "FREE_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="over 200 times its size"):
        read(wrap(b"id,x\n" + b"1,1\n" * 2_000_000))


def test_an_endless_row_is_refused(monkeypatch):
    monkeypatch.setattr(encodings, "BLOCK_BYTES", 100)
    monkeypatch.setattr(encodings, "MAX_ROW_BYTES", 1000)
    with pytest.raises(InputError, match="row longer than"):
        read(b"id,x\n" + b"1" * 2000)


def test_missing_paths_and_empty_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="holds no CSV"):
        read(tmp_path)
