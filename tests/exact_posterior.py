"""The hierarchical posterior with none of the package's approximations, for small problems.

The latent process is explicit at every flag's own time, so there are no time cells and no moment matching.
The gap states are summed out flag by flag, and nutpie samples everything at once. The priors are written out
again here.
"""

import numpy as np
import nutpie
import nutpie.compiled_pyfunc
from numba import njit
from scipy.special import log_ndtr

BINS, RHO = 19, 0.8
NAMES = ("level", "log_sd", "log_timescale")
MEAN, MEAN_SD = np.array([1.2, -0.9, 0.3]), np.array([0.7, 0.6, 1.2])
SPREAD = np.array([0.4, 0.3, 0.6])
ROOT = np.linalg.cholesky(RHO ** np.abs(np.subtract.outer(np.arange(BINS), np.arange(BINS))))
HYPER = 8 + 3 * BINS  # every coordinate is standard normal under the prior


def hyperparameters(u):
    """By name, from the first HYPER coordinates."""
    mean, spread = MEAN + MEAN_SD * u[2:5], SPREAD * np.exp(0.35 * u[5:8])
    per_bin = mean[:, None] + spread[:, None] * (u[8:HYPER].reshape(3, BINS) @ ROOT.T)
    values = {"q": 3.0 * np.exp(1.2 * u[0]), "r": 0.05 * np.exp(1.2 * u[1])}
    for k, name in enumerate(NAMES):
        values |= {name: per_bin[k], f"{name}_mean": mean[k], f"{name}_spread": spread[k]}
    return values | {"sd": (1 + np.exp(-4 * per_bin[1])) ** -0.25, "timescale": np.exp(per_bin[2])}


@njit
def _process(z, previous, decay):
    x = z.copy()
    for i in range(len(z)):
        x[i] = decay[i] * x[previous[i]] + np.sqrt(1 - decay[i] ** 2) * z[i]
    return x


@njit
def _process_pullback(z, previous, decay, x, by_x):
    by_x, by_z, by_decay = by_x.copy(), np.empty(len(z)), np.empty(len(z))
    for i in range(len(z) - 1, -1, -1):
        fresh = np.sqrt(1 - decay[i] ** 2)
        by_z[i], by_decay[i] = by_x[i] * fresh, by_x[i] * (x[previous[i]] - decay[i] / fresh * z[i])
        by_x[previous[i]] += decay[i] * by_x[i]
    return by_z, by_decay


@njit
def _gaps(dt, detected, chance, q, r):
    """The log-likelihood and each flag's probability of a gap, by forward and backward passes."""
    n, share = len(dt), r / (q + r)
    moved = -np.expm1(-dt * (1 / q + 1 / r))
    belief, total, ahead = np.zeros(n), 0.0, np.zeros(n)
    for i in range(n):
        ahead[i] = belief[i - 1] + moved[i] * (share - belief[i - 1])
        both = ahead[i] * (not detected[i]) + (1 - ahead[i]) * chance[i]
        belief[i], total = ahead[i] * (not detected[i]) / both, total + np.log(both)
    for i in range(n - 2, -1, -1):
        leave = moved[i + 1] * (1 - share)
        belief[i] *= (1 - leave) * belief[i + 1] / ahead[i + 1] + leave * (1 - belief[i + 1]) / (
            1 - ahead[i + 1]
        )
    return total, belief


class Exact:
    def __init__(self, flags):
        self.bin, self.detected = flags.mag_bin.astype(int), flags.detected
        self.dt, self.previous = np.diff(flags.t, prepend=-1e9), np.arange(len(flags.t))
        for b in np.unique(self.bin):
            members = np.flatnonzero(self.bin == b)
            self.previous[members[1:]] = members[:-1]
        self.wait = np.where(self.previous < np.arange(len(flags.t)), flags.t - flags.t[self.previous], 1e9)

    def forward(self, u):
        h, sign = hyperparameters(u), 2.0 * self.detected - 1
        decay = np.exp(-self.wait / h["timescale"][self.bin])
        unit = _process(u[HYPER:], self.previous, decay)
        x = (h["level"] * np.hypot(1, h["sd"]))[self.bin] + h["sd"][self.bin] * unit
        chance = np.exp(log_ndtr(sign * x))
        return h, decay, unit, x, chance, *_gaps(self.dt, self.detected, chance, h["q"], h["r"])

    def density(self, u):
        """The log-density and its gradient. A wrong gradient would slow NUTS, but not bias it."""
        with np.errstate(all="ignore"):
            h, decay, unit, x, chance, total, gap = self.forward(u)
            by_x = (1 - gap) * (2.0 * self.detected - 1) * np.exp(-x * x / 2) / (np.sqrt(2 * np.pi) * chance)
            by_z, by_decay = _process_pullback(
                u[HYPER:], self.previous, decay, unit, by_x * h["sd"][self.bin]
            )
            sums = [np.bincount(self.bin, w, BINS) for w in (by_x, by_x * unit, by_decay * decay * self.wait)]
            stretch, sd = np.hypot(1, h["sd"]), h["sd"]
            by_sd = (sums[1] + sums[0] * h["level"] * sd / stretch) * sd * (1 - sd**4)
            by_bin = np.array([sums[0] * stretch, by_sd, sums[2] / h["timescale"]])
            mean, spread = (np.array([h[f"{n}_{part}"] for n in NAMES]) for part in ("mean", "spread"))
            excess = np.array([h[n] for n in NAMES]) - mean[:, None]
            nudged = [
                _gaps(self.dt, self.detected, chance, h["q"] * a, h["r"] * b)[0]
                for a, b in np.exp(1.2e-6 * np.eye(2))
            ]
            by_population = MEAN_SD * by_bin.sum(axis=1), 0.35 * (by_bin * excess).sum(axis=1)
            parts = (
                (np.array(nudged) - total) / 1e-6,
                *by_population,
                (spread[:, None] * by_bin @ ROOT).ravel(),
            )
            return total - u @ u / 2, np.concatenate([*parts, by_z]) - u

    def sample(self, draws, seed):
        """Draws by name: the hyperparameters, and each flag's `x` and probability of a `gap`."""
        size = HYPER + len(self.bin)
        model = nutpie.compiled_pyfunc.from_pyfunc(
            size,
            lambda: self.density,
            lambda *_: lambda u: {"u": u.copy()},
            [np.dtype("f8")],
            [(size,)],
            ["u"],
        )
        trace = nutpie.sample(model, draws=draws, tune=300, chains=2, cores=1, seed=seed, progress_bar=False)
        rows = []
        for u in trace["posterior"]["u"].to_numpy().reshape(-1, size):
            h, _, _, x, _, _, gap = self.forward(u)
            rows.append(h | {"x": x, "gap": gap})
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def discrepancies(flags, values, state, exact):
    """By quantity, the worst difference of means in exact sds, and the worst relative difference of sds."""
    worst = {}
    for name, ours in values.items():
        ours, theirs = ours.reshape(-1, *ours.shape[2:]), exact[name]
        if name in ("q", "r") or name.endswith("spread"):
            ours, theirs = np.log(ours), np.log(theirs)
        worst[name] = _worst(ours.mean(axis=0), ours.std(axis=0), theirs)
    at = np.abs(flags.t[:, None] - state.cell_times).argmin(axis=1), flags.mag_bin
    return worst | {"x": _worst(state.moments["x_mean"][at], state.moments["x_sd"][at], exact["x"])}


def _worst(mean, sd, exact):
    scale = exact.std(axis=0)
    return np.max(np.abs(mean - exact.mean(axis=0)) / scale), np.max(np.abs(sd / scale - 1))
