import numpy as np
import pytest

from gaiastate.storage import sorted_store
from gaiastate.storage.sorted_store import SortedStore, by_stars, read_span

RECORD = np.dtype([("source_id", "i8"), ("value", "i4")])


@pytest.mark.parametrize("seed", range(5))
def test_batches_hold_whole_stars_in_order_from_many_runs(tmp_path, monkeypatch, seed):
    for name, value in {"RUN_BYTES": 2000, "RANGE_ROWS": 100, "_STRIDE": 8}.items():
        monkeypatch.setattr(sorted_store, name, value)
    rng = np.random.default_rng(seed)
    records = np.zeros(3000, RECORD)
    records["source_id"], records["value"] = rng.zipf(1.3, 3000) % 500 * 2**53 + 1, range(3000)
    store = SortedStore(tmp_path / "store", RECORD)
    for part in np.split(records, np.sort(rng.integers(0, 3000, 40))):
        store.add(part)
    batches = list(by_stars(store.ranges(), 7))
    ids = np.unique(records["source_id"])
    assert [list(np.unique(b["source_id"])) for b in batches] == [
        list(ids[i : i + 7]) for i in range(0, len(ids), 7)
    ]
    assert sorted(np.concatenate(batches).tolist()) == sorted(records.tolist())


def test_an_empty_store(tmp_path):
    store = SortedStore(tmp_path / "store", RECORD)
    assert list(by_stars(store.ranges(), 5)) == []
    assert len(store.between(0, 10)) == 0


def test_spans_give_any_range_and_stray_ids_do_not_widen_them(tmp_path):
    records = np.zeros(1002, RECORD)
    records["source_id"] = [2**62, *(2**60 + np.arange(1000) // 4), 5]
    store = SortedStore(tmp_path / "store", RECORD)
    store.add(records)
    spans = store.outline(100)["spans"]
    assert [span[2:] for span in spans] == [[5, 5], [2**60, 2**60 + 249], [2**62, 2**62]]
    found = read_span(tmp_path / "store", *spans[1][:2], RECORD, 2**60 + 1, 2**60 + 2)
    assert list(found["source_id"] - 2**60) == [1] * 4 + [2] * 4
