import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from gaiastate.data_prep.prepare import prepare
from gaiastate.errors import InputError, InputWarning
from gaiastate.inputs.readers.light_curves import read_light_curves
from gaiastate.inputs.tables.reader import FileBytes
from gaiastate.spacecraft import transit_id

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

LAYOUTS = {
    "3667302325846472320.csv": "dr3",
    "EPOCH_PHOTOMETRY-Gaia DR3 393326065521087616.fits": "dr3",
    "EPOCH_PHOTOMETRY-Gaia DR3 4057091150787104896.xml": "dr3",
    "EPOCH_PHOTOMETRY-Gaia DR3 6237015550067390592.csv": "dr3",
    "dr2_long.csv": "dr2",
    "dr2_long_binary.xml": "dr2",
    "dr3_bulk_arrays.csv.gz": "dr3",
    "dr3_several_sources.xml": "dr3",
    "dr4_prerelease_epoch_astrometry.xml.gz": "dr4",
}


def independent_read(path):
    """source_id, transit_id, mag and rejected, through pandas or Astropy alone."""
    if "arrays" in path.name:
        columns = ["transit_id", "g_transit_mag", "variability_flag_g_reject"]
        parse = dict.fromkeys(
            columns, lambda cell: json.loads(cell.lower().replace('"', "").replace("nan", "null"))
        )
        table = pd.read_csv(path, comment="#", converters=parse)[["source_id", *columns]].explode(columns)
    elif path.suffix == ".csv":
        table = pd.read_csv(path)
    else:
        table = Table.read(path, format="fits" if path.suffix == ".fits" else "votable")
        table = table[
            [name for name in table.colnames if table[name].dtype != object or name == "band"]
        ].to_pandas()
    if "band" in table:
        in_g = table["band"].isin(["G", b"G"])
        table = pd.concat([table[in_g], table[~in_g].assign(mag=np.nan)]).drop_duplicates(
            ["source_id", "transit_id"]
        )
    mag = table[next(name for name in ("mag", "g_transit_mag", "g_mag") if name in table)].astype("float32")
    flags = table.filter(regex="^rejected_by|g_reject$").astype(bool)
    source = table["source_id"] if "source_id" in table else int(path.stem)
    found = {"source_id": source, "transit_id": table["transit_id"].fillna(0).astype("int64"), "mag": mag}
    return pd.DataFrame(found | {"rejected": flags.any(axis=1) | mag.isna()})


def test_every_layout_is_listed(real_data):
    assert {path.name for path in (real_data / "layouts").iterdir()} == LAYOUTS.keys()


@pytest.mark.parametrize(("name", "release"), LAYOUTS.items())
def test_real_layouts_give_what_an_independent_read_gives(real_data, tmp_path, name, release):
    result = prepare(real_data / "layouts" / name, tmp_path)
    expected = independent_read(real_data / "layouts" / name)
    expected = expected.sort_values(["source_id", "transit_id"], ignore_index=True)
    found = pd.read_parquet(tmp_path / "detections.parquet", columns=list(expected))
    pd.testing.assert_frame_equal(found.sort_values(["source_id", "transit_id"], ignore_index=True), expected)
    assert result["release"] == release
    assert result["detections_matched"] >= 0.99 * len(expected)


TIMES = np.array([1800.25, 1900.5])
IDS = transit_id.encode(TIMES, [0, 1], [3, 7], [501, 1203])
FLUX = np.array([1000.0, np.nan])
WIDE = {
    "transit_id": IDS,
    "g_transit_time": TIMES,
    "g_transit_flux": FLUX,
    "g_transit_flux_error": FLUX / 100,
}


def records(source):
    return np.concatenate([part.records for part in read_light_curves(source)])


def saved(name, columns):
    return FileBytes(name, pd.DataFrame(columns).to_csv(index=False).encode())


@pytest.mark.parametrize(
    "source",
    [
        {
            "source_id": [4295806720] * 2,
            "transit_id": IDS,
            "g_obs_time": TIMES,
            "g_flux": FLUX,
            "g_flux_error": FLUX / 100,
        },
        {"Source": [4295806720] * 2, "TransitID": IDS, "TimeG": TIMES, "FG": FLUX, "e_FG": FLUX / 100},
        {"source_id": [4295806720]} | {name: [values] for name, values in WIDE.items()},
        Table(WIDE, meta={"SOURCE_ID": "Gaia DR3 4295806720"}),
        WIDE | {"source_id": [4295806720] * 2, "time": TIMES + 2455197.5, "flux": [1.0, 1.0]},
        saved(
            "anonymous-275eb748.csv",
            {"source_id": [4295806720], "n_transits": 2}
            | {name: f"({values[0]}, {values[1]})".replace("nan", "NaN") for name, values in WIDE.items()},
        ),
        saved("EPOCH_PHOTOMETRY_Gaia_DR3_4295806720.csv", WIDE),
        saved("run 2/Gaia DR3 4295806720 (1).csv", WIDE),
    ],
    ids=[
        "dr4 draft",
        "vizier",
        "typed arrays",
        "id in metadata",
        "own columns added",
        "DATAMODEL_GAIA",
        "new name",
        "id in name",
    ],
)
def test_other_layouts(source):
    found = records(source)
    assert found[["source_id", "transit_id", "t_bary", "rejected"]].tolist() == [
        (4295806720, IDS[0], TIMES[0], False),
        (4295806720, IDS[1], TIMES[1], True),
    ]
    np.testing.assert_allclose(
        [found["mag"][0], found["mag_error"][0]], [25.6873668671 - 7.5, 0.010857], rtol=1e-4
    )


def test_the_id_may_be_a_votable_parameter(tmp_path):
    Table(WIDE).write(tmp_path / "star.xml", format="votable")
    parameter = '<TABLE><PARAM name="source_id" datatype="long" value="6917528997577384321"/>'
    text = (tmp_path / "star.xml").read_text().replace("<TABLE>", parameter)
    assert set(records(FileBytes("star.xml", text.encode()))["source_id"]) == {6917528997577384321}


def test_a_table_with_neither_ids_nor_flags_is_taken_as_cleaned():
    bare = {"source_id": [7, 7], "time": TIMES, "mag": [15, 15]}
    assert records(bare)["cleaned"].all()
    assert not records(bare | {"rejected_by_variability": [0, 1]})["cleaned"].any()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"g_transit_time": TIMES + np.array([2455197.5, 0])}, "row 2: time .* is outside the mission"),
        ({"g_transit_time": TIMES + 55197.5}, "disagrees with its transit_id"),
        ({"g_transit_time": TIMES + 0.5}, "disagrees with its transit_id"),
        ({"transit_id": IDS.astype(float)}, "floating point"),
        ({"transit_id": [1, 2]}, "not a Gaia transit id"),
        ({"band": ["G", "V"]}, "not G, BP or RP"),
        ({"source_id": ["7", ""]}, "source_id is missing"),
        ({"transit_id": IDS[0], "g_transit_time": TIMES[0], "g_mag": [15, 16]}, "no band column"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(InputError, match=f"^4295806720.csv: .*{cause}"):
        records(saved("4295806720.csv", WIDE | change))


def test_a_star_without_an_id_is_refused():
    with pytest.raises(InputError, match="no source_id column"):
        records(saved("star.csv", WIDE))


CASES = Path(__file__).parents[2] / "data" / "light_curves"


@pytest.mark.parametrize("name", ["ipac_light_curve.tbl", "obs_time.csv", "nested.parquet"])
def test_one_star_in_layouts_that_users_bring(name):
    with zipfile.ZipFile(CASES / "all_products.zip") as archive:
        expected = pd.read_csv(archive.open(archive.namelist()[0]))
    found = records(CASES / name)
    assert list(found["source_id"]) == list(expected["source_id"])
    assert list(found["transit_id"]) == list(expected["transit_id"] * (name != "obs_time.csv"))
    np.testing.assert_allclose(found["t_bary"], expected["g_transit_time"], rtol=1e-15)
    np.testing.assert_allclose(found["mag"], expected["g_transit_mag"], rtol=1e-7)


@pytest.mark.parametrize("unpacked", [False, True])
def test_other_products_are_skipped_with_one_notice(tmp_path, unpacked):
    source = CASES / "all_products.zip"
    if unpacked:
        with zipfile.ZipFile(source) as archive:
            archive.extractall(source := tmp_path / "products")
        (source / "renamed.csv").write_text("source_id,bp_coefficients\n7,1\n")
        (source / "EPOCH_SPECTRUM_RVS_Gaia_DR4_7.csv").write_text(
            f"source_id,transit_id,flux\n7,{IDS[0]},1\n"
        )
    with pytest.warns(InputWarning, match="not a light curve; it is skipped") as given:
        result = prepare(source, tmp_path / "run")
    assert (len(given), result["stars"], result["detections"]) == (1, 1, 12)
    if unpacked:
        with pytest.raises(InputError, match=r"renamed\.csv: holds a spectrum, not a light curve"):
            prepare(source / "renamed.csv", tmp_path / "other")


@pytest.mark.parametrize("title", ["Gaia23dau\n#", "#", ""])
def test_a_science_alerts_light_curve_is_named(title):
    text = f"{title}Date,JD(TCB),averagemag\n2015-03-25 11:55:09,2457106.99663,untrusted\n"
    with pytest.raises(InputError, match=r"^a\.csv: is a Gaia Science Alerts light curve"):
        records(FileBytes("a.csv", text.encode()))


def test_a_date_column_serves_for_want_of_a_time():
    assert list(records({"source_id": [7, 7], "BJD": TIMES, "magnitude": [15, 15]})["t_bary"]) == list(TIMES)
    for zero in (2455197.5, 55197, 5197.5):
        with pytest.warns(InputWarning, match="times are read as .*Julian dates"):
            assert list(
                records({"source_id": [7, 7], "jd": TIMES + zero, "mag": [15, 15]})["t_bary"]
            ) == list(TIMES)


@pytest.mark.filterwarnings("ignore::gaiastate.InputWarning")
@pytest.mark.parametrize(("name", "count"), [("filter_column_{}.csv", 52), ("jd_no_header_{}.dat", 53)])
def test_a_column_of_filters_and_a_file_with_no_header(name, count, tmp_path):
    shutil.copy(CASES / name.format(5597002643420479616), tmp_path)
    for run in (tmp_path / "run1", tmp_path / "run2"):  # the first is not read as light curves by the second
        prepare(tmp_path, run)
        assert list(pd.read_parquet(run / "detections.parquet")["mag"]) == [16] * count


THREE_BANDS = {
    "source_id": 7,
    "time": np.add.outer(TIMES, np.array([0, 27, 35]) / 86400).ravel(),
    "mag": [16, 17, 15] * 2,
}


@pytest.mark.parametrize("heading", ["Filter", "passband", "filter_name", "channel"])
@pytest.mark.parametrize("bands", ["G BP RP", "g bp rp", "Gaia_G Gaia_BP Gaia_RP", "GAIA/GAIA3.G G_BP Grp"])
def test_bands_are_known_by_their_cells(heading, bands):
    found = records(saved("a.csv", THREE_BANDS | {heading: bands.split() * 2}))
    assert found[["t_bary", "mag"]].tolist() == [(time, 16) for time in TIMES]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({}, "no band column"),
        ({"code": [1, 2, 3] * 2}, "no band column"),
        ({"filter": list("GVI") * 2}, "'V' is not G"),
    ],
)
def test_bands_that_cannot_be_told_apart_are_refused(more, cause):
    with pytest.raises(InputError, match=cause):
        records(saved("a.csv", THREE_BANDS | more))


@pytest.mark.parametrize("row", ["{},16.0", "{} 16.0 0.01", "{};16.0;0.01;G"])
def test_rows_with_no_header_must_be_a_time_and_a_magnitude(row):
    def of(form):
        return records(FileBytes("4295806720.dat", "\n".join(map(form.format, TIMES)).encode()))

    with pytest.warns(InputWarning, match="no header are read as time, mag"):
        assert of(row)[["t_bary", "mag"]].tolist() == [(time, 16) for time in TIMES]
    with pytest.raises(InputError, match="is not a Gaia light curve"):
        of(row.replace("16.0", "7000.0"))
