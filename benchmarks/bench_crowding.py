"""What crowding adds to the CPU time of predictions, each as a ratio to the same call in this run.

PYTHONPATH=. python benchmarks/bench_crowding.py
"""

import sys

import numpy as np
from bench_predict import random_stars, timed
from checks import check

import gaiastate
from gaiastate.models.catalogue.clusters import clusters
from gaiastate.models.catalogue.crowding import crowding, in_core
from gaiastate.models.catalogue.neighbours import Neighbours

N_STARS, N_ROWS, N_NEIGHBOURS = 20_000, 4000, 200_000


def cpu(work):
    return timed(work, repeats=3)[0][1]


def main():
    predictor, rng, (ra, dec, mag) = gaiastate.Predictor(), np.random.default_rng(0), random_stars(N_STARS)
    plain = cpu(lambda: predictor.transits(ra, dec, mag=mag))
    passed = check(
        "finding cores over `predict`, whole sky", cpu(lambda: in_core(ra, dec, mag)) / plain, 0, 0.01
    )
    members = np.resize(clusters().ra, N_STARS), np.resize(clusters().dec, N_STARS), mag
    print(f"  the same with every star in a cluster: {cpu(lambda: in_core(*members)) / plain:.3f}")

    rows = (
        rng.uniform(270, 270.3, N_NEIGHBOURS),
        rng.uniform(-20.3, -20, N_NEIGHBOURS),
        np.resize(mag, N_NEIGHBOURS),
    )
    stars, neighbours = [part[:N_ROWS] for part in rows], Neighbours(*rows)
    catalogue = cpu(lambda: predictor.catalogue(*stars[:2], mag=stars[2]))
    print(f"  crowding over `catalogue`: {cpu(lambda: crowding(*stars)) / catalogue:.3f}")
    print(f"  with neighbours: {cpu(lambda: crowding(*stars, neighbours)) / catalogue:.3f}")
    return 0 if passed else "MISS"


if __name__ == "__main__":
    sys.exit(main())
