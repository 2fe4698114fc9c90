"""What a prediction rests on: a release, a pointing, a fit, a calibration and gap lists."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gaiastate.errors import ConvergenceWarning, InputError
from gaiastate.models.catalogue.scans import Scans
from gaiastate.models.flags import Flags
from gaiastate.products.positions import Targets, notice_light_curve
from gaiastate.products.provenance import (
    calibration_record,
    fit_record,
    load_calibration,
    load_fit,
    product_record,
    spread_flags,
)
from gaiastate.products.transits.chances import Chances, Subjects, as_flags
from gaiastate.products.transits.dead_times import DeadTimes, listed_periods, sample_periods
from gaiastate.products.transits.timeline import Timeline
from gaiastate.spacecraft.clocks import YEAR, year_to_t
from gaiastate.spacecraft.directions import Stars, local_triad
from gaiastate.spacecraft.esa_gaps import SAMPLES
from gaiastate.spacecraft.focal_plane import MEASURED, Geometry, get_geometry
from gaiastate.spacecraft.inferred import inferred
from gaiastate.spacecraft.pointing import Pointing, commanded
from gaiastate.spacecraft.quaternions import to_axes
from gaiastate.spacecraft.releases import ASTROMETRY_START, RELEASES, get_release
from gaiastate.spacecraft.transits import Transits, find_transits
from gaiastate.state.fitted import State
from gaiastate.state.forecast import ASSUMPTION

POINTINGS = {"commanded": commanded, "inferred": inferred}
MISSION_EPOCH = 2020.0  # near the middle of the mission, where a solution's positions are best
_NEAR_POLE = 89.0  # degrees of declination

_AS_DR3 = (
    "Later data are assumed to be processed as DR3's were: the same rules for publication, "
    "the same noise, and the same share left out of astrometry, photometry and spectroscopy."
)
_LATER = {
    "dr4": "A published row is one of DR4's all_source_astrometry and all_source_photometry. Its gaia_source "
    "is to hold only the best 72% of those, by a choice that is not modelled.",
    "mission": f"Errors of position, and their correlations, are at the epoch J{MISSION_EPOCH}.",
}


class Setting:
    """The options of `Predictor`, checked and loaded.

    Attributes:
        meta: What is applied, as recorded in every table.
        covariates: The names of the fit's covariates that each star must have.
    """

    def __init__(
        self,
        release: str | None = None,
        run: str | Path | None = None,
        model: str | None = None,
        geometry: str = "measured",
        sample: str | None = None,
        gaps: Any = None,
        pointing: str | Path | None = None,
        calibration: str | Path | None = None,
    ) -> None:
        self.geometry, self.sample = get_geometry(geometry), sample
        self.state, self.pointing, own_release = _open(run, model, pointing, self.geometry)
        self.release = get_release(release or own_release)
        state, name = self.state, self.release.name
        self.covariates = () if state is None else state.covariate_names
        if self.pointing.start >= self.release.end or self.pointing.end <= self.release.start:
            raise InputError(f"{pointing}: covers none of the dates of {name}; choose another release")
        self.calibration = load_calibration(calibration, run, state, name)
        proxy, self._listed = name != own_release, "dr2" if name == "dr2" else "dr3"
        if sample is None and name == "dr2" and (proxy or state is None):
            sample = "photometry"
        periods, own, lists = [], [], []
        if sample is not None:
            periods = sample_periods(self._listed, sample)
            lists.append(f"ESA's {self._listed.upper()} {sample.strip().lower()} list")
        if gaps is not None:
            own = listed_periods(gaps)
            lists.append(Path(gaps).name if isinstance(gaps, str | Path) else "a table of gaps")
        self.chances = Chances(state, DeadTimes(periods + own), proxy, self.calibration)
        self._unlisted = Chances(state, DeadTimes(own), proxy)
        self.meta: dict[str, Any] = product_record() | {
            "release": name,
            "pointing": Path(self.pointing.name).name,
            "geometry": self.geometry.name,
            "gap_lists": "; ".join(lists) or "none",
        }
        self.meta |= {"fit": "none"} if state is None else fit_record(state, run)
        self.meta |= calibration_record(self.calibration)
        if state is not None and max(state.start - self.release.start, self.release.end - state.end) > 1:
            self.meta["forecast"] = ASSUMPTION
        each = f"ESA's {self._listed.upper()} list for each column"
        applied = "; ".join([each, *lists[len(lists) - (gaps is not None) :]])
        self.catalogue_meta: dict[str, Any] = {"gap_lists": applied}
        self._solved = self.release._replace(ref_epoch=MISSION_EPOCH) if name == "mission" else self.release
        self.catalogue_meta["ref_epoch"] = self._solved.ref_epoch
        if name not in ("dr2", "dr3"):
            self.catalogue_meta["assumes"] = f"{_AS_DR3} {_LATER[name]}"
        if self.calibration is not None and "errors" in self.calibration.attrs:
            self.catalogue_meta["errors"] = self.calibration.attrs["errors"]
        self.spectroscopy = str(sample).strip().lower() == "spectroscopy"

    def search(
        self, targets: Targets, as_gost: bool = True, timeline: Timeline | None = None
    ) -> tuple[Transits, Flags, Subjects]:
        """The stars' transits, and the same as a fit takes them.

        The flags' `star` indexes the subjects. These are the stars; or, with a light curve, the transits.

        Args:
            as_gost: With the nominal geometry, keep GOST's scan angles even at the poles.
        """
        stars, timeline = targets.stars, timeline or Timeline(self.release)
        found = find_transits(stars, *timeline.span, self.pointing, self.geometry, threads=False)
        notice_light_curve(targets, len(found.star))
        if self.geometry == MEASURED or not as_gost:
            _steady_north(found, stars, self.pointing)
        found = numbered = timeline.chosen(found, targets.labels)
        subjects = Subjects(targets.mag, stars.ra, stars.dec)
        if timeline.varies:
            mag = timeline.magnitudes(found, targets.labels, targets.mag[found.star])
            subjects = Subjects(mag, stars.ra[found.star], stars.dec[found.star])
            numbered = found._replace(star=np.arange(len(mag)))
        flags = as_flags(numbered, subjects.mag, self.geometry, _offset_error(targets, found))
        if self.state is not None and targets.covariates is not None:
            values = targets.covariates.take(found.star, axis=0).T
            flags = flags._replace(covariates=dict(zip(self.state.covariate_names, values, strict=True)))
        return found, flags, subjects

    def scans(self, targets: Targets) -> Scans:
        """The stars as the catalogue model takes them. The chance of a transit is NaN where it is unknown."""
        return self.scans_at(targets, [targets.mag])[0]

    def scans_at(self, targets: Targets, mags: Sequence[np.ndarray]) -> list[Scans]:
        """`scans` with each of several G (star) in place of the stars' own, from one search."""
        found, flags, stars = self.search(targets, as_gost=False)
        in_sample = self.in_samples(flags)
        place = stars.density, stars.ra, stars.dec
        return [
            Scans(self._solved, found, self._unlisted.unshared(flags, mag), in_sample, mag, *place)
            for mag in mags
        ]

    def in_samples(self, flags: Flags) -> np.ndarray:
        """(sample, flag), the chance that ESA's gap list for each of `SAMPLES` leaves a detection in."""
        in_sample = np.array([listed.find(flags.t, flags.site) == 0 for listed in self._samples], dtype=float)
        if (later := flags.t > RELEASES["dr3"].end).any():
            in_sample[:, later] *= self._left_in[:, None]
        return in_sample

    @cached_property
    def _samples(self) -> list[DeadTimes]:
        return [DeadTimes(sample_periods(self._listed, sample)) for sample in SAMPLES]

    @cached_property
    def _left_in(self) -> np.ndarray:
        """The share of DR3's detections that ESA's list leaves to each sample, in the rows that it uses."""
        flags = spread_flags(ASTROMETRY_START, RELEASES["dr3"].end, 20_000)
        chance = np.nan_to_num(self._unlisted.unshared(flags, np.array([15.0]))) + 1e-9
        times = flags.t, np.full(len(flags.t), 1e5)
        kept, ever = (np.array([part.find(t, flags.site) == 0 for part in self._samples]) for t in times)
        return (kept @ chance) / (ever @ chance)


def _steady_north(found: Transits, stars: Stars, pointing: Pointing) -> None:
    """Near a pole, measure the scan angles from north at the star's given position, in place.

    GOST takes north at the apparent position, as we do elsewhere. Aberration moves that by up to 21″, which
    turns north by 21″ tan δ: a third of a degree at δ = 89°, and by any angle at the pole itself.
    """
    if (near := np.abs(stars.dec) > _NEAR_POLE).any() and len(index := np.flatnonzero(near[found.star])):
        east, north, towards = local_triad(stars.ra[found.star[index]], stars.dec[found.star[index]])
        along = np.cross(to_axes(pointing.quaternions(found.t_gaia[index]))[:, 2], towards)
        found.scan_angle[index] = np.degrees(np.arctan2(np.vecdot(along, east), np.vecdot(along, north)))


def _offset_error(targets: Targets, found: Transits) -> np.ndarray | None:
    """Across scan, in arcseconds, from the errors of position and proper motion taken as independent."""
    if not targets.errors.any():
        return None
    ra, dec, pmra, pmdec = np.square(targets.errors.T / 1000, dtype=np.float32).take(found.star, axis=1)
    years = ((found.t_gaia - year_to_t(targets.stars.ref_epoch)[found.star]) / YEAR).astype(np.float32)
    east = np.cos(np.radians(found.scan_angle, dtype=np.float32)) ** 2
    return np.sqrt(east * (ra + pmra * years**2) + (1 - east) * (dec + pmdec * years**2))


def open_pointing(pointing: str | Path) -> Pointing:
    """The commanded law or the shipped attitude by name, or else the attitude in a file."""
    if named := POINTINGS.get(str(pointing).strip().lower()):
        return named()
    from gaiastate.inputs.readers.pointing_files import read_pointing

    return read_pointing(pointing)


def _open(
    run: str | Path | None, model: str | None, pointing: str | Path | None, geometry: Geometry
) -> tuple[State | None, Pointing, str]:
    """The fit, the attitude and the release that they describe. A run may hold an attitude alone."""
    if run is None:
        attitude = open_pointing(pointing or ("inferred" if geometry == MEASURED else "commanded"))
    else:
        from gaiastate.storage.attitude import run_pointing
        from gaiastate.storage.run_folder import RunFolder

        (attitude, stage), stages = run_pointing(run), RunFolder(run).stages()
        if pointing is not None:
            attitude = open_pointing(pointing)
        elif stage and not stages[stage]["result"].get("converged", True):
            warnings.warn(f"{run}: its attitude has NOT CONVERGED", ConvergenceWarning, stacklevel=4)
        if stage and model is None and not any(name.startswith(("fit-", "own-")) for name in stages):
            return None, attitude, stages["detections"]["result"]["release"]
    state = load_fit(run, model)
    return state, attitude, state.attrs["release"]
