"""A published star's row: the chance that it passes some cuts, and a random one.

Both follow one scheme. The row is in one of four *states*, with or without a parallax and with or without BP
and RP. Given that, the five astrometric errors are one factor times what the scans predict. That factor has
a normal score z, and the score of RUWE, of the visibility periods and of each flux's error is

    ρ z + √(1 − ρ²) ε        ε ~ Normal(0, 1)

which is a Gaussian copula with one factor. The observed G, colour and parallax are the true ones plus noise
of the row's own errors, which is normal but for `PARALLAX_NOISE`. So

    P(cuts) = Σ_states P(state) ∫ dz φ(z) Π_columns P(its cut | state, z)

and an unknown colour is summed over too. Arrays end in (star, draw).
"""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import product
from math import isclose
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from gaiastate.models.catalogue.cuts import COLUMNS, Cuts, Interval
from gaiastate.models.catalogue.features import Features
from gaiastate.models.catalogue.quantities import GOOD_RUWE
from gaiastate.models.catalogue.regression import Law, RuweLaw
from gaiastate.models.catalogue.scans import ERRORS
from gaiastate.models.catalogue.summary import Stars

G_FLUX, BP_FLUX, RP_FLUX = (f"phot_{band}_mean_flux_over_error" for band in ("g", "bp", "rp"))
PERIODS = "visibility_periods_used"
# Real parallaxes scatter by more than their errors. These are shares of the stars, and the scatter over the
# error, that best deconvolve DR3's parallaxes at G = 19.5 to 20.7. Their negative tail is what tells noise
# from distance.
PARALLAX_NOISE = ((0.98, 1.1), (0.02, 2.5))

_ANY = Interval()
_MAG_ERROR = 2.5 / np.log(10)  # times the relative error of a flux
_EVEN_SCORES = ndtri((np.arange(8) + 0.5) / 8)[:, None, None]  # each stands for an eighth of a distribution
_NODES, _WEIGHTS = (part[:, None, None] / 2 for part in np.polynomial.legendre.leggauss(12))


class Laws(NamedTuple):
    """Each gives a quantity's law from its name: in the fields and draws at hand, and averaged over them."""

    here: Callable[[str, Features], Law]
    averaged: Callable[[str, Features], Law]

    def of_column(self, column: str, x: Features, solved: bool) -> Law | RuweLaw:
        """The law of a column that is coupled to the errors."""
        if column == "ruwe":
            return RuweLaw(self.here("good_ruwe", x), self.here("ruwe", x))
        return self.here(column if column != PERIODS else "periods" + "_without_parallax" * (not solved), x)

    def colours(self, stars: Stars, x: Features, scores: Any) -> np.ndarray:
        """Each star's own colour, or else that with these scores among published stars; (..., star)."""
        if not np.isnan(stars.colour).any():
            return stars.colour[None]
        return np.where(
            np.isnan(stars.colour), self.averaged("colour", x).value(scores)[..., 0], stars.colour
        )

    def error(self, stars: Stars, x: Features) -> Law:
        """Of `parallax_error`. It changes little over ordinary colours, so an unknown one is the median."""
        return self.here("parallax_error", x.given(colour=self.colours(stars, x, np.zeros((1, 1, 1)))[0]))


def quantities_behind(column: str, cut: Interval) -> set[str]:
    """Those whose fields' effects bear on a cut."""
    about, state = COLUMNS[column], {"has_parallax", "has_colour"}
    if cut == _ANY or about.kind == "presence" or column in ("phot_g_mean_mag", "bp_rp"):
        return {"parallax": {"has_parallax"}, "colour": state, "rv": state | {"has_rv"}, "": set()}[
            about.null_without
        ]
    if column == "ruwe":
        return state | {"good_ruwe"} | (set() if _only_good(cut) else {"ruwe"})
    if column == PERIODS:
        return state | {"periods", "periods_without_parallax"}
    if about.null_without == "parallax":
        return state | {"parallax_error"}
    return state | {column} | ({"has_rv"} if about.null_without == "rv" else set())


def passing(laws: Laws, stars: Stars, x: Features, cuts: Cuts) -> np.ndarray:
    """P(cuts | published)."""
    required: set[str] = {COLUMNS[column].null_without for column in cuts}
    involved = set().union(*(quantities_behind(*cut) for cut in cuts.items()))
    cuts = {column: cut for column, cut in cuts.items() if cut != _ANY}
    total: Any = 0.0
    for solved, coloured, given, chance in _states(laws, x, involved, required):
        chance = chance * _passing_magnitudes(laws, stars, given, cuts)
        total = total + chance * _passing_in_state(
            laws, stars, given, cuts, solved, coloured, "rv" in required
        )
    return total


def drawn(laws: Laws, stars: Stars, x: Features, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One row for each star, as columns in which NaN is null. The laws must be of a single draw."""

    def normal() -> np.ndarray:
        return rng.standard_normal((len(stars.mag), 1))

    def happens(name: str, given: Features) -> np.ndarray:
        chance = laws.here(name, given).chance()
        return np.where(np.isnan(chance), np.nan, ndtr(normal()) < chance)[:, 0]

    def coupled(column: str, solved: bool = True) -> np.ndarray:
        law = laws.of_column(column, x, solved)
        return law.value(law.coupling * z + np.sqrt(1 - law.coupling**2) * normal())[:, 0]

    def only(where: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(where == 1, values, np.nan)

    solved = happens("has_parallax", x)
    coloured = happens("has_colour", x := x.given(no_parallax=1 - solved))
    x, z = x.given(no_colour=1 - coloured), normal()
    error = only(solved, laws.error(stars, x).value(z)[:, 0])
    x = x.given(colour=laws.colours(stars, x, normal()[None])[0])
    row = {G_FLUX: coupled(G_FLUX)} | {band: only(coloured, coupled(band)) for band in (BP_FLUX, RP_FLUX)}
    row["phot_g_mean_mag"] = stars.mag + _magnitude_error(row[G_FLUX]) * normal()[:, 0]
    noise = _magnitude_error(row[BP_FLUX], row[RP_FLUX]) * normal()[:, 0]
    row["bp_rp"] = x["colour"] + noise * ~np.isnan(stars.colour)  # a drawn colour is already an observed one
    shares, scatters = zip(*PARALLAX_NOISE, strict=True)
    row["parallax"] = stars.parallax + error * rng.choice(scatters, len(error), p=shares) * normal()[:, 0]
    row["parallax_over_error"] = row["parallax"] / error
    row |= dict(zip(ERRORS, error * _over_parallax_error(stars).T, strict=True))
    row["ruwe"] = only(solved, coupled("ruwe"))
    row[PERIODS] = np.floor(np.where(solved == 1, coupled(PERIODS), coupled(PERIODS, False)) + 0.5)
    velocity_error = laws.here("radial_velocity_error", x).value(normal())[:, 0]
    row["radial_velocity_error"] = only(happens("has_rv", x), velocity_error)
    return row | {"has_xp_continuous": happens("has_xp_continuous", x) * coloured}


def _states(
    laws: Laws, x: Features, involved: set[str], required: set[str]
) -> Iterator[tuple[bool, bool, Features, Any]]:
    """The states that can pass, with their features and chances. An idle choice is not made."""
    options = (
        (True, False) if f"has_{name}" in involved and name not in required else (True,)
        for name in ("parallax", "colour")
    )
    has_parallax = laws.here("has_parallax", x).chance() if "has_parallax" in involved else np.ones((1, 1))
    has_colour: dict[bool, Any] = {}
    for solved, coloured in product(*options):
        given = x if solved and coloured else x.given(no_parallax=not solved, no_colour=not coloured)
        if coloured:
            has_colour[solved] = laws.here("has_colour", given).chance() if "has_colour" in involved else 1
        first, second = has_parallax, has_colour[solved]
        yield solved, coloured, given, (first if solved else 1 - first) * (second if coloured else 1 - second)


def _passing_magnitudes(laws: Laws, stars: Stars, x: Features, cuts: Cuts) -> Any:
    """The observed G and colour. Their errors only blur an edge, so they are those of an average field."""
    chance: Any = 1.0
    for column, true, bands in (
        ("phot_g_mean_mag", stars.mag, [G_FLUX]),
        ("bp_rp", stars.colour, [BP_FLUX, RP_FLUX]),
    ):
        if column in cuts:
            error = _magnitude_error(*(laws.averaged(band, x).value(ndtri(0.5 + _NODES)) for band in bands))
            inside = _between(*((end - true[:, None]) / error for end in cuts[column]))
            chance = chance * (_WEIGHTS * inside).sum(axis=0)
    return chance


def _passing_in_state(
    laws: Laws, stars: Stars, x: Features, cuts: Cuts, solved: bool, coloured: bool, with_rv: bool
) -> Any:
    coupled = [column for column in ("ruwe", PERIODS, G_FLUX, BP_FLUX, RP_FLUX) if column in cuts]
    astrometric = {
        column: cuts[column] for column in (*ERRORS, "parallax", "parallax_over_error") if column in cuts
    }
    z, weights, narrowing = None, np.ones((1, 1, 1)), np.ones(1)
    if astrometric:
        z, weights = _error_nodes(error := laws.error(stars, x), stars, astrometric)
        narrowing = 1 / error.width
    elif len(coupled) > 1:
        z, weights = ndtri(0.5 + _NODES), _WEIGHTS

    def inside(column: str, given: Features) -> np.ndarray:
        law: Law | RuweLaw
        if column == "ruwe" and _only_good(cuts[column]):
            law = laws.here("good_ruwe", given)
            low, high = np.array(-np.inf), law.eta[0] / law.width
        else:
            law, half = laws.of_column(column, given, solved), 0.5 * (column == PERIODS)
            low, high = law.score(cuts[column].low - half), law.score(cuts[column].high + half)
        if z is None:
            return _between(low, high)
        rho = law.coupling * narrowing / law.width
        return _between(*((end - rho * z) / np.sqrt(1 - rho**2) for end in (low, high)))

    def by_colour(given: Features) -> Any:
        chance: Any = 1.0
        for column in {BP_FLUX, RP_FLUX} & set(coupled):
            chance = chance * inside(column, given)
        if (cut := cuts.get("has_xp_continuous")) is not None:
            has = laws.here("has_xp_continuous", given).chance() * coloured
            chance = chance * (has * cut.holds(np.array(1)) + (1 - has) * cut.holds(np.array(0)))
        if (cut := cuts.get("radial_velocity_error")) is not None:
            chance = chance * _between(*map(laws.here("radial_velocity_error", given).score, cut))
        return chance * (laws.here("has_rv", given).chance() if with_rv else 1)

    for column in coupled:
        weights = weights if column in (BP_FLUX, RP_FLUX) else weights * inside(column, x)
    if with_rv or cuts.keys() & {BP_FLUX, RP_FLUX, "has_xp_continuous"}:
        colours = laws.colours(stars, x, _EVEN_SCORES)
        weights = weights * sum(by_colour(x.given(colour=colour)) for colour in colours) / len(colours)
    return weights.sum(axis=0)


def _error_nodes(law: Law, stars: Stars, cuts: Cuts) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes in Φ(z) over the errors that pass, weighted by the chance that the parallax does.

    A limit on a precise parallax is nearly a step in z, so it is blurred by its change across a node's cell.
    """
    ends = np.array([cuts.get(name, _ANY) for name in ERRORS]) / _over_parallax_error(stars)[..., None]
    low, high = ndtr(law.score(ends[..., :1].max(axis=1))), ndtr(law.score(ends[..., 1:].min(axis=1)))
    mass = np.maximum(high - low, 0)
    z, weights = ndtri((low + mass * (0.5 + _NODES)).clip(1e-15, 1 - 1e-15)), mass * _WEIGHTS
    if not cuts.keys() & {"parallax", "parallax_over_error"}:
        return z, weights
    error, true = law.value(z), stars.parallax[:, None]
    cell = np.gradient(np.log(error), axis=0) ** 2 / 12

    def noise_needed(side: int, scatter: float) -> Iterator[np.ndarray]:
        for column in ("parallax", "parallax_over_error"):
            if np.isfinite(end := cuts.get(column, _ANY)[side]):
                moving, fixed = ((end - true) / error, 0) if column == "parallax" else (-true / error, end)
                yield (moving + fixed) / np.sqrt(scatter**2 + moving**2 * cell)

    def chance(scatter: float) -> np.ndarray:
        least = reduce(np.maximum, noise_needed(0, scatter), np.array(-np.inf))
        return _between(least, reduce(np.minimum, noise_needed(1, scatter), np.array(np.inf)))

    return z, weights * sum(share * chance(scatter) for share, scatter in PARALLAX_NOISE)


def _only_good(cut: Interval) -> bool:
    return cut.low <= 0 and isclose(cut.high, GOOD_RUWE)


def _between(low: Any, high: Any) -> np.ndarray:
    return np.maximum(ndtr(high) - ndtr(low), 0)


def _magnitude_error(*flux_over_error: np.ndarray) -> np.ndarray:
    """Of one magnitude, or of the difference of two."""
    return _MAG_ERROR * np.sqrt(sum(ratio**-2 for ratio in flux_over_error))


def _over_parallax_error(stars: Stars) -> np.ndarray:
    """(star, 5), each astrometric error over that of the parallax."""
    return np.exp(stars.summary.log_errors - stars.summary.log_errors[:, [2]])
