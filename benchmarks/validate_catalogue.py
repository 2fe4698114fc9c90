"""The catalogue's columns against real rows of gaia_source that the calibration never saw.

    PYTHONPATH=. python benchmarks/validate_catalogue.py [FOLDER]      # a folder keeps the fits

Each third of the rows is predicted, as a user would do it, with a calibration from `held_out_rows`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from checks import KnownMiss, check
from held_out_rows import held_out_calibrations, with_folds

import gaiastate
from gaiastate.models.catalogue.row import COUNTS
from gaiastate.models.catalogue.scans import CORRELATIONS
from gaiastate.products.selection.calibrate import write_calibration
from gaiastate.state.calibration import read_calibration
from scripts.build_calibration import for_dr2, real_rows

CLASSES = [0, 19, 20, 20.5, 20.7, 20.85, 21, 22]
STAR = ["ra", "dec", "parallax", "pmra", "pmdec", "ref_epoch", "phot_g_mean_mag"]
FAINTEST = KnownMiss("random rows beyond G = 21: published over expected counts", 1.18, 0.02)
DR2_ERRORS = KnownMiss("DR2: median error of parallax_error", 0.071, 0.004)


def with_classes(rows):
    return with_folds(rows).assign(G=lambda kept: pd.cut(kept["phot_g_mean_mag"], CLASSES))


def predicted(rows, **options):
    found = gaiastate.Predictor(**options).catalogue(rows[STAR]).to_pandas()
    return rows.join(found.set_index(rows.index).add_prefix("our_"))


def cross_validate(folder):
    dr3, dr2, parts = with_classes(real_rows("dr3")), with_classes(real_rows("dr2")), ([], [])
    for fold, new in enumerate(held_out_calibrations(folder)):
        old = folder / f"dr2-{fold}.nc"
        write_calibration(for_dr2(read_calibration(new), dr2[dr2["fold"] != fold]), {}, old)
        parts[0].append(predicted(dr3[dr3["fold"] == fold], calibration=new))
        parts[1].append(predicted(dr2[dr2["fold"] == fold], calibration=old, release="dr2"))
    return map(pd.concat, parts)


def by_class(rows, column):
    """The number of rows with this quantity, published over expected, and the share inside the interval."""
    rows = rows[(rows[column] > 0) & rows[f"our_{column}"].notna()]
    inside = rows[column].between(rows[f"our_{column}_low"], rows[f"our_{column}_high"])
    groups = rows.assign(inside=inside).groupby("G", observed=True)
    ratio = groups[column].sum() / groups[f"our_{column}"].sum()
    return pd.DataFrame(
        {"rows": groups.size(), "ratio": ratio, "inside": groups["inside"].mean()}
    ), inside.mean()


def table_row(label, values, style, last):
    print("|", " | ".join([label, *(format(value, style) for value in values), last]), "|")


def counts(rows, columns=COUNTS, faintest=None):
    results = []
    for column in columns:
        table, inside = by_class(rows, column)
        if not (rows[column] > 0).any():
            continue
        if column == columns[0]:
            table_row("G to", [g.right for g in table.index], "g", "inside")
            table_row("rows", table["rows"], "d", "")
        table_row(f"`{column}`", table["ratio"], ".2f", f"{inside:.0%}")
        main = column in COUNTS[:2]
        if main:
            table_row("inside its interval", table["inside"], ".0%", "")
        for g, row in table.iterrows():
            limit = 0.10 if not main else 0.15 if g.left >= 21 else 0.08
            known = faintest if g.left >= 21 else None
            results.append(
                check(f"ratio at G in {g}", row["ratio"], 1 - limit, 1 + limit, quiet=True, known=known)
            )
            results.append(not main or check(f"coverage at G in {g}", row["inside"], 0.8, 1, quiet=True))
        results.append(not main or check("coverage", inside, 0.85, 0.97, quiet=True))
    bright = rows[rows["phot_g_mean_mag"] < 19]
    near = (bright["visibility_periods_used"] - bright["our_visibility_periods_used"].round()).abs() <= 1
    return all(results) & (
        COUNTS[2] not in columns or check("periods within one, G < 19", near.mean(), 0.9, 1)
    )


def errors(rows, known=None):
    rows = rows[(rows["astrometric_params_solved"] == 31) & ~(rows["ruwe"] >= 1.4)]
    parallax = (rows["our_parallax_error"] / rows["parallax_error"] - 1).abs().fillna(1)
    apart = np.abs(rows[list(CORRELATIONS)].to_numpy() - rows[[f"our_{c}" for c in CORRELATIONS]].to_numpy())
    return all(
        [
            check(
                f"median error of parallax_error, {len(rows):,} rows", parallax.median(), 0, 0.06, known=known
            ),
            check("median error of the correlations", np.median(np.nan_to_num(apart, nan=1)), 0, 0.07),
        ]
    )


def errors_by_magnitude(rows):
    """In each class of G that has 20 rows with a parallax."""
    ratio = (rows["our_parallax_error"] / rows["parallax_error"]).dropna()
    classes = ratio.groupby(
        pd.cut(rows["phot_g_mean_mag"], [0, 6, *range(8, 13), *np.arange(12.5, 14, 0.5), *range(14, 22)]),
        observed=True,
    )
    medians = classes.median()[classes.size() >= 20]
    table_row("G to", [g.right for g in medians.index], "g", "")
    table_row("rows", classes.size()[medians.index], "d", "")
    table_row("our `parallax_error` over the published, median", medians, ".2f", "")
    return all([check(f"parallax_error at G in {g}", r, 0.85, 1.15, quiet=True) for g, r in medians.items()])


def parallaxes(rows):
    """Among published stars the share with a parallax should be p_parallax / p_published."""
    groups = rows.assign(ours=rows["our_p_parallax"] / rows["our_p_published"]).groupby("G", observed=True)
    table = pd.DataFrame({"true": groups["parallax"].count() / groups.size(), "ours": groups["ours"].mean()})
    for label, column in (("share with a parallax", "true"), ("the same, predicted", "ours")):
        table_row(label, table[column], ".2f", "")
    return check("largest difference in that share", (table["true"] - table["ours"]).abs().max(), 0, 0.15)


def against_the_fit_alone(rows):
    """On rows that both answer for, 200 at most from each field and class."""
    rows = rows[rows["phot_g_mean_mag"].between(19, 21)].groupby(["field", "G"], observed=True).head(200)
    alone, true = (
        gaiastate.Predictor(calibration="none").counts(rows[STAR]),
        rows["matched_transits"].to_numpy(),
    )
    rivals = {
        "the fit alone": [np.asarray(alone[name]) for name in ("n_mean", "n_low", "n_high")],
        "calibrated": [rows[f"our_matched_transits{end}"].to_numpy() for end in ("", "_low", "_high")],
    }
    scores = []
    for name, (mean, low, high) in rivals.items():
        outside = np.maximum(np.maximum(low - true, true - high), 0)
        scores.append(np.nanmean(high - low + 20 * outside))
        print(f" G 19 to 21, {name}: mean error {np.nanmean(np.abs(true - mean)):.2f}", end=", ")
        print(f"{np.mean(outside == 0):.0%} inside, interval score {scores[-1]:.1f}")
    return check("ratio of interval scores", scores[1] / scores[0], 0, 1)


def half_complete(rows):
    """G at 50%, beside the model of Cantat-Gaudin et al. (2023), which needs the field's own M10."""
    mags, shipped = np.arange(20, 22, 0.02), gaiastate.Predictor()
    print("| field | M10 | their G at 50% | ours | 90% interval |")
    for field, part in rows.groupby("field"):
        m10 = part.loc[part["astrometric_matched_transits"] <= 10, "phot_g_mean_mag"].median()
        lines = (0.98488, 0.64732, 0.69291), (-0.003935, 0.22305, -0.093319), (0.006144, 0.036817, 0.35141)
        x, y, z = (a * min(m10, 20.5194) + b + c * max(m10 - 20.5194, 0) for a, b, c in lines)
        places = part[["ra", "dec"]].head(10).loc[lambda few: few.index.repeat(len(mags))]
        found = shipped.catalogue(places, mag=np.tile(mags, 10))
        curves = (
            np.reshape(found[f"p_published{end}"], (10, -1)).mean(axis=0) for end in ("", "_low", "_high")
        )
        ours, low, high = (np.interp(-0.5, -curve, mags) for curve in curves)
        theirs = x + y * np.arctanh(2 * 0.5 ** (1 / z) - 1)
        print(f"| {field} | {m10:.2f} | {theirs:.2f} | {ours:.2f} | {low:.2f} to {high:.2f} |")


def falls_steadily():
    rng, mags = np.random.default_rng(0), np.linspace(19, 22, 61)
    ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
    rows = gaiastate.predict(ra.repeat(61), dec.repeat(61), mag=np.tile(mags, 500))
    steps = np.diff(np.bincount(rows["source_id"] - 1, rows["p_detect"]).reshape(500, 61))
    return check(
        "steps of 0.05 mag, at 500 places, in which detections do not fall", (steps >= 0).sum(), 0, 0
    )


def main(folder):
    dr3, dr2 = cross_validate(folder)
    uncut = dr3[~dr3["cut"] & ~dr3["needs_parallax"]]
    results = [falls_steadily()]
    for label, kind in (("Held-out complete fields", "cone"), ("Held-out random rows", "random")):
        print(label)
        rows = uncut[uncut["kind"] == kind]
        results += [
            counts(rows, faintest=FAINTEST if kind == "random" else None),
            parallaxes(rows),
            against_the_fit_alone(rows),
            errors(dr3[dr3["kind"] == kind]),
        ]
    print("Held-out rows with unknown cuts")
    chosen = dr3[dr3["cut"]]
    results.append(counts(chosen, ["rv_nb_transits"]))
    brightest = chosen.assign(G=pd.cut(chosen["phot_g_mean_mag"], [0, 5, 8, 13]))
    print(by_class(brightest, "matched_transits")[0].T.round(3).to_string())
    print("DR2: held-out random rows to G = 20.5; all have a parallax, which favours fainter stars' counts")
    random = dr2[dr2["kind"] == "random"]
    results += [counts(random[random["phot_g_mean_mag"] <= 20.5], COUNTS[:-1]), errors(random, DR2_ERRORS)]
    print("DR2: all held-out rows")
    results += [counts(dr2, COUNTS[-1:]), errors_by_magnitude(dr2)]
    half_complete(uncut[uncut["kind"] == "cone"])
    return 0 if all(results) else "MISS"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch)))
