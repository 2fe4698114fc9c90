"""The model of a row with all that it rests on, and stars and places in the form that it takes."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gaiastate.models.catalogue.crowding import Surroundings, crowding, surroundings
from gaiastate.models.catalogue.cuts import Cuts
from gaiastate.models.catalogue.scans import Scans
from gaiastate.models.catalogue.summary import Stars, Summary
from gaiastate.products.positions import Targets, read_targets
from gaiastate.products.selection.neighbours import neighbours_record, places_among, read_neighbours
from gaiastate.products.transits.chances import Subjects
from gaiastate.products.transits.setting import Setting
from gaiastate.products.transits.tables import catalogue_calibration, caution
from gaiastate.spacecraft import directions
from gaiastate.spacecraft.scan_windows import scan_windows

# G: in the fit's widest bins, and then about the ranges over which `faint_bins` changes bins.
_SUMMARISED_AT = np.array([15.0, 17.5, 18.7, 19.8, 20.35, 20.8])


class Places(NamedTuple):
    """Places, each with a true colour and parallax or NaN, at which a star may have any G.

    Attributes:
        summaries: Of their transits, at a few magnitudes. Arrays are (place, magnitude, ...).
    """

    summaries: Summary
    around: Surroundings
    colour: np.ndarray
    parallax: np.ndarray

    def stars(self, place: np.ndarray, mag: np.ndarray) -> Stars:
        """A star for each index of a place and G. The summary is linear in G between those at hand."""
        at = np.interp(mag, _SUMMARISED_AT, np.arange(len(_SUMMARISED_AT)))
        below = np.minimum(at.astype(int), len(_SUMMARISED_AT) - 2)
        row, fraction = place * len(_SUMMARISED_AT) + below, at - below

        def between(values: np.ndarray) -> np.ndarray:
            rows = values.reshape(-1, *values.shape[2:])
            low, high = rows.take(row, axis=0), rows.take(row + 1, axis=0)
            return low + fraction.reshape(-1, *[1] * (rows.ndim - 1)) * (high - low)

        around = Surroundings._make(part[place] for part in self.around)
        summary = Summary._make(map(between, self.summaries))
        return Stars(summary, around.at(mag), mag, self.colour[place], self.parallax[place])


class RowSetting:
    """The options of `Predictor` and some neighbours, loaded for the model of a row.

    Attributes:
        meta: What is applied, as recorded in every table.
    """

    def __init__(self, neighbours: Any = None, **options: Any) -> None:
        self.setting = setting = Setting(**options)
        self.calibration = catalogue_calibration(setting)
        self.model = self.calibration.row_model(setting.release.name)
        self.neighbours = read_neighbours(neighbours)
        self.meta: dict[str, Any] = setting.meta | setting.catalogue_meta | neighbours_record(self.neighbours)
        if self.model.assumes:
            self.meta["assumes"] = f"{self.meta.get('assumes', '')} {self.model.assumes}".strip()
        scan_windows(setting.pointing)  # once, not in every thread

    def targets(
        self,
        stars: Any,
        dec: Any,
        mag: Any,
        size: int,
        meta: dict[str, Any],
        colour: Any = None,
        velocity: bool = False,
    ) -> Iterator[Targets]:
        """`read_targets`, with the true values and the fit's covariates. `meta` gets how they were read."""
        epoch, covariates = self.setting.release.ref_epoch, self.setting.covariates
        if covariates:
            meta["covariates"] = f"{', '.join(covariates)}: each star's own"
        return read_targets(
            stars, dec, mag, epoch, size, meta, covariates, truth=True, colour=colour, velocity=velocity
        )

    def stars(self, targets: Targets, scans: Scans | None = None) -> Stars:
        """Stars from `targets`, each at its own G. `scans` are theirs, if they are at hand."""
        assert targets.colour is not None
        assert targets.parallax is not None
        ra, dec = places_among(self.neighbours, targets.stars, self.setting.release.ref_epoch)
        around = crowding(ra, dec, targets.mag, self.neighbours)
        summary = self.model.summarise(scans or self.setting.scans(targets))
        return Stars(summary, around, targets.mag, targets.colour, targets.parallax)

    def extrapolated(self, targets: Targets, stars: Stars, cuts: Cuts) -> np.ndarray:
        """Whether each star is unlike the rows behind these cuts, or has a covariate out of range."""
        marks = caution(self.setting, targets, Subjects(targets.mag, targets.stars.ra, targets.stars.dec))
        return self.model.extrapolated(stars, cuts) | marks["extrapolated"]

    def places(self, ra: np.ndarray, dec: np.ndarray, colour: np.ndarray, parallax: np.ndarray) -> Places:
        """Places at ICRS degrees. A fit's covariates are averaged over."""
        summaries = zip(*self.summaries(ra, dec, _SUMMARISED_AT), strict=True)
        stacked = Summary._make(np.stack(parts, axis=1) for parts in summaries)
        return Places(stacked, surroundings(ra, dec, self.neighbours), colour, parallax)

    def summaries(self, ra: np.ndarray, dec: np.ndarray, mags: Iterable[float]) -> list[Summary]:
        """Of the transits of stars that do not move, at each of some G."""
        stars = directions.Stars(ra, dec, ref_epoch=self.setting.release.ref_epoch)
        each = [np.full(len(ra), mag) for mag in mags]
        targets = Targets({}, stars, each[0], np.zeros((len(ra), 4)))
        return [self.model.summarise(scans) for scans in self.setting.scans_at(targets, each)]
