import numpy as np
import pandas as pd
import pytest

from gaiastate.errors import InputError
from gaiastate.fits import star_sample
from gaiastate.fits.star_sample import in_sample, sampled_table, star_share
from gaiastate.storage.run_folder import RunFolder

IDS = (np.arange(40_000) // 10 << 35) | (np.arange(40_000) + 1 << 7)  # as regular as Gaia's


def test_the_rule_is_splitmix64():
    first_output = 0xE220A8397B1DCDAF / 2**64  # of the reference generator, seeded with 0
    assert in_sample(np.array([0]), first_output + 1e-12)[0]
    assert not in_sample(np.array([0]), first_output - 1e-12)[0]


def test_samples_are_even_over_the_sky_and_nested():
    small, large = in_sample(IDS, 0.1), in_sample(IDS, 0.5)
    assert large[small].all() and in_sample(IDS, 1.0).all()
    assert small.reshape(10, -1).mean(axis=1) == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 4000))
    assert (large[1:] == large[:-1]).mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("parts", [0, 3])
def test_whole_stars_are_kept_whatever_the_layout(tmp_path, monkeypatch, parts):
    flags = pd.DataFrame({"source_id": IDS.repeat(3), "t_gaia": np.arange(120_000.0)})

    def build(scratch):
        (scratch / "flags.parquet").mkdir() if parts else flags.to_parquet(scratch / "flags.parquet")
        for i in range(parts):
            flags[i * 40_000 : (i + 1) * 40_000].to_parquet(scratch / "flags.parquet" / f"part-{i}.parquet")
        return {"flags": len(flags)}

    folder = RunFolder(tmp_path)
    with folder.locked(create=True):
        folder.stage("flags", build, {})
    assert star_share(folder) == 1
    monkeypatch.setattr(star_sample, "MOST_FLAGS", 30_000)
    monkeypatch.setattr(star_sample, "_BATCH_ROWS", 7001)
    found = pd.DataFrame(sampled_table(folder, "flags.parquet", None, star_share(folder)))
    assert len(found) == pytest.approx(30_000, rel=0.03)
    whole = flags[flags["source_id"].isin(found["source_id"])]
    pd.testing.assert_frame_equal(found, whole.reset_index(drop=True))
    folder.parts("flags.parquet")[-1].write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"parquet: is damaged"):
        sampled_table(folder, "flags.parquet", None, 0.5)
