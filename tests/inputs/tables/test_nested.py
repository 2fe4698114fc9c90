import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gaiastate.inputs.tables.reader import read_chunks

WANTED = {"source_id": (), "transit_id": (), "flux": ()}
BIG = 17057873915041253  # not a float64
ROWS = [[{"transit_id": BIG, "flux": 1.5, "x": 0}, {"transit_id": BIG + 2, "flux": None, "x": 0}], None, []]
ROWS += [[{"transit_id": 9, "flux": 3.0, "x": 0}]]
LAYOUTS = {
    "list of structs": ROWS,
    "struct of lists": [(row and {k: [cell[k] for cell in row] for k in row[0]}) or None for row in ROWS],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("holder", ["parquet", "arrow", "pandas", "pandas on arrow"])
def test_a_nested_column_reads_as_its_children(tmp_path, layout, holder):
    spectra = [{"flux": [7.0] * 5, "wavelength": [1.0] * 5}] * 4
    table = pa.table({"spectrum": spectra, "source_id": [1, 2, 3, 4], "epochs": LAYOUTS[layout]})
    pq.write_table(table, tmp_path / "a.parquet")
    source = {
        "parquet": tmp_path / "a.parquet",
        "arrow": table,
        "pandas": pd.read_parquet(tmp_path / "a.parquet"),
        "pandas on arrow": pd.read_parquet(tmp_path / "a.parquet", dtype_backend="pyarrow"),
    }[holder]
    (chunk,) = read_chunks(source, WANTED)
    assert {name: cells.to_pylist() for name, cells in chunk.exploded().columns.items()} == {
        "source_id": [1, 1, 4],
        "transit_id": [BIG, BIG + 2, 9],
        "flux": [1.5, None, 3.0],
    }
    assert list(chunk.header) == ["source_id", "transit_id", "flux", "x"]
