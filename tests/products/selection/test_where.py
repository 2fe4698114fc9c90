"""The parser of WHERE clauses, against SQLite's own reading of the same text."""

import numpy as np
import pandas as pd
import pytest

from gaiastate import InputError
from gaiastate.models.catalogue.cuts import Interval
from gaiastate.products.selection.where import parse_where
from tests.populations import passing_ids


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame(
        {
            "ruwe": rng.uniform(0.8, 2, n),
            "parallax": rng.normal(0, 1, n),
            "bp_rp": rng.uniform(-1, 3, n),
            "radial_velocity": rng.normal(0, 30, n),
            "visibility_periods_used": rng.integers(5, 15, n),
            "has_xp_continuous": rng.integers(0, 2, n),
        }
    )
    return table.mask(rng.random(table.shape) < 0.1).assign(source_id=np.arange(n))


@pytest.mark.parametrize(
    "text",
    [
        "ruwe < 1.4",
        "1.4 > ruwe and -.5 <= parallax",
        "parallax > -1e-1 AND parallax < +5E-1 AND parallax < 7.",
        "bp_rp BETWEEN -0.5 AND 1 AND radial_velocity IS NOT NULL",
        "((ruwe<1.4) AND (parallax>0 AND bp_rp is not null))",
        'gs.RUWE < 1.4 -- the usual cut, OR none\n AND /* and */ gs."parallax" > 0',
        "visibility_periods_used > 8",
        "visibility_periods_used >= 8.5 AND visibility_periods_used < 12",
        "11.5 > visibility_periods_used AND 8.5 < visibility_periods_used",
        "visibility_periods_used BETWEEN 7 AND 9",
        "visibility_periods_used = 9",
        "has_xp_continuous AND ruwe < 1.4",
        "has_xp_continuous = TRUE",
        "has_xp_continuous <> 1",
        "0 = has_xp_continuous",
    ],
)
def test_a_clause_keeps_the_rows_that_sqlite_keeps(rows, text):
    theirs = passing_ids(rows, text)
    passes = [interval.holds(rows[name].to_numpy()) for name, interval in parse_where(text).items()]
    assert 0 < len(theirs) < len(rows)
    assert np.flatnonzero(np.all(passes, axis=0)).tolist() == theirs


@pytest.mark.parametrize(
    "text",
    [
        "WHERE parallax >= -1 AND has_xp_continuous = 'True';",
        "\ufeffwhere\u00a0parallax ≥ −1\r\nAND has_xp_continuous = ‘t’",
        "gaiadr3.gaia_source.parallax >= '-1' -- nearby\rAND has_xp_continuous != 'false'",
    ],
)
def test_pasted_text_gives_the_same_cuts(text):
    assert parse_where(text) == {"parallax": Interval(-1), "has_xp_continuous": Interval(1, 1)}


def test_no_condition_is_no_cut():
    assert parse_where(" ") == parse_where("-- all rows") == {}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ruwe < 1.4 OR parallax > 1", "OR is not supported"),
        ("(ruwe < 1.4 OR parallax > 1)", "OR is not supported"),
        ("NOT ruwe < 1.4", "NOT is not supported"),
        ("ruwe NOT BETWEEN 1 AND 2", "NOT is not supported"),
        ("visibility_periods_used IN (9, 10)", "IN is not supported"),
        ("parallax IS NULL", "IS NULL is not supported"),
        ("SELECT * FROM gaia_source WHERE ruwe < 1.4", "SELECT .* only what follows WHERE"),
        ("ruwe < 1.4 ORDER BY ruwe", "ORDER is not supported"),
        ("parallax / parallax_error > 5", r"arithmetic \(/\).*parallax_over_error"),
        ("ruwe < 1.4 + 1", r"arithmetic \(\+\)"),
        ("abs(parallax) > 1", "function 'abs'"),
        ("ruwe < exp(1)", "function 'exp'"),
        ("1 = CONTAINS(POINT(ra, dec), CIRCLE(1, 2, 3))", "function 'contains'.*position"),
        ("parallax > parallax_error", "a number to compare parallax with, but found 'parallax_error'"),
        ("teff_gspphot > 5000", "'teff_gspphot' is not modelled; those that are: .*ruwe"),
        ("paralax > 1", "did you mean parallax"),
        ("b > 10", "'b' is not modelled.*position"),
        ("radial_velocity > 0", "only be tested with IS NOT NULL"),
        ("ruwe = 1", "= is not supported for ruwe"),
        ("has_xp_continuous > 0", "is a flag"),
        ("ruwe < 1 AND ruwe > 2", "no row can pass the conditions on ruwe"),
        ("visibility_periods_used BETWEEN 8.2 AND 8.7", "no row can pass"),
        ("a.ruwe < 1.4 AND b.parallax > 1", "'a' and of 'b'"),
        ("ruwe < 1,4", "expected AND, but found ','"),
        ("ruwe < 1.4.2", "found '1.4.2'"),
        ("ruwe < 1e999", "found '1e999'"),
        ("ruwe < 1.4 AND", "a condition after AND"),
        ("(" * 5000 + "ruwe < 1.4", "closing bracket"),
        ("ruwe < 1.4)", r"found '\)'"),
        ("ruwe", "the end of the text"),
        ("ruwe < 1.4; DROP TABLE gaia_source", "found 'DROP'"),
        ("__import__('os')", "function '__import__'"),
        (None, "must be text"),
    ],
    ids=lambda text: str(text)[:30],
)
def test_anything_else_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_where(text)
