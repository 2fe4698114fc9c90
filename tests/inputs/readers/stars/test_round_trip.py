"""Random star lists with awkward headings and cells come back equal, or are refused.

Astropy and pandas write them. Set GAIASTATE_SEEDS for more lists of each kind; `pytest -s` prints the tally.
"""

import gzip
import os
import warnings

import numpy as np
import pytest
from astropy.io import votable
from astropy.table import MaskedColumn, Table

from gaiastate import InputError
from tests.star_lists import read

SEEDS = range(int(os.environ.get("GAIASTATE_SEEDS", 8)))
SPELLINGS = {
    "source_id": ["source_id", "Source", "gaia_id", "SOURCE_ID"],
    "name": ["name", "Name", "Star name"],
    "ra": ["ra", "RA", "RA (deg)", "RAdeg", "ra[deg]", "RA_ICRS"],
    "dec": ["dec", "DEC", "Dec (deg)", "DEdeg", "dec[deg]", "DE_ICRS"],
    "parallax": ["parallax", "Plx", "plx (mas)", "parallax [mas]"],
    "pmra": ["pmra", "pmRA", "pmra (mas/yr)"],
    "pmdec": ["pmdec", "pmDE", "pmdec (mas/yr)"],
    "phot_g_mean_mag": ["phot_g_mean_mag", "Gmag", "G", "G (mag)", "Gaia G"],
}
OTHERS = [
    *(
        "[Fe/H]",
        "[a/Fe]",
        "e_[Fe/H]",
        "(B-V)",
        "(m-M)0",
        "[3.6]",
        "[K]",
        "(1)",
        "E(B-V)",
        "Teff (K)",
        "v sin i",
        "log g",
    ),
    *(
        "seq",
        "field",
        "2MASS J",
        "a,b",
        "a;b",
        "a|b",
        'say "x"',
        "N#",
        "%",
        "ra_offset",
        "dRA",
        "type",
        "7",
        "-",
        "Δv",
    ),
]
NAMES = [
    "Vega",
    "HD 1",
    "NGC 104 A",
    "2MASS J0001+0101",
    "47 Tuc",
    "V* RR Lyr",
    "007",
    "α Cen",
    "a,b",
    "a;b",
    "a|b",
]
NAMES += ['the "one"', "Barnard's", "[BR98] 12", "Cl 12.5", "x#1", "1e5", "deg", "10 30 15", "=1+1"]
WORDS = ["RRab", "red giant", "a, b", "1 2", "K0 III", "-", "ra", "h", "x|y", '5"', "n#3", "12:30"]


def random_list(rng):
    """The table, and the values that it holds by the archive's names."""
    count, style = rng.choice([1, 2, 3, 8, 30]), rng.integers(6)
    holes = rng.choice([0, 0, 0.3])

    def numbers(low, high, holes=holes):
        values = rng.uniform(low, high, count).round(rng.choice([0, 2, 6]))
        values = values.astype(int) if not (values % 1).any() else values
        return MaskedColumn(values, mask=rng.random(count) < holes)

    def words(pool):
        return rng.choice(pool[: rng.choice([1, 3, len(pool)])], count)

    truth = {"source_id": rng.integers(2**53, 6 * 10**18, count), "name": words(NAMES)}
    truth |= {"ra": numbers(0, 359, 0), "dec": numbers(-89, 89, 0), "phot_g_mean_mag": numbers(3, 21)}
    truth |= {name: numbers(-90, 90) for name in ("parallax", "pmra", "pmdec")}
    truth = {name: values for name, values in truth.items() if name in ("ra", "dec") or rng.random() < 0.6}
    columns = [(SPELLINGS[name][style % len(SPELLINGS[name])], values) for name, values in truth.items()]
    for heading in rng.choice(OTHERS, rng.integers(5), replace=False):
        values = (
            numbers(-5, 99)
            if rng.random() < 0.7
            else MaskedColumn(words(WORDS), mask=rng.random(count) < holes)
        )
        columns.insert(rng.integers(len(columns) + 1), (str(heading), values))
    order = rng.permutation(len(columns)) if rng.random() < 0.3 else range(len(columns))
    return Table(dict(columns[i] for i in order)), truth


def by_astropy(format, **options):
    def write(table, path):
        table.write(path, format=format, **options)
        if format == "ascii.mrt":  # it cannot hold every heading, and Astropy misplaces some columns
            back = Table.read(path, format=format)
            assert back.colnames == table.colnames
            assert [column.tolist() for column in back.itercols()] == [c.tolist() for c in table.itercols()]

    return write


def as_votable(table, path):
    """Astropy's writer in C overruns its buffer on a row of 256 bytes, so its writer in Python is used."""
    votable.from_table(table).to_xml(str(path), _debug_python_based_parser=True)


def by_pandas(method, **options):
    def write(table, path):
        frame = table.to_pandas()
        getattr(
            frame.astype({c: float for c in frame if frame[c].hasnans and frame[c].dtype.kind == "i"}), method
        )(path, **options)

    return write


DECLARED = {  # these say where each cell ends, so none may be refused
    "ecsv": by_astropy("ascii.ecsv"),
    "ecsv with commas": by_astropy("ascii.ecsv", delimiter=","),
    "fits": by_astropy("fits"),
    "votable": as_votable,
    "binary votable": by_astropy("votable", tabledata_format="binary2"),
    "parquet": by_astropy("parquet"),
    "hdf5": by_astropy("hdf5", path="stars", serialize_meta=True),
    "pandas parquet": by_pandas("to_parquet"),
    **{
        f"pandas json {way}": by_pandas("to_json", orient=way)
        for way in ("records", "columns", "split", "table")
    },
    "pandas json lines": by_pandas("to_json", orient="records", lines=True),
    "csv": by_astropy("ascii.csv"),
    "pandas csv": by_pandas("to_csv"),
}
PLAIN = {
    **{
        kind: by_astropy(f"ascii.{kind}")
        for kind in (
            "basic",
            "commented_header",
            "tab",
            "rdb",
            "fixed_width",
            "fixed_width_two_line",
            "rst",
            "ipac",
            "mrt",
        )
    },
    "aligned": by_astropy("ascii.fixed_width", delimiter=None),
    "pandas semicolons": by_pandas("to_csv", sep=";", decimal=",", index=False),
    "pandas tabs": by_pandas("to_csv", sep="\t", index=False),
    "pandas blanks": by_pandas("to_csv", sep=" ", index=False),
    "pandas blanks and index": by_pandas("to_csv", sep=" "),
    "pandas print": by_pandas("to_string", index=False),
    "pandas print and index": by_pandas("to_string"),
}


def differences(found, truth):
    """The columns that were not read as they were written, or were read though they were not written."""
    wrong = [] if len(found) == len(truth["ra"]) else ["the number of rows"]
    for name in SPELLINGS if not wrong else ():
        if name in ("name", "source_id"):
            same = name not in truth or list(found.get(name, [])) == list(truth[name])
        else:
            values = np.ma.filled(truth[name].astype(float), np.nan) if name in truth else np.nan
            same = np.allclose(found[name], values, rtol=0, atol=1e-9, equal_nan=True)
        wrong += [name] * (not same)
    return wrong


@pytest.mark.parametrize("kind", DECLARED | PLAIN)
def test_a_list_comes_back_equal_or_is_refused(kind, tmp_path):
    equal, refused, differing = 0, [], []
    for seed in SEEDS:
        rng = np.random.default_rng([seed, *kind.encode()])
        for attempt in range(100):  # a format may be unable to hold some heading or cell
            table, truth = random_list(rng)
            try:
                with warnings.catch_warnings(action="ignore"):
                    (DECLARED | PLAIN)[kind](table, path := tmp_path / f"{seed}-{attempt}")
                break
            except Exception:
                continue
        data = path.read_bytes()
        try:
            found = read(gzip.compress(data) if seed % 4 == 3 else data)[0]
        except InputError as error:
            refused.append((seed, str(error)))
        else:
            wrong = differences(found, truth)
            differing += [(seed, wrong, data[:600])] * bool(wrong)
            equal += not wrong
    print(f"{kind}: {equal} equal, {len(refused)} refused, {len(differing)} differ")
    assert not differing
    assert len(refused) <= (0 if kind in DECLARED else len(SEEDS) // 4), refused
