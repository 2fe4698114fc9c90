"""Crowding against real rows and published tables.

    PYTHONPATH=. python benchmarks/validate_crowding.py

`held_out_clusters` predicts each cluster by a fit that leaves it out. The rest is of the shipped model.
"""

import sys

import numpy as np
import pandas as pd

import gaiastate
from benchmarks.checks import KnownMiss, check
from benchmarks.real_runs import DATA
from gaiastate.models.catalogue.clusters import clusters
from gaiastate.models.catalogue.losses import EDGES, MAGS, shipped_losses
from scripts.fit_crowding import (
    SEPARATIONS,
    G,
    close_pairs,
    expected_rows,
    fit_all,
    fold_of,
    real_rings,
    uncut_rows,
)

GROUND_CLASSES = [0, 20, 20.7, 21, 21.2, 21.5, 22]
DENSITY_CLASSES = [0, 10, 30, 100, 200, 300, 1000]
REGIONS = {"core": (0, 0.5), "out": (0.5, 2.2)}  # arcminutes
IN_CLUSTERS = KnownMiss("largest error in the number of parallaxes in clusters", 0.42, 0.05)
WITH_A_COLOUR = "parallax IS NOT NULL AND bp_rp IS NOT NULL"


def show(table, digits=2):
    print(table.round(digits).to_string())


def ground_survey(predictor):
    """The neighbours are the survey's stars that Gaia has, so they lack the close pairs that it blends."""
    stars = pd.read_parquet(DATA / "catalogue" / "ground_truth.parquet")
    neighbours = stars.loc[stars["in_gaia"], ["ra", "dec", G]]
    stars = stars.assign(G=pd.cut(stars["g_predicted"], GROUND_CLASSES)).dropna(subset="G")
    stars = stars[(stars["field"] != "rup44") | (stars["g_predicted"] <= 20)]
    stars = stars.sample(frac=1, random_state=0).groupby("G", observed=True).head(6000)
    for label, given in (("ours", None), ("with neighbours", neighbours)):
        found = predictor.catalogue(stars[["ra", "dec"]], mag=stars["g_predicted"], neighbours=given)
        stars[label] = np.asarray(found["p_published"])
    classes = stars.groupby("G", observed=True)
    table = classes[["in_gaia", "ours", "with neighbours"]].mean()
    show(table.assign(stars=classes.size()).T, 3)
    errors = table[["ours", "with neighbours"]].sub(table["in_gaia"], axis=0).abs().max()
    return all([check(f"largest error of p_published, {name}", e, 0, 0.08) for name, e in errors.items()])


def held_out_clusters(rings, start):
    """Rows with a parallax in each ring that has 30: their number, and their mean G."""
    folds, parts = fit_all(rings, start)[1], []
    rings = rings.select(np.isfinite(rings.area) & (rings.with_parallax.sum(axis=1) >= 30))
    for fold, fit in enumerate(folds):
        own = rings.select(fold_of(rings.cluster) == fold)
        real, found = own.with_parallax / own.area[:, None], {}
        for label, given in (("profile", own), ("map", own._replace(light=0 * own.light))):
            ours = np.multiply(*expected_rows(fit.typical(), given)[:2])
            found[f"{label}: ratio"] = ours.sum(axis=1) / real.sum(axis=1)
            found[f"{label}: G"] = ours @ MAGS / ours.sum(axis=1) - real @ MAGS / real.sum(axis=1)
        parts.append(pd.DataFrame(found).assign(density=real.sum(axis=1), cluster=own.cluster))
    found = pd.concat(parts)
    classes = found.groupby(pd.cut(found["density"], DENSITY_CLASSES), observed=True)
    table = classes.median().iloc[:, :4].assign(rings=classes.size())
    table["5%"], table["95%"] = (classes["profile: ratio"].quantile(q) for q in (0.05, 0.95))
    print(f"{found['cluster'].nunique()} clusters; medians of our density's ratio and our G's excess")
    show(table.T)
    return check("largest error of the median density", (table["profile: ratio"] - 1).abs().max(), 0, 0.25)


def rows_in_clusters(predictor, rings):
    """The profiles' stars times the shipped `p_parallax`, where they outnumber the field's five to one."""
    known, losses = clusters(), shipped_losses()
    members, field = (
        losses.cluster_counts()[rings.cluster] * rings.light[:, None],
        losses.field_counts(rings.density),
    )
    keep = (
        np.isfinite(rings.area)
        & (rings.with_parallax.sum(axis=1) >= 30)
        & (members.sum(axis=1) > 5 * field.sum(axis=1))
    )
    rings, stars = rings.select(keep), (members + field)[keep]
    ra, dec = known.ra[rings.cluster], known.dec[rings.cluster] + rings.radius / 60
    found = predictor.catalogue(ra.repeat(len(MAGS)), dec.repeat(len(MAGS)), mag=np.tile(MAGS, len(ra)))
    ours = np.vecdot(stars, np.reshape(found["p_parallax"], stars.shape))
    real = rings.with_parallax.sum(axis=1) / rings.area
    ratios = pd.Series(ours / real).groupby(pd.cut(real, DENSITY_CLASSES), observed=True)
    print("Rows with a parallax by the shipped `p_parallax`, over the real number")
    show(ratios.agg(["size", "median"]).T)
    return check("largest error of the median", (ratios.median() - 1).abs().max(), 0, 0.25, known=IN_CLUSTERS)


def stars_like(cluster, region, low):
    """Weighted places and magnitudes that stand for a cluster's stars in a region and 2 mag of G."""
    known, (inner, outer) = clusters(), REGIONS[region]
    radius, mag = np.meshgrid(
        inner + (outer - inner) * (np.arange(5) + 0.5) / 5, low + np.arange(0.2, 2, 0.4)
    )
    by_mag = np.interp(mag, MAGS, shipped_losses().cluster_counts()[cluster] / np.diff(EDGES))
    weight = radius * known.light(np.array(cluster), radius) * by_mag
    stars = {"ra": known.ra[cluster], "dec": known.dec[cluster] + radius.ravel() / 60, G: mag.ravel()}
    return pd.DataFrame(stars).assign(weight=weight.ravel() / weight.sum())


def hubble_cells():
    """Fabricius et al. (2021), Table A.1."""
    cells = pd.read_csv(DATA / "published" / "completeness_in_globulars.csv")
    cells = cells.melt(["cluster", "region"], var_name="G", value_name="theirs").dropna()
    names = cells["cluster"].replace({"NGC0*": "NGC ", "PAL0": "Pal ", "LYN0": "Lynga "}, regex=True)
    return cells.assign(index=names.map(list(clusters().name).index), low=cells["G"].str[1:3].astype(int))


def against_hubble(predictor):
    cells, ours = hubble_cells(), ["p_published", "p_parallax", "p_selected"]
    stars = pd.concat(map(stars_like, cells["index"], cells["region"], cells["low"]), keys=cells.index)
    found = predictor.catalogue(stars[["ra", "dec", G]])
    found["p_selected"] = gaiastate.SelectionFunction(WITH_A_COLOUR)(stars[["ra", "dec", G]])["p_selected"]
    for name in (*ours, "extrapolated"):
        cells[name] = 100 * (stars["weight"] * np.asarray(found[name])).groupby(level=0).sum()
    print(f"{cells['cluster'].nunique()} clusters, in percent")
    show(cells.groupby("G")[["theirs", *ours, "extrapolated"]].mean().T, 0)
    largest = cells.query("cluster in ('NGC5139', 'NGC0104')")
    for cluster, own in largest.query("region == 'core'").groupby("cluster"):
        print(f"{cluster}, core")
        show(own.set_index("G")[["theirs", *ours]].T, 0)
    apart = cells[ours].sub(cells["theirs"], axis=0)
    print(f"{len(cells)} cells; ours less theirs")
    show(pd.DataFrame({"mean": apart.mean(), "mean size": apart.abs().mean(), "most": apart.max()}), 1)
    return check("least % flagged within 2.2′ of ω Cen and 47 Tuc", largest["extrapolated"].min(), 99.9, 101)


def against_dr2_pairs(predictor):
    """Brandeker & Cataldi (2019), for DR2: where half of the companions at G = 19 are published."""
    theirs = pd.read_csv(DATA / "published" / "close_pairs_dr2.csv").set_index("delta_g")
    apart, ours = np.geomspace(0.41, 15, 80), {}
    for contrast in theirs.index:
        primary = {"ra": [45.0], "dec": [0.0], G: [19.0 - contrast]}
        p = np.asarray(predictor.catalogue(45, apart / 3600, mag=19, neighbours=primary)["p_published"])
        ours[contrast] = np.interp([0.1, 0.5, 0.9], p / p[-1], apart, left=np.nan)
    table = theirs[["arcsec_10pct", "arcsec_50pct", "arcsec_90pct"]].join(
        pd.DataFrame(ours, ["our 10%", "our 50%", "our 90%"]).T
    )
    show(table.assign(ratio=table["our 50%"] / table["arcsec_50pct"]))


def pairs_in_the_bulge():
    """The fields that the archive cut short, which the pairs' fit leaves out. Wide pairs give the level."""
    pairs, area = close_pairs(uncut_rows().query("kind == 'cone_top2000'")), np.diff(SEPARATIONS**2)
    middles = np.sqrt(SEPARATIONS[1:] * SEPARATIONS[:-1])
    close, wide = middles < 1.5, (middles > 3) & (middles < 5)
    contrast = pairs["contrast"].to_numpy()[wide[pairs["ring"]], None]
    resolved = shipped_losses().resolved(middles, contrast)
    expected = (resolved @ (area * close) / (resolved @ (area * wide))).sum()
    seen = close[pairs["ring"]].sum()
    return check(f"{seen:,} pairs within 1.5″ in the bulge, over the expected", seen / expected, 0.8, 1.25)


def main():
    predictor, (rings, start) = gaiastate.Predictor(), real_rings()
    results = [
        ground_survey(predictor),
        held_out_clusters(rings, start),
        rows_in_clusters(predictor, rings),
        against_hubble(predictor),
        pairs_in_the_bulge(),
    ]
    against_dr2_pairs(predictor)
    return 0 if all(results) else "MISS"


if __name__ == "__main__":
    sys.exit(main())
