"""Shared dips are found where there are some, and not elsewhere. Simulated flags, and no sampling."""

import sys

import numpy as np

from benchmarks.checks import check
from gaiastate.data_prep.simulation.truth import draw_truth
from gaiastate.fits.held.dips import fit_dips
from gaiastate.models.focal_plane.profile import flat_profile
from gaiastate.models.options import MODELS
from tests.exact_full import HYPER, hyperparameters
from tests.synthetic import START, draw_full, plain_flags

A_DAY = 630  # flags, as the real RR Lyrae stars give


def fitted(flags):
    return fit_dips(flags, MODELS["full"], flat_profile()).factor(flags)


def without_dips(seed):
    """The share of flags given a dip in a survey from the prior, as in validate_posterior.py."""
    rng = np.random.default_rng(1000 + seed)
    true, busiest = hyperparameters(rng.standard_normal(HYPER)), rng.integers(19)
    shares, t = 0.6 ** np.abs(np.arange(19) - busiest), np.sort(rng.uniform(START, START + 60, 38_000))
    flags = plain_flags(t, rng.choice(19, len(t), p=shares / shares.sum()), True, rng)
    return np.mean(fitted(draw_full(rng, flags, true)[0]) < 1)


def with_dips(seed):
    """The detections lost to the simulator's dips: in all, and where a dip is found."""
    rng, days = np.random.default_rng(seed), (60, 200, 400)[seed % 3]
    truth = draw_truth("dr3", START, START + days, 1, rng)
    t = np.sort(rng.uniform(START, START + days, A_DAY * days))
    t = t[~truth.in_gap(t)]
    bins = rng.integers(19, size=len(t))
    true, usual = truth.efficiency_at(t, bins), np.median(truth.efficiency.iloc[:, 1:], axis=0)[bins]
    # Beside the dips, the faint bins' slow waves can lose a quarter, but never a half.
    lost = np.where(true < usual / 2, usual - true, 0)
    return lost.sum(), lost[fitted(plain_flags(t, bins, rng.random(len(t)) < true, rng)) < 1].sum()


def main():
    shares = np.array([without_dips(seed) for seed in range(300)])
    lost, found = np.sum([with_dips(seed) for seed in range(30)], axis=0)
    print(f"  false dips cover {shares.mean():.2%} of the flags on average, and {shares.max():.1%} at most")
    return all(
        [
            check("of 30 surveys without dips, those given one", np.count_nonzero(shares[:30]), 0, 2),
            check("of 300", np.count_nonzero(shares), 0, 20),
            check("of the losses in deep dips, the share in a dip that is found", found / lost, 0.9, 1),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
