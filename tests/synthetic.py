"""Flags drawn from the model as it is defined, in continuous time and with no code of the package's."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gaiastate.models.covariates import Covariates
from gaiastate.models.flags import Flags
from gaiastate.spacecraft.magnitude_bins import BIN_EDGES
from gaiastate.storage.run_folder import RunFolder

START = 1800.0


def plain_flags(t, mag_bin, detected, rng=None):
    """Flags in the middle of a CCD, on random rows and stars."""
    n, rng = len(t), rng or np.random.default_rng(0)
    return Flags(
        t=np.asarray(t, dtype=float),
        mag_bin=np.broadcast_to(mag_bin, n).astype(np.int8),
        detected=np.broadcast_to(detected, n).astype(bool),
        star=rng.integers(0, 1 + n // 20, n),
        site=rng.integers(0, 14, n).astype(np.int8),
        offset=np.zeros(n, dtype=np.float32),
        offset_error=np.zeros(n, dtype=np.float32),
        cleaned=np.zeros(n, dtype=bool),
    )


def off_at(rng, t, q, r):
    """Whether a two-state chain with mean lengths q (on) and r (off) is off at each sorted time."""
    first_off = rng.random() < r / (q + r)
    pairs = int(20 + 3 * (t[-1] - t[0]) / (q + r))
    edges = t[0] + np.cumsum(rng.exponential([r, q] if first_off else [q, r], (pairs, 2)))
    return (np.searchsorted(edges, t) % 2 == 1) != first_off


def ornstein_uhlenbeck(rng, t, mean, sd, timescale):
    """The process at sorted times, starting from its stationary law."""
    x = rng.normal(0, sd, len(t))
    for i, decay in enumerate(np.exp(-np.diff(t) / timescale), start=1):
        x[i] = decay * x[i - 1] + np.sqrt(1 - decay**2) * x[i]
    return mean + x


def draw_flags(rng, counts, days, q, r, level, sd, timescale):
    """Flags with `counts[b]` of them in bin b; also the true efficiency and gap state of each."""
    mag_bin = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    t, efficiency = np.sort(rng.uniform(START, START + days, len(mag_bin))), np.empty(len(mag_bin))
    for b, (eta, epsilon, length) in enumerate(
        zip(*np.broadcast_arrays(counts, level, sd, timescale)[1:], strict=True)
    ):
        x = ornstein_uhlenbeck(rng, t[mag_bin == b], eta * np.hypot(1, epsilon), epsilon, length)
        efficiency[mag_bin == b] = ndtr(x)
    in_gap = off_at(rng, t, q, r)
    return plain_flags(t, mag_bin, ~in_gap & (rng.random(len(t)) < efficiency), rng), efficiency, in_gap


LAYERS = {
    "gaps": "",
    "short_gaps": "short_",
    "brief_gaps": "brief_",
    "row_outages": "row_",
    "bursts": "burst_",
}
LENGTHS = {"short_r": 0.025, "brief_r": 0.002, "burst_r": 0.02}
# Near the posterior of the real RR Lyrae stars.
REAL = {"q": 75.0, "r": 0.9, "short_q": 16.0, "brief_q": 4.6, "row_q": 47.0, "row_r": 0.07, "burst_q": 32.0}
REAL |= {"level": 2.2, "sd": 1.1, "timescale": 1.3}


def draw_full(rng, flags, true, survival=1.0):
    """New outcomes under the model `full`; also x by revolution and bin, and where each layer is off."""
    true, t = LENGTHS | true, flags.t
    revolution = (4 * t).astype(int) - int(4 * t[0])
    level, sd, timescale = (np.broadcast_to(true[name], 19) for name in ("level", "sd", "timescale"))
    x, keep = rng.normal(0, sd, (revolution[-1] + 1, 19)), np.exp(-0.25 / timescale)
    for i in range(1, len(x)):
        x[i] = keep * x[i - 1] + np.sqrt(1 - keep**2) * x[i]
    x += level * np.hypot(1, sd)
    off = {}
    for layer, family in LAYERS.items():
        group = {"row_": flags.site % 7, "burst_": flags.mag_bin}.get(family, np.zeros(len(t)))
        off[layer] = np.zeros(len(t), dtype=bool)
        for label in np.unique(group):
            off[layer][group == label] = off_at(
                rng, t[group == label], true[family + "q"], true[family + "r"]
            )
    chance = survival * ndtr(x[revolution, flags.mag_bin]) * ~np.any(list(off.values()), axis=0)
    return flags._replace(detected=rng.random(len(t)) < chance), x, off


def covariate_factor(z, effect):
    """f for the values z, (flag, covariate), as docs/models.md defines it."""
    factor = np.ones(len(z))
    for values, slope in zip(z.T, effect, strict=True):
        anchor = values[values > values.mean() if slope > 0 else values < values.mean()].mean()
        factor *= np.minimum(1, np.exp(slope * (values - anchor)))
    return factor


def draw_covariates(rng, flags):
    """A skewed number for each star, and the field of view: as a model takes them, and by flag."""
    stars, star = np.unique(flags.star, return_inverse=True)
    colour = rng.gamma(4, 0.25, len(stars))
    covariates = Covariates.of(flags, ["colour", "fov"], stars, {"colour": colour})
    return covariates, np.column_stack([colour[star], flags.site // 7])


def write_run(flags, path):
    """A run folder that holds just these flags, each of a star in the middle of its bin."""

    def build(scratch):
        fov, row = np.divmod(flags.site, 7)
        mag = ((BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2)[flags.mag_bin]
        table = {"source_id": flags.star, "t_gaia": flags.t, "fov": fov, "ccd_row": row + 1, "mag": mag}
        table |= {"mag_bin": flags.mag_bin, "mean_bin": flags.mag_bin, "detected": flags.detected}
        table |= {"rejected": False, "row_offset": flags.offset, "zeta_error": flags.offset_error}
        pd.DataFrame(table | {"cleaned": flags.cleaned}).to_parquet(scratch / "flags.parquet")
        return {"flags": len(flags.t), "release": "dr3"}

    with RunFolder(path).locked(create=True):
        RunFolder(path).stage("flags", build, {})
    return path
