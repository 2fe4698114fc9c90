"""The regressions that make up a published row: one entry of `QUANTITIES` for each.

They form a chain. Whether there is a parallax comes first, then whether there are BP and RP, and all the rest
depend on those two through the features `no_parallax` and `no_colour`. A number is fitted as

    y = log(value − floor) − offset

where the offset holds what is known beforehand, such as the square root of the number of transits. The
offsets carry the model to releases with other scans.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gaiastate.models.catalogue.families import Family, Flag, Number
from gaiastate.models.catalogue.features import Curve, Features, Term

GOOD_RUWE = 1.4
SHIFT, LOCATION, SCALE, TAILS = range(4)

type Rows = Any  # a table from `read_rows`


class Quantity(NamedTuple):
    """One regression.

    Attributes:
        observed: Its values in rows of `read_rows`, NaN where a row says nothing of it.
        terms: Those of any star. The `close` terms are added where the neighbours are known.
        field_mags: A field has an effect at each of these G, and they blend into one another.
        limits: A number's least and greatest values. Its long tails are heaped at those.
        faintest: The G beyond which too few rows have it to count.
    """

    family: Family
    observed: Callable[[Rows], Any]
    terms: tuple[Term, ...]
    close: tuple[Term, ...]
    field_mags: tuple[float, ...] = (18.0,)
    offset: Callable[[Features], Any] = lambda _: 0.0
    floor: Callable[[Features], Any] = lambda _: 0.0
    limits: Callable[[Features], tuple[Any, Any]] = lambda _: (0, np.inf)
    faintest: float = 22.0

    def all_terms(self, neighbours: bool) -> tuple[Term, ...]:
        """In the order of the coefficients."""
        return self.terms + self.close * neighbours

    def transformed(self, values: Any, features: Features) -> np.ndarray:
        """The y of some values (..., star, draw)."""
        floor, offset = (np.asarray(part(features))[..., None] for part in (self.floor, self.offset))
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values - floor, 0)) - offset

    def restored(self, y: np.ndarray, features: Features) -> np.ndarray:
        """The inverse of `transformed`."""
        floor, offset = (np.asarray(part(features))[..., None] for part in (self.floor, self.offset))
        return floor + np.exp(np.minimum(y + offset, 30))


_MAG = Curve(
    "mag", (4, 8, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 19.5, 20, 20.25, 20.5, 20.7, 20.85, 21, 22)
)
_BROAD_MAG = Curve("mag", (8, 13, 16, 18, 19.5, 20.3, 21))
_COLOUR = Curve("colour", (0, 0.6, 1, 1.5, 2.2, 3, 4, 5.5))
_RVS_MAG = Curve("rvs_mag", (3, 5, 9, 11.5, 12.5, 13.3, 13.7, 13.9, 14.05, 14.2, 14.5, 15, 16))
_SKY = Curve("sky_density", (-1.2, -0.3, 0.5, 1.2))
_PERIODS = Curve("periods", (7, 10, 13, 18, 26))
_NO_PARALLAX, _NO_COLOUR, _CROWDED = Curve("no_parallax"), Curve("no_colour"), Curve("crowded")
_BLEND = Curve("blend", (-3, -2, -1.3, -0.7, 0, 0.7, 2))
_PAIR = Curve("separation", (0.3, 0.6, 0.9, 1.3, 1.8, 2.3, 3.2, 6)), Curve("contrast", (-4, -1, 1, 4))
_CROWDING = (
    (Curve("density", (3.5, 4.5, 5.2, 5.7, 6.1, 6.5)),),
    (Curve("brighter", (3.5, 4.5, 5.2, 5.6, 6, 6.4)),),
    (Curve("past_depth", (-5, -2.5, -1.2, -0.5, 0, 0.5, 1.5)),),
    (Curve("cluster", (0, 0.3, 0.8, 1.5, 2.5, 4)),),
    (Curve("window_loss", (-3.9, -2.5, -1, 0.5)),),
    (_CROWDED, _BROAD_MAG),
    (_SKY, Curve("mag", (15, 19, 20.7))),
)


def _crowding(predictor: int, sd: float) -> tuple[Term, ...]:
    return tuple(Term(predictor, sd, curves) for curves in _CROWDING)


def _close(predictor: int, sd: float) -> tuple[Term, ...]:
    """The nearest source, and the light of all that are near."""
    fading = (Curve("blend", (-3, -1, 1)), Curve("mag", (13, 18, 20.5)))
    return Term(predictor, sd, _PAIR), Term(predictor, sd, (_BLEND,)), Term(predictor, sd / 2, fading)


def _shape(scale: float, *further: Curve) -> tuple[Term, ...]:
    """A number's scatter, skew and tails."""
    return (
        Term(SCALE, 1, guess=np.log(scale)),
        Term(TAILS, 0.4),
        Term(SHIFT, 0.7),
        *(Term(k, 0.4, (curve,)) for k in (SHIFT, SCALE) for curve in (_BROAD_MAG, _CROWDED, *further)),
    )


_CLOSE_FLAG = _close(SHIFT, 0.7)
_CLOSE_NUMBER = (*_close(LOCATION, 0.1), Term(SCALE, 0.5, (_BLEND,)), Term(SHIFT, 0.5, (_BLEND,)))


def _flux(band: str, *further: Term) -> Quantity:
    """Flux over error grows as the root of the transits. Its offset in G is that of photon and sky noise."""
    terms = (
        Term(LOCATION, 2, guess=5 if band == "g" else 3),
        Term(LOCATION, 0.5, (_MAG,)),
        Term(LOCATION, 0.2, (Curve("windows"),)),
        Term(LOCATION, 0.1, (_PERIODS,)),
        Term(LOCATION, 0.3, (_NO_PARALLAX,)),
        *further,
        *_crowding(LOCATION, 0.15),
        *_shape(0.2, _NO_PARALLAX),
    )
    return Quantity(
        Number,
        lambda rows: rows[f"phot_{band}_mean_flux_over_error"],
        terms,
        _CLOSE_NUMBER,
        offset=lambda x: x["photometric"] / 2 + np.interp(x["mag"], [13, 17, 22], [1.7, 0, -3.5]),
        limits=lambda _: (5 if band == "g" else 0.5, 1e5),
    )


def _periods(solved: bool) -> Quantity:
    """A count is spread evenly over the half unit on each side of it. A parallax needs `least_periods`."""

    def observed(rows: Rows) -> Any:
        spread = rows["visibility_periods_used"] + (np.asarray(rows["ra"]) * 1e6 % 1).clip(0.02, 0.98) - 0.5
        return np.where(rows["parallax"].notna() == solved, spread, np.nan)

    spare = Curve("spare_periods", (1, 3, 6, 11, 20))
    terms = (
        Term(LOCATION, 0.15, (_BROAD_MAG,)),
        Term(LOCATION, 0.15, (spare,)),
        Term(LOCATION, 0.2, (_CROWDED,)),
        Term(LOCATION, 0.2, (_NO_COLOUR,)),
        *_shape(0.15, spare, _NO_COLOUR),
    )
    return Quantity(
        Number,
        observed,
        terms,
        (Term(LOCATION, 0.1, (_BLEND,)), *_CLOSE_NUMBER[-2:]),
        offset=lambda x: np.log(x["spare_periods" if solved else "periods"]),
        floor=lambda x: (x["least_periods"] if solved else 1) - 0.5,
        limits=lambda x: (0, np.maximum(1.1 * x["most_periods"] + 2, x["least_periods"])),
        faintest=21 if solved else 22,
    )


QUANTITIES: dict[str, Quantity] = {
    "has_parallax": Quantity(
        Flag,
        lambda rows: rows["has_parallax"],
        (
            Term(SHIFT, 1),
            Term(SHIFT, 0.5, (_MAG,)),
            Term(SHIFT, 0.2, (Curve("rules"), _BROAD_MAG), 0.6),
            Term(SHIFT, 0.4, (_PERIODS, Curve("mag", (18, 20.3, 21)))),
            *_crowding(SHIFT, 0.5),
        ),
        _CLOSE_FLAG,
        (17.5, 19.8, 20.7),
        faintest=21,
    ),
    "has_colour": Quantity(
        Flag,
        lambda rows: rows["has_colour"],
        (
            Term(SHIFT, 1, guess=2),
            Term(SHIFT, 0.5, (_BROAD_MAG,)),
            Term(SHIFT, 0.3, (_PERIODS,)),
            Term(SHIFT, 0.7, (_NO_PARALLAX, _BROAD_MAG), -1),
            Term(SHIFT, 0.5, (_NO_PARALLAX, _CROWDED)),
            *_crowding(SHIFT, 0.5),
        ),
        (*_CLOSE_FLAG, Term(SHIFT, 0.5, (_NO_PARALLAX, _BLEND))),
        (16, 18.7, 20.5),
    ),
    "good_ruwe": Quantity(
        Flag,
        lambda rows: np.where(rows["ruwe"] > 0, rows["ruwe"] < GOOD_RUWE, np.nan),
        (
            Term(SHIFT, 1, guess=1.5),
            Term(SHIFT, 0.6, (_MAG,)),
            Term(SHIFT, 0.2, (_PERIODS,)),
            Term(SHIFT, 0.7, (_NO_COLOUR, _BROAD_MAG), -0.7),
            Term(SHIFT, 0.5, (_NO_COLOUR, _CROWDED)),
            *_crowding(SHIFT, 0.5),
        ),
        (*_CLOSE_FLAG, Term(SHIFT, 0.5, (_NO_COLOUR, _BLEND))),
        (14, 17.5, 20),
        faintest=21,
    ),
    "ruwe": Quantity(
        Number,
        lambda rows: rows["ruwe"],
        (
            Term(LOCATION, 0.05, (_MAG,)),
            Term(LOCATION, 0.05, (_NO_COLOUR,)),
            *_crowding(LOCATION, 0.03),
            *_shape(0.06, _NO_COLOUR),
        ),
        (*_close(LOCATION, 0.03), *_CLOSE_NUMBER[-2:]),
        limits=lambda _: (0.5, 100),
        faintest=21,
    ),
    "parallax_error": Quantity(
        Number,
        lambda rows: rows["parallax_error"],
        (
            Term(LOCATION, 0.15, (_MAG,)),
            Term(LOCATION, 0.1, (Curve("windows"),)),
            Term(LOCATION, 0.15, (_COLOUR,)),
            Term(LOCATION, 0.1, (_COLOUR, Curve("mag", (13, 17, 20)))),
            Term(LOCATION, 0.05, (_PERIODS, Curve("mag", (18, 20, 21)))),
            Term(LOCATION, 0.15, (_NO_COLOUR, _BROAD_MAG)),
            *_crowding(LOCATION, 0.15),
            *_shape(0.1, _NO_COLOUR, _CROWDING[3][0], _SKY, Curve("colour", (2, 4))),
        ),
        _CLOSE_NUMBER,
        (16, 20.3),
        offset=lambda x: x["log_error"],
        limits=lambda x: (
            0,
            1.2 * 10 ** (0.2 * np.maximum(x["mag"] - 18, 0)),
        ),  # that of astrometric_sigma5d_max
        faintest=21,
    ),
    "periods": _periods(True),
    "periods_without_parallax": _periods(False),
    "phot_g_mean_flux_over_error": _flux("g", Term(LOCATION, 0.3, (_NO_COLOUR,))),
    **{
        f"phot_{band}_mean_flux_over_error": _flux(
            band, Term(LOCATION, 0.7, (_COLOUR, Curve("mag", (12, 17, 19, 21))))
        )
        for band in ("bp", "rp")
    },
    "has_xp_continuous": Quantity(
        Flag,
        lambda rows: rows["has_xp_continuous"].where(rows["has_colour"] != 0),
        (
            Term(SHIFT, 1, guess=1.5),
            Term(SHIFT, 0.5, (Curve("mag", (4, 8, 13, 15, 16, 17, 17.65)),)),
            Term(SHIFT, 1.5, (Curve("beyond_xp"), Curve("mag", (17.65, 18.5))), -4),
            Term(SHIFT, 1, (Curve("photometric", np.log([10, 15, 20, 30, 60]).tolist()),)),
            Term(SHIFT, 0.3, (_COLOUR,)),
            Term(SHIFT, 0.7, (_NO_PARALLAX,)),
            *_crowding(SHIFT, 0.4),
        ),
        _CLOSE_FLAG,
        (14, 17.3),
        faintest=18.5,
    ),
    "has_rv": Quantity(
        Flag,
        lambda rows: rows["has_rv"],
        (
            Term(SHIFT, 1, (_RVS_MAG,), (1, 1.5, 1.5, 1.5, 1.5, 1.5, 1, 0.5, -0.5, -1.5, -3, -4, -7)),
            Term(SHIFT, 0.8, (_COLOUR, Curve("rvs_mag", (11.5, 12.5, 14)))),
            Term(SHIFT, 0.5, (Curve("spectra", np.log([5, 10, 20, 40]).tolist()),)),
            Term(SHIFT, 0.7, (_NO_PARALLAX,)),
            Term(SHIFT, 1, (_NO_COLOUR,)),
            Term(SHIFT, 1.5, (_CROWDED,), -1.5),  # long spectra overlap
            Term(SHIFT, 0.5, (_SKY, Curve("rvs_mag", (12, 13.3, 14)))),
            *_crowding(SHIFT, 0.4),
        ),
        _CLOSE_FLAG,
        (12.5, 14.3, 15.3),
        faintest=18.5,
    ),
    "radial_velocity_error": Quantity(
        Number,
        lambda rows: rows["radial_velocity_error"],
        (
            Term(LOCATION, 2, guess=1.5),
            Term(LOCATION, 0.5, (Curve("rvs_mag", (5, 8, 10, 11, 12, 13, 14)),)),
            Term(LOCATION, 0.5, (_COLOUR, Curve("rvs_mag", (9, 14)))),
            Term(LOCATION, 0.3, (Curve("sky_density"),)),
            Term(SCALE, 1, guess=-0.7),
            Term(TAILS, 0.4),
            *(Term(k, 0.5, (Curve("rvs_mag", (8, 11, 14)),)) for k in (SHIFT, SCALE)),
        ),
        (),
        offset=lambda x: np.interp(x["rvs_mag"], [8, 14], [-2, 1.5]) - x["spectra"] / 2,
        limits=lambda _: (0, 40),
        faintest=16,
    ),
    "colour": Quantity(
        Number,
        lambda rows: rows["bp_rp"].where(rows["has_parallax"].notna()),
        (
            Term(LOCATION, 0.5, guess=1.2),
            Term(LOCATION, 0.15, (_BROAD_MAG,)),
            Term(LOCATION, 0.15, (_SKY, Curve("mag", (13, 20)))),
            Term(SCALE, 1, guess=-1.5),
            Term(TAILS, 0.4),
            *(Term(k, 0.4, (_BROAD_MAG,)) for k in (SHIFT, SCALE)),
        ),
        (),
        floor=lambda _: -2.0,
        limits=lambda _: (-0.7, 7),
    ),
}
