"""True stars for mocks, and SQLite as an independent reader of WHERE clauses."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd


def random_population(count, seed=0):
    """Stars all over the sky, of G from 11 to 21.5, whose parallaxes are a few times their errors."""
    rng = np.random.default_rng(seed)
    mag = rng.uniform(11, 21.5, count)
    return pd.DataFrame(
        {
            "source_id": np.arange(count) + 101,
            "ra": rng.uniform(1, 359, count),
            "dec": np.degrees(np.arcsin(rng.uniform(-0.999, 0.999, count))),
            "ref_epoch": 2000.0,
            "phot_g_mean_mag": mag,
            "bp_rp": rng.uniform(0.2, 2.8, count),
            "parallax": 0.1 * 10 ** (0.25 * np.maximum(mag - 15, 0)) * rng.lognormal(0, 0.7, count),
            **{name: rng.normal(0, 10, count) for name in ("pmra", "pmdec", "radial_velocity")},
        }
    )


def passing_ids(rows, where):
    """The `source_id` of the rows that pass. The table may be called gs."""
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("gaia_source", database)
        return sorted(
            i for (i,) in database.execute(f"SELECT source_id FROM gaia_source gs WHERE {where or 1}")
        )
