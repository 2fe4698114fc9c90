"""The posterior of `full` with none of the package's code, for flags on two CCD rows and in two bins.

The seven chains that act on such flags are summed out together, as one chain of 128 states. The curves are
explicit, and nutpie samples them with the hyperparameters. Every coordinate is standard normal a priori.
"""

import numpy as np
import nutpie
import nutpie.compiled_pyfunc
import pymc as pm
from numba import njit
from scipy.signal import lfilter
from scipy.special import ndtr

from tests.exact_posterior import BINS, NAMES, ROOT, SPREAD
from tests.synthetic import LENGTHS, REAL

# Priors about the real fits: each time scale's median and log-sd, and each population's mean and sd.
SCALES = {name: (REAL[name], 0.6) for name in ("q", "r", "short_q", "brief_q", "row_q", "row_r", "burst_q")}
MEAN, MEAN_SD = (
    np.array([REAL["level"], np.log(REAL["sd"]), np.log(REAL["timescale"])]),
    np.array([0.25, 0.25, 0.4]),
)
EFFECT_SD = 0.05
HYPER = len(SCALES) + 6 + 3 * BINS
FAMILIES = ("", "short_", "brief_", "row_", "row_", "burst_", "burst_")  # of the seven chains


def priors(covariates=0):
    """The same priors, for `build_model`."""
    scales = {name: pm.LogNormal.dist(np.log(median), sigma) for name, (median, sigma) in SCALES.items()}
    scales |= {"effect": pm.Normal.dist(0, EFFECT_SD, shape=covariates)} if covariates else {}
    return scales | {
        f"{name}_mean": pm.Normal.dist(m, s) for name, m, s in zip(NAMES, MEAN, MEAN_SD, strict=True)
    }


def hyperparameters(u):
    """By name, from the first HYPER coordinates."""
    values = {
        name: median * np.exp(sigma * z)
        for (name, (median, sigma)), z in zip(SCALES.items(), u, strict=False)
    }
    mean, spread = MEAN + MEAN_SD * u[7:10], SPREAD * np.exp(0.35 * u[10:13])
    per_bin = mean[:, None] + spread[:, None] * (u[13:HYPER].reshape(3, BINS) @ ROOT.T)
    for k, name in enumerate(NAMES):
        values |= {name: per_bin[k], f"{name}_mean": mean[k], f"{name}_spread": spread[k]}
    return values | {"sd": np.exp(per_bin[1]), "timescale": np.exp(per_bin[2])}


@njit(fastmath=True, error_model="numpy")
def _sum_out(chain, closes, begin, finish, mask, chance):
    """Run the operations forwards and backwards: the log-likelihood, its slopes, and each miss's P(gap).

    An operation steps one chain, and may close it on a detection; or, with chain -1, it takes in a miss.
    """
    before, total = np.zeros((len(chain) + 1, 128)), 0.0
    before[0, 0], norms = 1.0, np.ones(len(chain))
    for i in range(len(chain)):
        old, new = before[i], before[i + 1]
        if chain[i] < 0:
            for s in range(128):
                new[s] = old[s] * (1.0 if s & mask[i] else chance[i])
            norms[i] = new.sum()
            new /= norms[i]
        else:
            bit = 1 << chain[i]
            for base in range(0, 128, 2 * bit):
                for s in range(base, base + bit):
                    flow = old[s] * begin[i] - old[s + bit] * finish[i]
                    new[s], new[s + bit] = old[s] - flow, 0.0 if closes[i] else old[s + bit] + flow
    total = np.log(norms).sum() + np.log(before[-1].sum())
    after, slopes = np.full(128, 1 / before[-1].sum()), np.zeros((4, len(chain)))
    for i in range(len(chain) - 1, -1, -1):
        old = before[i]
        if chain[i] < 0:
            for s in range(128):
                after[s] /= norms[i]
                slopes[3, i] += old[s] * after[s] * (s & 7 > 0)
                if not s & mask[i]:
                    slopes[2, i] += old[s] * after[s]
                    after[s] *= chance[i]
        else:
            bit = 1 << chain[i]
            for base in range(0, 128, 2 * bit):
                for s in range(base, base + bit):
                    on, off = after[s], 0.0 if closes[i] else after[s + bit]
                    slopes[0, i] += old[s] * (off - on)
                    slopes[1, i] += old[s + bit] * (on - off)
                    after[s], after[s + bit] = on + begin[i] * (off - on), off + finish[i] * (on - off)
    return total, slopes


class ExactFull:
    """Flags' times should be whole ticks, so that few intervals differ. `z` is (flag, covariate)."""

    def __init__(self, flags, z=None):
        z = np.zeros((len(flags.t), 0)) if z is None else z
        low, high = (z.mean(axis=0, where=side) for side in (z < z.mean(axis=0), z > z.mean(axis=0)))
        # The slope of log f by each effect, while that is negative and while it is positive.
        slopes = np.array([np.maximum(z - low, 0), np.minimum(z - high, 0)])
        self.of_hits, self.of_misses = slopes[:, flags.detected].sum(axis=1), slopes[:, ~flags.detected]
        self.bins, self.bin = np.unique(flags.mag_bin, return_inverse=True)
        row, self.missed = np.unique(flags.site % 7, return_inverse=True)[1], np.flatnonzero(~flags.detected)
        self.cell = (4 * flags.t).astype(int) - int(4 * flags.t[0])
        self.hits = np.zeros((2, self.cell[-1] + 1))
        np.add.at(self.hits, (self.bin[flags.detected], self.cell[flags.detected]), 1)
        members = [np.arange(len(row))] * 3 + [
            np.flatnonzero(label == k) for label in (row, self.bin) for k in (0, 1)
        ]
        operations, calm = [], []
        for chain, own in enumerate(members):
            dt, seen = np.diff(flags.t[own], prepend=-1e6).round(9), flags.detected[own]
            quiet = seen & np.append(True, seen[:-1])
            calm += [(chain, *pair) for pair in zip(*np.unique(dt[quiet], return_counts=True), strict=True)]
            operations += [
                (i, 0, chain, s, d, 0) for i, s, d in zip(own[~quiet], seen[~quiet], dt[~quiet], strict=True)
            ]
        operations += [(i, 1, -1, 0, 1.0, 7 + (8 << row[i]) + (32 << self.bin[i])) for i in self.missed]
        _, _, self.chain, self.closes, self.dt, self.mask = map(
            np.array, zip(*sorted(operations), strict=True)
        )
        self.calm = tuple(map(np.array, zip(*calm, strict=True)))

    def forward(self, u):
        h, z = hyperparameters(u), u[HYPER : HYPER + self.hits.size].reshape(2, -1)
        h["effect"] = EFFECT_SD * u[HYPER + self.hits.size :]
        keep, sd = np.exp(-0.25 / h["timescale"][self.bins]), h["sd"][self.bins, None]
        fresh = np.where(np.arange(z.shape[1]) > 0, np.sqrt(1 - keep**2)[:, None], 1)
        unit = np.array([lfilter([1], [1, -k], row) for k, row in zip(keep, fresh * z, strict=True)])
        x = h["level"][self.bins, None] * np.hypot(1, sd) + sd * unit
        q, r = (np.array([(h | LENGTHS)[family + name] for family in FAMILIES]) for name in "qr")
        (begin, finish), chance = self.switching(q, r, self.chain, self.dt)[:2], np.ones(len(self.chain))
        kept = self.covariate_terms(h["effect"])[2]
        chance[self.chain < 0] = 1 - kept + kept * ndtr(-x[self.bin[self.missed], self.cell[self.missed]])
        return (
            h,
            z,
            keep,
            fresh,
            unit,
            x,
            q,
            r,
            *_sum_out(self.chain, self.closes, begin, finish, self.mask, chance),
        )

    def covariate_terms(self, effect):
        """The slopes of log f, summed over the detections and for each miss; and each miss's f."""
        of_hits, of_misses = (
            np.where(effect > 0, both[1], both[0]) for both in (self.of_hits, self.of_misses)
        )
        return of_hits, of_misses, np.exp(of_misses @ effect)

    @staticmethod
    def switching(q, r, chain, dt):
        """P(begin) and P(finish), then the slopes of each by log q and by log r."""
        q, r = q[chain], r[chain]
        share, faded = r / (q + r), -np.expm1(-dt / q - dt / r)
        by_share, by_faded = share * (1 - share) * np.array([[-1], [1]]), (faded - 1) * dt / np.array([q, r])
        slopes = by_share * faded + share * by_faded, (1 - share) * by_faded - by_share * faded
        return share * faded, (1 - share) * faded, *slopes

    def density(self, u):
        """The log-density and its gradient. A wrong gradient would slow NUTS, but not bias it."""
        with np.errstate(all="ignore"):
            h, z, keep, fresh, unit, x, q, r, total, slopes = self.forward(u)
            chain, dt, count = self.calm
            begin, _, by_calm, _ = self.switching(q, r, chain, dt)
            total += count @ np.log1p(-begin) + np.sum(self.hits * np.log(ndtr(x)))
            by_begin, by_finish = self.switching(q, r, self.chain, self.dt)[2:]
            parts = np.hstack([by_begin * slopes[0] + by_finish * slopes[1], -by_calm * count / (1 - begin)])
            by_q, by_r = (np.bincount(np.append(self.chain, chain) % 7, part, 7) for part in parts)
            by_scales = [by_q[0], by_r[0], by_q[1], by_q[2], by_q[3:5].sum(), by_r[3:5].sum(), by_q[5:].sum()]

            of_hits, of_misses, kept = self.covariate_terms(h["effect"])
            at, by_chance = (self.bin[self.missed], self.cell[self.missed]), slopes[2, self.chain < 0] * kept
            total += of_hits @ h["effect"]
            by_effect = EFFECT_SD * (of_hits - by_chance * ndtr(x[at]) @ of_misses)

            by_x = self.hits / ndtr(x)
            np.subtract.at(by_x, at, by_chance)
            by_x *= np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
            sd, level = h["sd"][self.bins], h["level"][self.bins]
            back = sd[:, None] * [
                lfilter([1], [1, -k], row[::-1])[::-1] for k, row in zip(keep, by_x, strict=True)
            ]
            by_keep = (back[:, 1:] * (unit[:, :-1] - keep[:, None] * z[:, 1:] / fresh[:, 1:])).sum(axis=1)
            by_bin, stretch = np.zeros((3, BINS)), np.hypot(1, sd)
            by_sd = sd * ((by_x * unit).sum(axis=1) + by_x.sum(axis=1) * level * sd / stretch)
            by_bin[:, self.bins] = by_x.sum(axis=1) * stretch, by_sd, -by_keep * keep * np.log(keep)
            mean, spread = (np.array([h[f"{n}_{part}"] for n in NAMES]) for part in ("mean", "spread"))
            excess = np.array([h[n] for n in NAMES]) - mean[:, None]
            by_population = MEAN_SD * by_bin.sum(axis=1), 0.35 * (by_bin * excess).sum(axis=1)
            by_rest = (spread[:, None] * by_bin @ ROOT).ravel(), (back * fresh).ravel(), by_effect
            return total - u @ u / 2, np.concatenate(
                [0.6 * np.array(by_scales), *by_population, *by_rest]
            ) - u

    def sample(self, draws, seed):
        """Draws by name: the hyperparameters, `x` by bin and revolution, and each miss's P(`gap`)."""
        size = HYPER + self.hits.size + self.of_hits.shape[1]
        model = nutpie.compiled_pyfunc.from_pyfunc(
            size,
            lambda: self.density,
            lambda *_: lambda u: {"u": u.copy()},
            [np.dtype("f8")],
            [(size,)],
            ["u"],
        )
        trace = nutpie.sample(model, draws=draws, tune=250, chains=1, cores=1, seed=seed, progress_bar=False)
        rows = []
        for u in trace["posterior"]["u"].to_numpy().reshape(-1, size):
            h, *_, x, _, _, _, slopes = self.forward(u)
            rows.append(h | {"x": x, "gap": slopes[3, self.chain < 0]})
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
