"""Predictions with a light curve, against those of constant stars and against simulated detections."""

import sys

import numpy as np

import gaiastate
from benchmarks.checks import check
from gaiastate.models.catalogue.share import SHARES
from gaiastate.products.positions import read_targets
from gaiastate.products.transits.setting import Setting
from gaiastate.products.transits.timeline import Timeline

N_STARS, STEP, N_TRIALS = 200, 2200.0, 2000  # trials in each of the posterior's draws


def worst(table, expected, *names):
    return max(np.abs(np.asarray(table[name]) - np.asarray(expected[name])).max() for name in names)


def constants_and_steps(predictor, stars, rng):
    before, after = rng.uniform(5, 21.8, (2, N_STARS))
    of_transits = "p_detect", "p_detect_low", "p_detect_high", "p_draw"

    def constant(_, source_id):
        return before[source_id - 1]

    def step(t_bary, source_id):
        return np.where(t_bary < STEP, before[source_id - 1], after[source_id - 1])

    results, stepped = [], predictor.transits(*stars, light_curve=step, draws=True)
    for name, curve, mag, dates in (
        ("constant", constant, before, {}),
        ("before a step", step, before, {"end": STEP}),
        ("after it", step, after, {"start": STEP}),
    ):
        if curve is step:
            transits = stepped[(stepped["t_bary"] < STEP) == ("end" in dates)]
        else:
            transits = predictor.transits(*stars, light_curve=curve, draws=True)
        error = worst(transits, predictor.transits(*stars, mag=mag, draws=True, **dates), *of_transits)
        results.append(check(f"{name}: largest change of a transit's probability", error, 0, 1e-6))
        tables = (
            predictor.distribution(*stars, **given, **dates)
            for given in ({"light_curve": curve}, {"mag": mag})
        )
        results.append(check("  and of P(N >= n)", worst(*tables, "p_at_least"), 0, 1e-4))
    return all(results)


def against_simulation(predictor, stars, rng):
    """The sum over classes of luck, against stars that are each given one rank."""
    setting, errors = Setting(), []
    for ra, dec in np.transpose(stars)[:10]:

        def fading(t_bary):
            return np.interp(t_bary, [1700, 2700], [18, 21.5])

        (targets,) = read_targets(ra, dec, None, 2016.0, 1)
        _, flags, subjects = setting.search(targets, timeline=Timeline(setting.release, fading))
        q, weights = setting.chances.draws_and_shares(flags, subjects)
        counts = []
        for draw in range(q.shape[1]):
            rank = rng.random(N_TRIALS)
            nodes = [row.searchsorted(rank) for row in weights[:, draw].cumsum(axis=1)]
            p = q[:, draw, None] * SHARES.take(nodes, mode="clip")
            counts.append((rng.random(p.shape) < p).sum(axis=0))
        tail = predictor.distribution(ra, dec, light_curve=fading)["p_at_least"]
        simulated = np.bincount(np.concatenate(counts), minlength=len(tail))[::-1].cumsum()[::-1]
        errors.append(np.abs(tail - simulated / simulated[0]).max())
    return check("fading from G = 18 to 21.5: largest error of P(N >= n)", max(errors), 0, 0.01)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    places = generator.uniform(0, 360, N_STARS), np.degrees(np.arcsin(generator.uniform(-1, 1, N_STARS)))
    passed = [
        part(gaiastate.Predictor(), places, generator) for part in (constants_and_steps, against_simulation)
    ]
    sys.exit(0 if all(passed) else "MISS")
