"""The real rows of gaia_source in three folds, and calibrations that are each made without one of them.

Compact fields go to a fold whole, and all-sky samples by patch. A calibration is made from the other two
folds just as the shipped one is made from all, but for the regressions' chains, which are as long as their
100 kept draws need and not as long as their test of convergence does.
"""

import numpy as np
import pandas as pd

from gaiastate.products.selection.calibrate import fit_rows, held_out, write_calibration
from gaiastate.products.selection.whole_rows import fit_whole_rows
from gaiastate.products.transits.setting import Setting
from scripts.build_calibration import for_anywhere, real_rows, whole_rows

FOLDS = 3


def compact_folds(rows):
    fields = rows[rows["phot_g_mean_mag"] <= 22].groupby(["kind", "field"])["dec"].std()
    return {field: i % FOLDS for i, (_, field) in enumerate(fields.index[fields < 10])}


def with_folds(rows):
    """For rows of `real_rows`."""
    rows = rows[rows["phot_g_mean_mag"] <= 22].reset_index(drop=True)
    return rows.assign(fold=rows["field"].map(compact_folds(rows)).fillna(pd.Series(held_out(rows, FOLDS))))


def whole_rows_with_folds():
    """Those of `whole_rows`. A field that has counts of transits is in the same fold as there."""
    rows = whole_rows()
    named = rows["name"].map(compact_folds(real_rows("dr3")))
    compact = rows[rows["field"] < 0].assign(named=named, has_ruwe=rows["ruwe"].notna())
    fields = compact.groupby("field").agg({"named": "min", "kind": "min", "has_ruwe": "max"})
    fields = fields.sort_values(["kind", "has_ruwe"], kind="stable")
    by_field = fields["named"].fillna(pd.Series(np.arange(len(fields)) % FOLDS, fields.index))
    return rows.assign(
        fold=rows["field"].map(by_field).fillna(named).fillna(pd.Series(held_out(rows, FOLDS)))
    )


def held_out_calibrations(folder):
    """The file for each fold. Those that are already in the folder are kept."""
    paths, setting = [folder / f"dr3-{fold}.nc" for fold in range(FOLDS)], Setting(calibration="none")
    for fold, path in enumerate(paths):
        if not path.exists():
            counted, whole = with_folds(real_rows("dr3")), whole_rows_with_folds()
            calibration = fit_rows(counted[counted["fold"] != fold], setting, "rows")[0]
            made = fit_whole_rows(calibration, whole[whole["fold"] != fold], setting, 25, 0)[0]
            write_calibration(for_anywhere(made)._replace(attrs=calibration.attrs), {}, path)
    return paths
