"""The chance that a published row passes some cuts, against real rows of fields that were not fitted.

    PYTHONPATH=. python benchmarks/validate_rows.py [FOLDER]      # a folder keeps the fits

Each row is predicted from its place, G and colour, by the model that `SelectionFunction` evaluates. True
parallaxes are not known. For `parallax_over_error`, their distribution in each field and class of G is
deconvolved from the published ones, and each star is given a draw from its posterior.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from checks import KnownMiss, check
from held_out_rows import held_out_calibrations, whole_rows_with_folds

import gaiastate
from gaiastate.models.catalogue.generative import FIELDS
from gaiastate.models.catalogue.published_row import PARALLAX_NOISE
from gaiastate.products.selection.where import parse_where
from gaiastate.products.selection.whole_rows import sample_of
from gaiastate.products.transits.setting import Setting
from gaiastate.state.calibration import read_calibration
from scripts.build_calibration import LOCAL_DENSITIES

CLASSES = [0, 13, 15, 17, 18, 19, 20, 20.5, 21]
SPECTRAL_CLASSES = [0, 12, 13, 14, 14.5, 15, 15.5, 16, 17, 17.65]
USUAL = "parallax IS NOT NULL AND bp_rp IS NOT NULL AND ruwe < 1.4"
PARALLAX, PRECISE = "parallax IS NOT NULL", "parallax_over_error > 5"
VELOCITY, SPECTRUM = "radial_velocity IS NOT NULL", "has_xp_continuous = 'true'"
FURTHER = [
    "parallax_over_error < -2",
    "ruwe < 1.2 AND parallax_error < 0.3 AND visibility_periods_used >= 13",
    "phot_g_mean_flux_over_error > 200 AND phot_bp_mean_flux_over_error > 10"
    " AND phot_rp_mean_flux_over_error > 20",
]
MOST_IN_CLASS = 500  # rows of one field
COVERAGE = KnownMiss("survivors of cuts by field and class, inside their 90% intervals", 0.83, 0.015)
PRECISE_MISSES = {
    20.5: KnownMiss("parallax_over_error > 5 at G = 20 to 20.5: expected over real", 1.19, 0.08),
    21: KnownMiss("parallax_over_error > 5 at G = 20.5 to 21: expected over real", 1.75, 0.3),
}
RNG = np.random.default_rng(0)


def true_parallaxes(rows):
    """Draws from each star's posterior, under the maximum-likelihood distribution of its field and class."""
    grid, result = np.append(0, np.geomspace(0.03, 300, 150)), pd.Series(np.nan, rows.index)
    for _, part in rows.groupby(["name", pd.cut(rows["phot_g_mean_mag"], CLASSES)], observed=True):
        if len(seen := part.dropna(subset=["parallax", "parallax_error"])):
            error = np.hypot(seen[["parallax_error"]].to_numpy(), 0.02 * grid)
            pull = (seen[["parallax"]].to_numpy() - grid) / error
            chance = (
                sum(share / k * np.exp(-((pull / k) ** 2) / 2) for share, k in PARALLAX_NOISE) / error + 1e-12
            )
            prior = np.ones(len(grid))
            for _ in range(100):
                prior = prior * (1 / (chance @ prior) @ chance)
            total = (chance * prior).cumsum(axis=1)
            drawn = grid[(total < RNG.random((len(seen), 1)) * total[:, -1:]).sum(axis=1)]
            result[part.index] = RNG.choice(drawn, len(part))
            result[seen.index] = drawn
    return result.to_numpy()


def outcomes(rows, clause):
    """1 or 0 for each row; NaN where its sample lacks a column of the clause, or was selected on it."""
    values = rows.assign(parallax_over_error=rows["parallax"] / rows["parallax_error"])
    values["radial_velocity"] = rows["has_rv"].replace(0, np.nan)
    cuts = parse_where(clause)
    known = {VELOCITY: rows["has_rv"].notna(), SPECTRUM: rows["has_xp_continuous"].notna()}.get(clause)
    if known is None:
        known = rows["complete"] & values[list(cuts)].notna().groupby(rows["name"]).transform("any").all(
            axis=1
        )
    return (1.0 * np.all([cut.holds(values[name]) for name, cut in cuts.items()], axis=0) * known).where(
        known
    )


def predicted(models, sample, clause, neighbours=False, intervals=False):
    """The rows that can test a clause, with `passed`, our chance `p`, and with `intervals`, `inside`."""
    passed = outcomes(sample.rows, clause)
    stars, cuts, parts = sample.among if neighbours else sample.alone, parse_where(clause), []
    usable = passed.notna().to_numpy() & (stars.crowding.covered | (not neighbours))
    usable &= ("parallax_over_error" not in cuts) | np.isfinite(stars.parallax) | (stars.mag > 21)
    classes = SPECTRAL_CLASSES if clause in (VELOCITY, SPECTRUM) else CLASSES
    rows = sample.rows.assign(passed=passed, G=pd.cut(stars.mag, classes))
    for fold, model in enumerate(models):
        own = usable & (rows["fold"] == fold).to_numpy()
        part = rows[own].assign(p=model.among_published(stars.select(own), cuts)[:, 0])
        parts.append(
            part.assign(inside=_inside(model, stars.select(own), part, cuts) if intervals else np.nan)
        )
    return pd.concat(parts)


def _inside(model, stars, rows, cuts):
    """For the first row of each compact field and class, the chance that the 90% interval holds its count.

    A count that equals an end of the interval is inside in part, so that a right model gives 90% however few
    pass.
    """
    inside = np.full(len(rows), np.nan)
    for index in (
        rows.assign(G=rows["G"].where(rows["field"] < 0))
        .groupby(["field", "G"], observed=True)
        .indices.values()
    ):
        index = index[:MOST_IN_CLASS]
        fields = RNG.standard_normal((1, 300, len(FIELDS)))
        p = model.among_published(stars.select(index), cuts, fields, np.arange(300))
        if len(index) >= 20 and p.mean(axis=1).sum() >= 1:
            counts = np.concatenate([(RNG.random(p.shape) < p).sum(axis=0) for _ in range(2)])
            true = rows["passed"].to_numpy()[index].sum()
            low, high = np.mean(counts < true), np.mean(counts <= true) + 1e-9
            inside[index[0]] = max(min(high, 0.95) - max(low, 0.05), 0) / (high - low)
    return inside


def in_bulge(rows):
    return rows["kind"] == "cone_top2000"


def log_loss(rows):
    return -np.log(np.where(rows["passed"] == 1, rows["p"], 1 - rows["p"]).clip(1e-6)).mean()


def log_losses(models, sample):
    results = []
    for neighbours, limits in ((False, (0.68, 0.29)), (True, (0.40, 0.23))):
        print("Log-loss with neighbours" if neighbours else "Log-loss with no neighbours")
        rows, alone = (predicted(models, sample, clause, neighbours) for clause in (USUAL, PARALLAX))
        for label, bulge, limit in zip(("in the bulge", "elsewhere"), (True, False), limits, strict=True):
            part = rows[in_bulge(rows) == bulge]
            results.append(check(f"the usual cuts, {len(part):,} rows {label}", log_loss(part), 0, limit))
            print(f"  a parallax, on those rows: {log_loss(alone.loc[part.index]):.3f}")
    return all(results)


def table_row(label, values, style):
    print("|", " | ".join([label, *(format(value, style) for value in values)]), "|")


def survivors(models, sample, clause, neighbours=False):
    """Expected over real survivors by class of G outside the bulge; and the counts inside their intervals."""
    rows, spectral = predicted(models, sample, clause, neighbours, True), clause in (VELOCITY, SPECTRUM)
    print(clause + ", with neighbours" * neighbours)
    table, bulge = (
        part.groupby("G", observed=True)[["p", "passed"]].sum() for _, part in rows.groupby(in_bulge(rows))
    )
    table = table[table["passed"] >= (100 if spectral else 1)]
    table_row("G to", [g.right for g in table.index], "g")
    table_row("survivors", table["passed"], ".0f")
    table_row("expected over real", ratios := table["p"] / table["passed"], ".3f")
    table_row("the same in the bulge", (bulge["p"] / bulge["passed"]).reindex(table.index), ".2f")
    print(f"  {rows['inside'].mean():.0%} of {rows['inside'].count()} counts are inside their intervals")
    known = PRECISE_MISSES if clause == PRECISE else {}
    limits = {g: 0.1 if spectral else 0.05 if g.right <= 20.5 else 0.15 for g in table.index}
    return rows, all(
        [
            check(f"at G in {g}", ratios[g], 1 - by, 1 + by, quiet=True, known=known.get(g.right))
            for g, by in limits.items()
        ]
    )


def further_cuts(models, sample):
    """These have no target. They show what the copula makes of correlated columns."""
    for clause in FURTHER:
        table = (rows := predicted(models, sample, clause))[~in_bulge(rows)].groupby("G", observed=True)
        table = table[["p", "passed"]].sum().query("passed >= 100")
        print(clause)
        table_row("G to", [g.right for g in table.index], "g")
        table_row("expected over real", table["p"] / table["passed"], ".2f")


def errors_in_clusters(paths, rows):
    """The `parallax_error` of `--catalogue`, from place and G alone."""
    rows, ours = rows[rows["kind"] == "globular"], pd.Series(np.nan, rows.index)
    for fold, part in rows.groupby("fold"):
        found = gaiastate.Predictor(calibration=paths[int(fold)]).catalogue(
            part[["ra", "dec", "phot_g_mean_mag"]]
        )
        ours[part.index] = found["parallax_error"]
    ratio = ours[rows.index] / rows["parallax_error"]
    classes = ratio.groupby(
        pd.cut(rows["local_density_per_arcmin2"], [0, *LOCAL_DENSITIES, np.inf]), observed=True
    )
    print(f"parallax_error in {rows['name'].nunique()} globular clusters")
    table_row("rows a square arcminute, to", [c.right for c in classes.size().index], "g")
    table_row("rows", classes.size(), "d")
    table_row("ours over the published, median", classes.median(), ".2f")
    return all([check(f"at {c}", r, 0.75, 1.25, quiet=True) for c, r in classes.median().items()])


def all_checks(models, sample):
    rows = sample.rows
    true = np.full(len(rows), np.nan)
    true[rows["complete"]] = true_parallaxes(rows[rows["complete"]])
    sample = sample._replace(
        alone=sample.alone._replace(parallax=true), among=sample.among._replace(parallax=true)
    )
    results = [log_losses(models, sample)]
    found, passed = zip(
        *(survivors(models, sample, c) for c in (USUAL, PRECISE, VELOCITY, SPECTRUM)), strict=True
    )
    rows = pd.concat(found)
    results += [
        *passed,
        check("counts inside their 90% intervals", rows["inside"].mean(), 0.85, 0.97, known=COVERAGE),
    ]
    bulge = rows["inside"][in_bulge(rows)]
    print(f"  {rows['inside'].count()} counts; of the {bulge.count()} in the bulge, {bulge.mean():.0%}")
    rows, passed = survivors(models, sample, USUAL, neighbours=True)
    results += [passed, check("the same with neighbours", rows["inside"].mean(), 0.85, 0.97)]
    further_cuts(models, sample)
    return all(results)


def main(folder):
    paths, rows = held_out_calibrations(folder), whole_rows_with_folds()
    models = [read_calibration(path).row_model("dr3") for path in paths]
    sample = sample_of(rows[rows["kind"] != "globular"], Setting(calibration="none"), models[0], len(rows))
    return 0 if all_checks(models, sample) & errors_in_clusters(paths, rows) else "MISS"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch)))
