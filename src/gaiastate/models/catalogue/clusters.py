"""The light of the Milky Way's globular clusters, from the catalogue of Harris 1996 (2010 edition).

Each has King's (1962) profile, for a core radius r_c and a tidal radius r_t = r_c 10^c:

    Σ(r) = k (1 / √(1 + r² / r_c²) − 1 / √(1 + r_t² / r_c²))²

The central brightness and the total magnitude each imply a k, and we take the geometric mean of the two.
"""

import csv
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gaiastate.spacecraft.directions import unit_vectors

CLUSTERS_FILE = Path(__file__).parent / "data" / "globular_clusters.csv"
A_V, A_G = 3.1, 2.6  # magnitudes of extinction for each of E(B − V); in G, for an old population

_ARCMIN = np.radians(1 / 60)


class Clusters(NamedTuple):
    """The clusters that have a profile. Radii are in arcminutes.

    Attributes:
        scale: k, in units of a star of absolute magnitude M_V = 0 for each square arcminute.
        modulus: G − M_G of the cluster's stars, extinction included.
    """

    name: np.ndarray
    ra: np.ndarray
    dec: np.ndarray
    core: np.ndarray
    tidal: np.ndarray
    scale: np.ndarray
    modulus: np.ndarray

    def light(self, cluster: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Σ at some distances from the centres of the clusters with these indices."""
        here, edge = (1 / np.hypot(1, r / self.core[cluster]) for r in (radius, self.tidal[cluster]))
        return self.scale[cluster] * np.maximum(here - edge, 0) ** 2


@cache
def clusters() -> Clusters:
    """The shipped catalogue, less the two clusters for which it has no size or no brightness."""
    with CLUSTERS_FILE.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))

    def column(name: str) -> np.ndarray:
        return np.array([float(row[name] or "nan") for row in rows])

    core, ratio = column("core_radius_arcmin"), 10 ** column("concentration")
    root = np.hypot(1, ratio)
    total = np.pi * core**2 * (2 * np.log(root) - 4 * (root - 1) / root + (ratio / root) ** 2)  # for k = 1
    by_total = column("v_total") + 2.5 * np.log10(total)
    by_centre = column("mu_v_central") + 2.5 * np.log10((1 - 1 / root) ** 2 / 3600)
    mag = np.where(np.isnan(by_centre), by_total, (by_total + by_centre) / 2)
    modulus, reddening = 5 * np.log10(100 * column("distance_kpc")), column("ebv")
    scale = 10 ** (0.4 * (modulus + A_V * reddening - mag))
    names = np.array([row["name"] for row in rows])
    found = names, column("ra"), column("dec"), core, core * ratio, scale, modulus + A_G * reddening
    return Clusters._make(part[np.isfinite(scale)] for part in found)


def cluster_light(ra: np.ndarray, dec: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair of a place and a cluster whose tidal radius holds it: their indices, and Σ there."""
    known = clusters()
    near = np.flatnonzero(_near_clusters()[(dec + 90).astype(np.intp), (ra % 360).astype(np.intp) % 360])
    cosines = unit_vectors(ra[near], dec[near]) @ _centres().T
    place, cluster = np.nonzero(cosines > np.cos(known.tidal * _ARCMIN))
    radius = np.arccos(np.minimum(cosines[place, cluster], 1)) / _ARCMIN
    return near[place], cluster, known.light(cluster, radius)


@cache
def _centres() -> np.ndarray:
    return unit_vectors(clusters().ra, clusters().dec)


@cache
def _near_clusters() -> np.ndarray:
    """Whether a cluster may reach each whole degree of (dec + 90, ra). It spares most stars the search."""
    known, near = clusters(), np.zeros((181, 360), bool)
    for ra, dec, reach in zip(known.ra, known.dec, known.tidal / 60, strict=True):
        wide = reach / np.cos(np.radians(abs(dec) + reach))
        columns = np.arange(int(ra - wide + 360), int(ra + wide + 360) + 1) % 360
        near[int(dec + 90 - reach) : int(dec + 90 + reach) + 1, columns] = True
    return near
