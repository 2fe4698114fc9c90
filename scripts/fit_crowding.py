"""Fit the losses to crowding (models/catalogue/losses.py) to the real rows in $GAIASTATE_DATA.

    python scripts/fit_crowding.py

Unpublished stars are never seen, so both losses come from what is missing among the published ones.

- Close pairs. In complete fields, chance pairs are spread evenly over the area around a source, and binaries
  add a power law. What falls short of the two, by separation and contrast, was not resolved.
- Windows. A cluster has one luminosity function at all radii, so the thinning of its faint end towards the
  centre is loss. Most rows around clusters were chosen to have a parallax. The share of published rows that
  have one is therefore fitted too, to uncut fields, five of them in clusters.

Errors are a jackknife's over groups of whole fields, with the scatter between clusters added.
"""

import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.special import expit, xlogy

from gaiastate.models.catalogue.clusters import clusters
from gaiastate.models.catalogue.losses import (
    CONTRAST_KNOTS,
    EDGES,
    LOSSES_FILE,
    MAGS,
    MAP_KNOTS,
    Losses,
    brighter_than,
)
from gaiastate.models.catalogue.sky import hats, source_density
from gaiastate.spacecraft.directions import sky_angles, unit_vectors

DATA = Path(os.environ.get("GAIASTATE_DATA", Path(__file__).parents[2] / "shared" / "data")) / "catalogue"
G, FOLDS, ARCMIN = "phot_g_mean_mag", 5, np.radians(1 / 60)
SEPARATIONS = np.geomspace(0.3, 12, 33)  # arcseconds
RINGS = np.append(0, np.geomspace(0.12, 30, 18))  # arcminutes
MISFIT = 0.15  # the relative error of a ring's count that the model cannot be expected to better
OWN_PRIOR = np.array([0.3, 0.4, 0.1, 0.25])  # sd of a cluster's log light, log field, its tilt, log capacity
PARALLAX_TERMS = hats(MAGS, [14, 18, 19.75, 20.25, 20.75])
GUESS = {
    "luminosity": [-6, -3.5, -2, -1, -0.7, 1, 2, 3, 3],
    "log_capacity": [6.5, 6.5, 6.5],
    "windows": [4, 1],
    "parallax": [5, 5, 5, 4, 1, -2, 0],
}


def uncut_rows() -> pd.DataFrame:
    """The rows of all cones, whether complete or cut short by the archive."""
    columns = ["source_id", "ra", "dec", G, "parallax", "field", "kind"]
    rows = pd.concat(
        pd.read_parquet(DATA / f"{name}.parquet", columns=columns) for name in ("dr3", "dr3_fields")
    )
    return rows[rows["kind"].str.startswith("cone")].dropna(subset=G).drop_duplicates("source_id")


def field_shapes() -> np.ndarray:
    """`Losses.field`, from the whole sky's counts. Stars brighter than G = 16 continue the slope there."""
    counts = pd.read_parquet(DATA / "dr3_density.parquet").drop(columns="healpix").to_numpy()
    density = np.log10(counts[:, 3] / (41252.96 / len(counts)))
    weights = hats(density, MAP_KNOTS)
    logs = weights.T @ np.log(counts / counts[:, [3]]) / weights.sum(axis=0)[:, None]
    faint = PchipInterpolator([16, 17, 18, 19, 20, 21, EDGES[-1]], logs, axis=1)(np.maximum(EDGES, 16))
    slope = np.maximum(logs[:, [1]] - logs[:, [0]], 0.7)
    return np.log(np.diff(np.exp(faint + slope * np.minimum(EDGES - 16, 0)), axis=1))


def close_pairs(rows: pd.DataFrame) -> pd.DataFrame:
    """Every pair in each field: the fainter one's G, the contrast, the bin of separation and the density."""
    parts = []
    for index, (_, own) in enumerate(rows.groupby("field")):
        points, mag = unit_vectors(own["ra"], own["dec"]) * 60 / ARCMIN, own[G].to_numpy()
        i, j = KDTree(points).query_pairs(SEPARATIONS[-1], output_type="ndarray").T
        ring = np.searchsorted(SEPARATIONS, np.linalg.norm(points[i] - points[j], axis=1)) - 1
        pairs = {"mag": np.maximum(mag[i], mag[j]), "contrast": np.abs(mag[i] - mag[j]), "ring": ring}
        parts.append(pd.DataFrame(pairs).assign(density=np.log(len(i) / len(own)), fold=index % FOLDS))
    return pd.concat(parts).query("ring >= 0")


def fit_pairs(pairs: pd.DataFrame) -> np.ndarray:
    """log s₅₀ at the knots, then the sharpness: the likeliest, given each class's number of pairs."""
    classes = pairs.groupby([pairs["mag"] // 1, pairs["contrast"] // 0.5, pairs["density"] // 0.7])
    mag, contrast, density = classes[["mag", "contrast", "density"]].mean().to_numpy().T[..., None]
    counts = np.zeros((classes.ngroups, len(SEPARATIONS) - 1))
    np.add.at(counts, (classes.ngroup(), pairs["ring"]), 1)
    log_s, area = np.log(SEPARATIONS[1:] * SEPARATIONS[:-1]) / 2, np.diff(SEPARATIONS**2)

    def deviances(x: np.ndarray) -> np.ndarray:
        *log_radius, sharpness, level, by_mag, by_contrast, slope = x
        binaries = np.exp(level + by_mag * (mag - 19) + by_contrast * contrast - density - slope * log_s)
        resolved = expit(sharpness * (log_s - np.interp(contrast, CONTRAST_KNOTS, log_radius)))
        expected = area * (1 + binaries) * resolved
        expected *= counts.sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)
        deviance = np.maximum(2 * (xlogy(counts, counts / expected) - counts + expected), 0)
        return (np.sign(counts - expected) * np.sqrt(deviance)).ravel()

    guess = np.append(0.2 * CONTRAST_KNOTS - 0.8, [8, 0, -0.5, 0, 2])
    return least_squares(deviances, guess, ftol=1e-6).x[: len(CONTRAST_KNOTS) + 1]


class Rings(NamedTuple):
    """Rows counted by bin of G in rings around clusters. A field with no cluster is one ring with no light.

    Attributes:
        area: In square arcminutes; NaN for uncut rows, whose counts serve only as shares.
        with_parallax, published: (ring, bin). The second is 0 where only the first is known.
    """

    cluster: np.ndarray
    radius: np.ndarray
    light: np.ndarray
    density: np.ndarray
    area: np.ndarray
    with_parallax: np.ndarray
    published: np.ndarray

    def select(self, keep: np.ndarray) -> "Rings":
        return Rings._make(part[keep] for part in self)


def nearest_cluster(rows: pd.DataFrame) -> tuple[int, np.ndarray, float]:
    """The cluster nearest to a cone, its distance from each row, and how far around it the cone is whole."""
    points, centres = unit_vectors(rows["ra"], rows["dec"]), unit_vectors(clusters().ra, clusters().dec)
    middle = unit_vectors(*sky_angles(points.min(axis=0) + points.max(axis=0)))
    cluster = int(np.argmax(centres @ middle))
    radii, from_middle = (np.linalg.norm(points - p, axis=1) / ARCMIN for p in (centres[cluster], middle))
    return cluster, radii, from_middle.max() - 2 * np.linalg.norm(centres[cluster] - middle) / ARCMIN


def count_rings(around_clusters: pd.DataFrame, uncut: pd.DataFrame) -> Rings:
    """The rings of the complete cones of rows with a parallax, and of the uncut fields."""
    found = []
    for _, rows in [*around_clusters.dropna(subset=G).groupby("field"), *uncut.groupby("field")]:
        (cluster, radii, whole), is_uncut = nearest_cluster(rows), "parallax" in rows
        edges = RINGS[whole >= RINGS]
        if is_uncut:
            edges = RINGS[::2] if radii.min() < 0.5 else np.array([0, 1e5])
        if len(edges) < 2:  # the cone is of a cluster that Harris lacks
            continue
        density = source_density(rows["ra"].to_numpy()[:1], rows["dec"].to_numpy()[:1])[0]
        solved = rows["parallax"].notna() if is_uncut else None
        counts = [np.histogram2d(radii, rows[G], [edges, EDGES], weights=w)[0] for w in (solved, None)]
        for inner, outer, with_parallax, published in zip(edges, edges[1:], *counts, strict=False):
            radius = np.sqrt((inner**2 + outer**2) / 2)
            light = clusters().light(np.array(cluster), radius)
            area = np.nan if is_uncut else np.pi * (outer**2 - inner**2)
            if not is_uncut or published.sum() >= 50:
                found.append((cluster, radius, light, density, area, with_parallax, published * is_uncut))
    return Rings._make(map(np.array, zip(*found, strict=True)))


class WindowFit(NamedTuple):
    """The constants, the coefficients of `parallax_share`, and each cluster's departures in `OWN_PRIOR`."""

    losses: Losses
    parallax: np.ndarray
    own: np.ndarray

    def typical(self) -> "WindowFit":
        """The same with no departures, which is all that is shipped."""
        return self._replace(own=np.zeros_like(self.own))


def parallax_share(coefficients: np.ndarray, stars: np.ndarray, published: np.ndarray) -> np.ndarray:
    """Among published rows (place, bin): logistic in G, the brighter stars and all published sources."""
    *by_mag, by_brighter, by_all = coefficients
    crowded = (
        by_brighter * np.log1p(brighter_than(stars) / 30) + by_all * np.log1p(published.sum(1) / 30)[:, None]
    )
    return expit(PARALLAX_TERMS @ by_mag + crowded) * (MAGS < 21)


def expected_rows(fit: WindowFit, rings: Rings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Published rows (ring, bin) in a square arcminute, their share with a parallax, and the windows' τ."""
    losses, (light, level, tilt, capacity) = fit.losses, fit.own[rings.cluster].T[..., None]
    in_map, known = losses.field_counts(rings.density), clusters()
    field = in_map * np.exp(level + tilt * (np.maximum(MAGS, 16) - 19))
    members = losses.cluster_counts()[rings.cluster] * rings.light[:, None] * np.exp(light)
    log_capacity = losses.log_capacity_at(known.ra, known.dec)[rings.cluster] + capacity[:, 0]
    loss = losses.window_loss(field + members, in_map, log_capacity)
    published = losses.published(field + members * losses.detectable(rings.density), loss, in_map)
    return published, parallax_share(fit.parallax, field + members, published), loss


def steady_count(count: np.ndarray) -> np.ndarray:
    """Anscombe's transform, for a count whose variance is N + (`MISFIT` N)²."""
    return 2 / MISFIT * np.arcsinh(MISFIT * np.sqrt(count + 0.375))


def steady_share(count: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The same for a binomial count. Fields differ, so none weighs more than 300 rows."""
    return 2 * np.sqrt(np.minimum(total, 300)) * np.arcsin(np.sqrt((count + 0.375) / (total + 0.75)))


def misfits(fit: WindowFit, rings: Rings) -> np.ndarray:
    """Residuals (row, bin) of unit variance: the rings' counts, then the uncut ones' shares with a parallax.

    The last bin is left out, since it has no parallaxes and some fields stop short of it.
    """
    published, share, _ = (part[:, :-1] for part in expected_rows(fit, rings))
    uncut, seen = np.isnan(rings.area), rings.with_parallax[:, :-1].copy()
    expected, total = rings.area[:, None] * published * share, rings.published[uncut, :-1]
    shares = steady_share(seen[uncut], total) - steady_share(share[uncut] * total, total)
    scale = total.sum(axis=1) / (published[uncut].sum(axis=1) + 1e-9)
    seen[uncut], expected[uncut] = total, published[uncut] * scale[:, None]
    return np.vstack([steady_count(seen) - steady_count(expected), shares])


def fit_windows(rings: Rings, start: WindowFit) -> WindowFit:
    """Robust least squares, with wide priors around `GUESS`."""
    losses, guess, present = start.losses, np.concatenate(list(GUESS.values())), np.unique(rings.cluster)
    ends = np.cumsum([len(part) for part in GUESS.values()])

    def unpack(x: np.ndarray) -> WindowFit:
        luminosity, log_capacity, (power, fading), parallax, rest = np.split(x, ends)
        own = np.zeros_like(start.own)
        own[present] = rest.reshape(len(present), -1)
        changed = {"luminosity": luminosity, "log_capacity": log_capacity, "power": power, "fading": fading}
        return WindowFit(losses._replace(**changed), parallax, own)

    def residuals(x: np.ndarray) -> np.ndarray:
        fit = unpack(x)
        priors = (fit.own[present] / OWN_PRIOR).ravel(), (x[: len(guess)] - guess) / 2
        return np.concatenate([misfits(fit, rings).ravel(), *priors])

    # A cluster's own parameters touch only its own residuals, so all clusters share a finite difference.
    of_rows = np.append(rings.cluster, rings.cluster[np.isnan(rings.area)]).repeat(len(MAGS) - 1)
    of_own = present.repeat(len(OWN_PRIOR))
    touched = np.concatenate([of_rows, of_own, np.full(len(guess), -1)])[:, None] == of_own
    pattern = sparse.hstack([np.ones((len(touched), len(guess))), sparse.csr_array(touched)])
    shared = losses.luminosity, losses.log_capacity, [losses.power, losses.fading], start.parallax
    x = np.concatenate([*shared, start.own[present].ravel()])
    options = {"loss": "soft_l1", "f_scale": 2, "x_scale": "jac", "ftol": 1e-6}
    return unpack(least_squares(residuals, x, jac_sparsity=pattern, **options).x)


def jackknife(estimates: list[np.ndarray]) -> np.ndarray:
    """The standard error, from estimates that each leave out one group."""
    return np.std(estimates, axis=0) * np.sqrt(len(estimates) - 1)


def first_guess(pairs: pd.DataFrame) -> WindowFit:
    """The field's counts and the close pairs, fitted, with a guess at the rest."""
    *log_radius, sharpness = fit_pairs(pairs)
    error = jackknife([fit_pairs(pairs[pairs["fold"] != fold])[:-1] for fold in range(FOLDS)])
    luminosity, log_capacity, (power, fading), parallax = map(np.array, GUESS.values())
    losses = Losses(
        field_shapes(), luminosity, log_capacity, power, fading, 0.0, np.array(log_radius), error, sharpness
    )
    return WindowFit(losses, parallax, np.zeros((len(clusters().name), len(OWN_PRIOR))))


def fold_of(cluster: np.ndarray) -> np.ndarray:
    """The group with which a cluster is left out."""
    return cluster % FOLDS


def window_losses(fit: WindowFit, rings: Rings) -> np.ndarray:
    """log τ (ring, bin) for the windows."""
    return np.log(expected_rows(fit, rings)[2] + 1e-30)


def fit_all(rings: Rings, start: WindowFit) -> tuple[WindowFit, list[WindowFit]]:
    """The fit to all rings, and the fits that each leave out one group of clusters.

    The spread is the root mean square, by cluster, of its own log τ less the one that the catalogue implies,
    where the mean of the two is near 0. The jackknife's variance there is added.
    """
    fit = fit_windows(rings, start)
    folds = [fit_windows(rings.select(fold_of(rings.cluster) != fold), fit) for fold in range(FOLDS)]
    own, plain = window_losses(fit, rings), window_losses(fit.typical(), rings)
    telling = (np.abs(own + plain) < 4) & (MAGS < 21) & (rings.light > 0)[:, None]
    error = jackknife([window_losses(other.typical(), rings) for other in folds])
    variance = pd.Series(((own - plain) ** 2 + error**2)[telling]).groupby(
        rings.cluster[telling.nonzero()[0]]
    )
    return fit._replace(losses=fit.losses._replace(spread=np.sqrt(variance.mean().mean()))), folds


def real_rings() -> tuple[Rings, WindowFit]:
    """The real rows' rings, and the fit's starting point."""
    uncut = uncut_rows()
    rings = count_rings(pd.read_parquet(DATA / "edr3_globulars.parquet"), uncut)
    return rings, first_guess(close_pairs(uncut[uncut["kind"] == "cone"]))


def main() -> None:
    """Write the file."""
    fit, _ = fit_all(*real_rings())
    lines = [
        f'"{name}": {json.dumps(np.round(value, 3).tolist())}' for name, value in fit.losses._asdict().items()
    ]
    LOSSES_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    print(*lines[1:], sep="\n")


if __name__ == "__main__":
    main()
