import shutil
from pathlib import Path

import pytest

from gaiastate.errors import InputError, InputWarning
from gaiastate.inputs.tables.folders import list_files
from gaiastate.inputs.tables.reader import read_chunks


def test_a_run_folder_is_left_out_of_a_search_unless_the_search_starts_inside_it(tmp_path):
    inside = tmp_path / "run" / "simulation"
    inside.mkdir(parents=True)
    for path in (tmp_path / "a.csv", tmp_path / "run" / "flags.parquet", inside / "b.csv"):
        path.touch()
    (tmp_path / "link").symlink_to(inside)
    assert list_files([tmp_path], leave_out=[tmp_path / "run"]) == [tmp_path / "a.csv"]
    assert list_files([inside], leave_out=[tmp_path / "run"]) == [inside / "b.csv"]
    assert list_files([tmp_path])[1:] == [tmp_path / "link" / "b.csv", tmp_path / "run" / "flags.parquet"]


def test_linked_subfolders_are_searched_once_and_loops_end(tmp_path):
    given, elsewhere = tmp_path / "given", tmp_path / "elsewhere"
    for folder in (given, elsewhere):
        folder.mkdir()
    for path in (elsewhere / "a.csv", given / "b.csv", tmp_path / "unrelated.csv"):
        path.touch()
    for link, target in {"one": elsewhere, "two": elsewhere, "up": tmp_path, "gone": "nothing"}.items():
        (given / link).symlink_to(target)
    (elsewhere / "back").symlink_to(given)
    with pytest.warns(InputWarning, match="gone: is skipped"):
        assert list_files([given]) == [given / "b.csv", given / "one" / "a.csv"]


def test_a_hats_collection_gives_only_its_catalogue_as_a_folder_or_a_zip(tmp_path):
    pixel = "dataset/Norder=1/Dir=0/Npix=4.parquet"
    files = {f"main/{name}": "x\n0" for name in ("partition_info.csv", "point_map.fits", "skymap.2.fits")}
    files |= {"main/dataset/data_thumbnail.parquet": "x\n0", "main/dataset/_metadata": "x\n0"}
    files |= {f"main/{pixel}": "x\n1", f"edge/{pixel}": "x\n2", "ids/dataset/index/part.0.parquet": "x\n3"}
    kinds = {"main/properties": "object", "edge/hats.properties": "margin", "ids/properties": "index"}
    files |= {name: f"#HATS catalog\ndataproduct_type={kind}\n" for name, kind in kinds.items()}
    for name, text in files.items():
        (tmp_path / "hats" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "hats" / name).write_text(text)
    packed = shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "hats")
    for source, expected in ((tmp_path / "hats", 1), (packed, 1), (tmp_path / "hats" / "edge", 2)):
        assert [chunk.floats("x")[0] for chunk in read_chunks(source, {"x": (), "y": ()})] == [expected]


@pytest.mark.parametrize("leaf", ["Npix={}.parquet", "Npix={}.parq", "Npix={}/part0.parquet"])
def test_a_hats_catalogue_must_have_every_file_that_it_lists(leaf, tmp_path):
    hats = tmp_path / "hats"
    parts = [hats / "dataset/Norder=1/Dir=0" / leaf.format(pixel) for pixel in (4, 41)]
    for part in parts:
        part.parent.mkdir(parents=True, exist_ok=True)
        part.write_text("x\n1")
    (hats / "partition_info.csv").write_text("Norder,Npix\n1,4\n1,41\n")
    assert list_files([hats]) == parts
    parts[0].unlink()
    for source in (hats, tmp_path, shutil.make_archive(tmp_path / "_packed", "zip", hats)):
        with pytest.raises(InputError, match=r"partition_info.csv: lists Norder=1/Dir=0/Npix=4\.parq"):
            list(read_chunks(source, {"x": ()}))
    assert list_files([hats / "dataset"]) == parts[1:]


def test_runs_and_records_beside_tables_are_skipped(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "data" / "run_v1", tmp_path / "run1")
    with pytest.raises(InputError, match="outside run folders"):
        list_files([tmp_path])
    (tmp_path / "stars.json").touch()
    assert list_files([tmp_path]) == [tmp_path / "stars.json"]
    (tmp_path / "a.csv").touch()
    assert list_files([tmp_path]) == [tmp_path / "a.csv"]
