"""The model of a star's whole row of `gaia_source`, which serves selection functions and mocks alike.

    P(published and cuts) = P(five transits) × P(crowding spares the star) × P(cuts | published)

`summary`, `crowding` and `published_row` give the three factors. Each depends on the effects of the star's
field, which are independent standard normals, named in `FIELDS`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gaiastate.models.catalogue.cuts import COLUMNS, Cuts, Interval
from gaiastate.models.catalogue.features import FAINTEST_XP, Features, features_of
from gaiastate.models.catalogue.published_row import Laws, drawn, passing, quantities_behind
from gaiastate.models.catalogue.quantities import QUANTITIES
from gaiastate.models.catalogue.regression import WITH_NEIGHBOURS, Law, Regression, law_of
from gaiastate.models.catalogue.row import FAINTEST_PARALLAX, WINDOW_CHANGE, Relations, least_periods
from gaiastate.models.catalogue.scans import Scans
from gaiastate.models.catalogue.share import Shares
from gaiastate.models.catalogue.sky import LEAST_ROWS, MAG_KNOTS, class_of, covers
from gaiastate.models.catalogue.summary import (
    Stars,
    Summary,
    drawn_share,
    mean_share,
    published,
    summarise_scans,
)

_EFFECTS = [
    (name, mag) for name, quantity in QUANTITIES.items() if name != "colour" for mag in quantity.field_mags
]
_PLACES = {name: [2 + i for i, effect in enumerate(_EFFECTS) if effect[0] == name] for name in QUANTITIES}
FIELDS = (
    "share",
    "crowding",
    *(f"{name} at G = {mag:g}" if _PLACES[name][1:] else name for name, mag in _EFFECTS),
)
STEPS = (WINDOW_CHANGE, FAINTEST_XP, FAINTEST_PARALLAX)  # elsewhere the model is continuous in G

_AS_DR3 = (
    "Unless the calibration was fitted to such rows of this release, which stars have a parallax, BP and RP, "
    "the scatter of their errors and the effects of crowding are as in DR3, at this release's numbers of "
    "transits and visibility periods."
)
_LONGER = " So is RUWE, although a longer mission will reveal more binaries."


def n_fields(cuts: Cuts) -> int:
    """How many of the first `FIELDS` bear on some cuts."""
    return 1 + max((_PLACES[name][-1] for cut in cuts.items() for name in quantities_behind(*cut)), default=1)


@dataclass(frozen=True)
class RowModel:
    """A calibration's model of a row, for one release.

    Attributes:
        regressions: By the names in `QUANTITIES`, with `WITH_NEIGHBOURS` after those that use neighbours.
        n_rows: Those to which the shares were fitted, in each class of magnitude and density.
    """

    release: str
    shares: Shares
    relations: Relations
    regressions: Mapping[str, Regression]
    n_rows: np.ndarray

    @property
    def unknown(self) -> frozenset[str]:
        """The columns that cannot be predicted."""
        behind = {column: quantities_behind(column, Interval(0, 1)) for column in COLUMNS}
        return frozenset(column for column, names in behind.items() if not names <= self.regressions.keys())

    @property
    def assumes(self) -> str:
        """What is taken from DR3, for the record of a product."""
        unknown = f" Nothing supports a prediction of {', '.join(sorted(self.unknown))}." * bool(self.unknown)
        return "" if self.release == "dr3" else _AS_DR3 + _LONGER * (self.release != "dr2") + unknown

    def summarise(self, scans: Scans) -> Summary:
        """What the model needs of some stars' transits."""
        return summarise_scans(scans, self.relations)

    def features(self, stars: Stars, share: np.ndarray | None = None) -> Features:
        """What the regressions know of some stars. `share` is their `mean_share`, if it is at hand."""
        share = mean_share(self.shares, stars) if share is None else share
        return features_of(stars, share, self.relations, least_periods(self.release))

    def mean_probability(self, stars: Stars, cuts: Cuts) -> np.ndarray:
        """P(published and cuts) for each star, averaged over the fields' effects and the posterior."""
        share = mean_share(self.shares, stars)
        chance = published(stars.summary, *share[:3, :, None]) * stars.crowding.survival()[:, None]
        return _in_range(stars, chance * self.among_published(stars, cuts, share=share))[:, 0]

    def probability(
        self, stars: Stars, cuts: Cuts, fields: np.ndarray, draws: np.ndarray | None
    ) -> np.ndarray:
        """P(published and cuts), (star, draw).

        Args:
            fields: (star or 1, draw, field), the effects of at least `n_fields` of `FIELDS`.
            draws: (draw), indices into the posterior; or None for its mean.
        """
        chance = published(stars.summary, *drawn_share(self.shares, stars, fields[..., 0], draws))
        chance = chance * stars.crowding.survival(fields[..., 1])
        return _in_range(stars, chance * self.among_published(stars, cuts, fields, draws))

    def among_published(
        self,
        stars: Stars,
        cuts: Cuts,
        fields: np.ndarray | None = None,
        draws: np.ndarray | None = None,
        share: np.ndarray | None = None,
    ) -> np.ndarray:
        """P(cuts | published), (star, draw); with no `fields`, its average, as a single draw."""
        if not cuts or cuts.keys() & self.unknown:
            return np.full((len(stars.mag), 1), np.nan if cuts else 1.0)
        return self._each(stars, fields, draws, share, lambda laws, s, x: {"": passing(laws, s, x, cuts)})[""]

    def median_error(self, stars: Stars) -> np.ndarray:
        """The median `parallax_error` of such stars as have one, in mas."""

        def median(laws: Laws, part: Stars, x: Features) -> dict[str, np.ndarray]:
            coloured = laws.here("has_colour", x).chance()[:, 0]
            return {"": laws.error(part, x.given(no_colour=1 - coloured)).value(np.zeros(1))[:, 0]}

        return self._each(stars, None, None, None, median)[""]

    def draw_rows(
        self, stars: Stars, fields: np.ndarray, draw: int, rng: np.random.Generator
    ) -> dict[str, Any]:
        """Whether each star is `published`, and the columns that it then has; NaN is null.

        Args:
            fields: (star, field), the effects of all `FIELDS`.
            draw: An index into the posterior.
        """
        given = fields[:, None], np.array([draw])
        lucky = rng.random(len(stars.mag)) < self.probability(stars, {}, *given)[:, 0]
        return {"published": lucky} | self._each(stars, *given, None, partial(drawn, rng=rng))

    def extrapolated(self, stars: Stars, cuts: Cuts) -> np.ndarray:
        """Whether each star is unlike the rows to which the share or a cut column was fitted."""
        classes = class_of(stars.mag, stars.summary.density)
        beyond = self.n_rows.ravel()[classes] < LEAST_ROWS
        for name in {
            name for cut in cuts.items() for name in quantities_behind(*cut)
        } & self.regressions.keys():
            few = self.regressions[name].n_rows.ravel()[classes] < LEAST_ROWS
            beyond |= few & (stars.mag <= QUANTITIES[name].faintest) & (name != "periods_without_parallax")
        return covers(stars.mag) & (beyond | stars.crowding.extrapolated)

    def laws(
        self, neighbours: bool, fields: np.ndarray | None = None, draws: np.ndarray | None = None
    ) -> Laws:
        """For stars whose neighbours are known, or are not. A quantity that was never fitted is NaN."""

        def law(name: str, x: Features, averaged: bool) -> Law:
            key = name + WITH_NEIGHBOURS * (neighbours and name + WITH_NEIGHBOURS in self.regressions)
            if key not in self.regressions:
                nothing = np.full((4, len(x["mag"]), 1), np.nan)
                return Law(QUANTITIES[name], x, nothing, nothing[0], nothing[0])
            own = (None, None) if averaged or fields is None else (fields[..., _PLACES[name]], draws)
            return law_of(key, self.regressions[key], x, *own)

        return Laws(lambda name, x: law(name, x, False), lambda name, x: law(name, x, True))

    def _each(
        self,
        stars: Stars,
        fields: np.ndarray | None,
        draws: np.ndarray | None,
        share: np.ndarray | None,
        make: Callable[[Laws, Stars, Features], dict[str, np.ndarray]],
    ) -> dict[str, np.ndarray]:
        """Arrays by star, made apart for the stars whose neighbours are known and for the others."""
        with np.errstate(invalid="ignore"):  # NaN stands for what is unknown
            x, covered = self.features(stars, share), stars.crowding.covered
            if covered.all() or not covered.any():
                return make(self.laws(bool(covered.any()), fields, draws), stars, x)
            parts = []
            for keep in (~covered, covered):
                own = fields if fields is None or len(fields) == 1 else fields[keep]
                parts.append(make(self.laws(keep is covered, own, draws), stars.select(keep), x.select(keep)))
        order = np.argsort(np.argsort(covered, kind="stable"))
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}


def _in_range(stars: Stars, chance: np.ndarray) -> np.ndarray:
    return np.where(
        covers(stars.mag)[:, None], chance, np.where(stars.mag > MAG_KNOTS[-1], 0, np.nan)[:, None]
    )
