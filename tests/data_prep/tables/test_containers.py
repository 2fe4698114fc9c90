from gaiastate.data_prep.tables.containers import list_files


def test_a_run_folder_is_left_out_of_a_search_unless_the_search_starts_inside_it(tmp_path):
    inside = tmp_path / "run" / "simulation"
    inside.mkdir(parents=True)
    for path in (tmp_path / "a.csv", tmp_path / "run" / "flags.parquet", inside / "b.csv"):
        path.touch()
    (tmp_path / "link").symlink_to(inside)
    assert list_files([tmp_path], leave_out=[tmp_path / "run"]) == [tmp_path / "a.csv"]
    assert list_files([inside], leave_out=[tmp_path / "run"]) == [inside / "b.csv"]
    assert list_files([tmp_path])[1] == tmp_path / "run" / "flags.parquet"
